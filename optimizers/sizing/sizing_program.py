"""The program that chooses sizes: maximise their worth, less the risk of the dispatch cost.

The *risk* is the expected cost over the scenarios or, if asked, its conditional value at risk
(CVaR). A scenario takes part in one of two ways. A `ScenarioDispatch` puts its whole dispatch into
the program. Otherwise it gives only *cuts*, which are linear limits on the sizes, and *estimates*,
which are linear lower bounds on its dispatch cost.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from optimizers.modelling.affine import FREE, Affine, Cost, joined
from optimizers.modelling.blocks import Block, Program
from optimizers.sizing.choices import SizeVariables, SizingChoices
from optimizers.sizing.cuts import Cuts
from optimizers.sizing.recourse import Estimate
from optimizers.sizing.stage import ScenarioDispatch
from optimizers.solvers.selection import SolverOptions, solve, solve_mixed_integer
from scenarios.arrays import FloatArray

logger = logging.getLogger(__name__)

# Using up a limit's margin costs this share of the penalty for exceeding the limit. It is below 1,
# so that no limit is broken to keep the margin of another.
_MARGIN_PENALTY_SHARE = 0.2
# Cuts are dense rows, which slow the solver. So the program starts with this many, and is solved
# again with as many more of those that its solution broke, up to a number of passes.
_CUTS_PER_PASS, _MOST_PASSES = 120, 8
# The search for whole sizes ends at this relative gap, or after this many nodes. It only rounds
# sizes that OpenDSS then has to confirm, so a proof of optimality is not worth its time.
_GAP, _NODES = 1e-3, 100


@dataclass(frozen=True)
class SecondStage:
    """The scenarios that have a cost, each with its probability."""

    stages: Sequence[tuple[float, ScenarioDispatch]] = ()
    estimates: Sequence[tuple[float, Sequence[Estimate]]] = ()
    tail: float = 1.0  # the probability of the worst costs that count; 1 gives the expected cost


@dataclass(frozen=True)
class SizingResult:
    """The size that the program chose for each kind of device at each site."""

    kw: FloatArray
    worth: float  # the sizes' worth less the risk of the dispatch cost, in dollars


def choose(
    choices: SizingChoices,
    box: tuple[FloatArray, FloatArray],
    cuts: Cuts,
    second_stage: SecondStage,
    options: SolverOptions,
) -> SizingResult:
    """Return the best sizes, as real numbers. `box` holds the lowest and highest allowed."""
    stages = len(second_stage.stages)
    options = replace(options.for_cone_programs(), rough=bool(stages), parts=max(stages, 1))
    included = cuts.distinct(np.mean(box, axis=0), choices, _CUTS_PER_PASS)
    if second_stage.stages:
        included = np.arange(len(cuts.bound))
    for _ in range(_MOST_PASSES):
        sizes = SizeVariables(choices, *box, whole=False)
        blocks, risk, penalty = _second_stage_terms(sizes, second_stage)
        elastic = _ElasticCuts(sizes, cuts.only(included), choices)
        net_cost = (choices.worth_per_kw * -sizes.kw).sum() + risk
        objective = 1 / choices.dollars_per_kw * net_cost + penalty + elastic.penalty
        solver = solve(Program(objective, [sizes, elastic, *blocks]), options)
        if logger.isEnabledFor(logging.INFO):
            logger.info(
                "Sizing program (%d sizes, %d cuts, %d scenarios in full, %d estimated): "
                "solver %s, total %.1f kW, worth $%.2f",
                len(choices),
                len(included),
                len(second_stage.stages),
                len(second_stage.estimates),
                solver or "none",
                sizes.kw.value.sum(),
                -net_cost.value,
            )
        broken = _broken_cuts(cuts, included, sizes.kw.value, choices)
        if not len(broken):
            break
        included = np.concatenate([included, broken])
    return SizingResult(choices.without_rounding(sizes.kw.value), -net_cost.value)


def choose_whole(
    choices: SizingChoices,
    box: tuple[FloatArray, FloatArray],
    cuts: Cuts,
    near_kw: FloatArray,
    options: SolverOptions,
    move_cost: float = 1e-3,
) -> FloatArray | None:
    """Return the best whole sizes in the box, or None if the search finds none.

    Each kW of distance from `near_kw` costs `move_cost`, as a share of the worth of a kW, so no
    size moves for a smaller gain.
    """
    if np.array_equal(*box):
        return box[0]
    included, kw = cuts.distinct(near_kw, choices, _CUTS_PER_PASS), None
    for _ in range(_MOST_PASSES):
        sizes = SizeVariables(choices, *box, whole=True)
        elastic = _ElasticCuts(sizes, cuts.only(included), choices)
        worth = (choices.worth_per_kw / choices.dollars_per_kw * sizes.kw).sum()
        objective = Cost(elastic.penalty + move_cost * sizes.distance_kw(near_kw) - worth)
        search = replace(options, gap=_GAP, nodes=_NODES)
        solver = solve_mixed_integer(Program(objective, [sizes, elastic]), search)
        if solver is None:
            logger.info(
                "Whole-size program (%d sizes, %d cuts): no solution found",
                len(choices),
                len(included),
            )
            break
        kw = np.round(sizes.kw.value / choices.step_kw) * choices.step_kw
        if logger.isEnabledFor(logging.INFO):
            logger.info(
                "Whole-size program (%d sizes, %d cuts): solver %s, total %.1f kW",
                len(choices),
                len(included),
                solver,
                kw.sum(),
            )
        broken = _broken_cuts(cuts, included, kw, choices)
        if not len(broken):
            break
        included = np.concatenate([included, broken])
    return kw


def risk_of(costs: FloatArray, probability: FloatArray, tail: float) -> float:
    """Return the CVaR: the mean of the worst costs whose probabilities add up to `tail`."""
    order = np.argsort(-costs, kind="stable")
    within = np.diff(np.minimum(np.cumsum(probability[order]), tail), prepend=0)
    return float(within @ costs[order] / tail)


def _broken_cuts(
    cuts: Cuts, included: np.ndarray, kw: FloatArray, choices: SizingChoices
) -> np.ndarray:
    """Return the cuts to add: those not yet included that `kw` breaks, with half their margin."""
    broken = np.setdiff1d(np.flatnonzero(cuts.beyond(kw) + cuts.margin / 2 > 0), included)
    return broken[cuts.only(broken).distinct(kw, choices, _CUTS_PER_PASS)]


def _second_stage_terms(
    sizes: SizeVariables, second_stage: SecondStage
) -> tuple[list[Block], Cost, Cost]:
    """Return the scenarios' blocks, the risk of their dispatch costs, and their penalties.

    The penalties are not weighted, so a limit counts in full however unlikely its scenario is.
    """
    count = len(second_stage.stages) + len(second_stage.estimates)
    scenarios, costs = Block([str(n) for n in range(count)]), list[Affine]()
    blocks, risk, penalty = [scenarios], FREE, FREE
    for weight, stage in second_stage.stages:
        stage_blocks, cost, stage_penalty = stage.terms(sizes.share)
        blocks, penalty = [*blocks, *stage_blocks], penalty + stage_penalty
        # The squares are the losses' curvature about the latest trial. They vanish as the rounds
        # converge, so they are kept out of the CVaR, which then needs only linear constraints.
        risk += weight * Cost(Affine(0), cost.squared)
        costs.append(cost.linear.reshape(1))
    for number, (_, estimates) in enumerate(second_stage.estimates, len(costs)):
        steps, which = np.arange(len(estimates)), np.full(len(estimates), number)
        cost_at_least = np.array([e.slope for e in estimates]) @ sizes.kw
        cost_at_least += np.array([e.constant for e in estimates])
        costs.append(scenarios.vector("cost", steps[:1], which[:1]))
        constraint = cost_at_least <= np.ones((len(estimates), 1)) @ costs[-1]
        scenarios.add("estimate", constraint, steps, which)
    if not count:
        return blocks, risk, penalty
    probability = np.array(
        [probability for probability, _ in (*second_stage.stages, *second_stage.estimates)]
    )
    if second_stage.tail == 1:
        return blocks, risk + (probability * joined(costs)).sum(), penalty

    # Rockafellar and Uryasev: CVaR = the minimum over v of v + E[max(cost - v, 0)] / tail.
    each = np.zeros(count, dtype=int), np.arange(count)
    value_at_risk = scenarios.vector("value_at_risk", each[0][:1], each[1][:1])
    above = scenarios.vector("above", *each, nonneg=True)
    scenarios.add("tail", joined(costs) - np.ones((count, 1)) @ value_at_risk <= above, *each)
    mean_above = (probability / second_stage.tail * above).sum()
    return blocks, risk + value_at_risk.sum() + mean_above, penalty


class _ElasticCuts(Block):
    """slope @ kw <= bound - margin + used + excess, with 0 <= used <= margin and excess >= 0.

    `used` is the part of the margin that is given up, and `excess` is how far the limit itself is
    exceeded. Both are penalised.
    """

    def __init__(self, sizes: SizeVariables, cuts: Cuts, choices: SizingChoices) -> None:
        super().__init__(["cut"])
        each = np.arange(len(cuts.bound)), np.zeros(len(cuts.bound), dtype=int)
        used, excess = (self.vector(name, *each, nonneg=True) for name in ("used", "excess"))
        effect = np.abs(cuts.slope) * choices.most_kw
        slope = np.where(effect > 1e-6, cuts.slope, 0)  # tiny coefficients only slow the solver
        self.add("margin", used <= cuts.margin, *each)
        self.add("cut", slope @ sizes.kw <= cuts.bound - cuts.margin + used + excess, *each)
        self.penalty = choices.excess_kw * (_MARGIN_PENALTY_SHARE * used + excess).sum()
