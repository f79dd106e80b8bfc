"""The program that chooses sizes: the most worth, less the risk of the dispatch cost.

A scenario takes part as a whole second stage, or by its cuts and estimates alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from optimizers.modelling.affine import FREE, Affine, Cost, joined
from optimizers.modelling.blocks import Block, Program
from optimizers.sizing.choices import Choices, Sizes
from optimizers.sizing.cuts import Cuts
from optimizers.sizing.recourse import Estimate
from optimizers.sizing.stage import Stage
from optimizers.solvers.selection import SolverOptions, solve, solve_mixed_integer
from scenarios.arrays import FloatArray

_MARGIN_WORTH = 0.2  # of the penalty for missing the limit itself
_NEW_CUTS, _MOST_PASSES = 120, 8
_GAP, _NODES = 1e-3, 100  # at which the search for whole sizes ends


@dataclass(frozen=True)
class SecondStage:
    """The scenarios that have a cost, each with its probability."""

    stages: Sequence[tuple[float, Stage]] = ()
    estimates: Sequence[tuple[float, Sequence[Estimate]]] = ()
    tail: float = 1.0  # the probability of the worst costs that count; 1 gives the expected cost


@dataclass(frozen=True)
class Sized:
    kw: FloatArray
    worth: float  # dollars, less the risk of the dispatch cost


def choose(
    choices: Choices,
    box: tuple[FloatArray, FloatArray],
    cuts: Cuts,
    second_stage: SecondStage,
    options: SolverOptions,
) -> Sized:
    """The best sizes between the box's lowest and highest."""
    options = replace(options.for_cone_programs(), rough=bool(second_stage.stages))
    taken = cuts.distinct(np.mean(box, axis=0), choices, _NEW_CUTS)
    if second_stage.stages:
        taken = np.arange(len(cuts.bound))
    for _ in range(_MOST_PASSES):
        sizes = Sizes(choices, *box, whole=False)
        blocks, risk, penalty = _second_stage(sizes, second_stage)
        elastic = _Elastic(sizes, cuts.only(taken), choices)
        net = (choices.worth_per_kw * -sizes.kw).sum() + risk
        objective = 1 / choices.dollars_per_kw * net + penalty + elastic.penalty
        solve(Program(objective, [sizes, elastic, *blocks]), options)
        if not len(missed := _missed(cuts, taken, sizes.kw.value, choices)):
            break
        taken = np.concatenate([taken, missed])
    return Sized(choices.tidied(sizes.kw.value), -net.value)


def choose_whole(
    choices: Choices,
    box: tuple[FloatArray, FloatArray],
    cuts: Cuts,
    near_kw: FloatArray,
    options: SolverOptions,
    inertia: float = 1e-3,  # of a kW's worth: no size moves for less
) -> FloatArray | None:
    """The best whole sizes in the box, and of those the nearest; None if it holds none."""
    if np.array_equal(*box):
        return box[0]
    taken, kw = cuts.distinct(near_kw, choices, _NEW_CUTS), None
    for _ in range(_MOST_PASSES):
        sizes = Sizes(choices, *box, whole=True)
        elastic = _Elastic(sizes, cuts.only(taken), choices)
        worth = (choices.worth_per_kw / choices.dollars_per_kw * sizes.kw).sum()
        objective = Cost(elastic.penalty + inertia * sizes.distance_kw(near_kw) - worth)
        search = replace(options, gap=_GAP, nodes=_NODES)
        if not solve_mixed_integer(Program(objective, [sizes, elastic]), search):
            break
        kw = np.round(sizes.kw.value / choices.step_kw) * choices.step_kw
        if not len(missed := _missed(cuts, taken, kw, choices)):
            break
        taken = np.concatenate([taken, missed])
    return kw


def risk_of(costs: FloatArray, probability: FloatArray, tail: float) -> float:
    """The mean of the worst costs whose probabilities add up to `tail`."""
    order = np.argsort(-costs, kind="stable")
    within = np.diff(np.minimum(np.cumsum(probability[order]), tail), prepend=0)
    return float(within @ costs[order] / tail)


def _missed(cuts: Cuts, taken: np.ndarray, kw: FloatArray, choices: Choices) -> np.ndarray:
    """Cuts are dense, so the program gets only those that a solution has broken."""
    broken = np.setdiff1d(np.flatnonzero(cuts.beyond(kw) + cuts.margin / 2 > 0), taken)
    return broken[cuts.only(broken).distinct(kw, choices, _NEW_CUTS)]


def _second_stage(sizes: Sizes, second_stage: SecondStage) -> tuple[list[Block], Cost, Cost]:
    """Blocks, risk and penalty. A limit counts in full, however unlikely its scenario."""
    count = len(second_stage.stages) + len(second_stage.estimates)
    scenarios, costs = Block([str(n) for n in range(count)]), list[Affine]()
    blocks, risk, penalty = [scenarios], FREE, FREE
    for weight, stage in second_stage.stages:
        own, cost, missed = stage.terms(sizes.share)
        blocks, penalty = [*blocks, *own], penalty + missed
        risk += weight * Cost(Affine(0), cost.squared)  # the losses' curvature, 0 once it settles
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

    # Rockafellar and Uryasev: CVaR = min level + E[max(cost - level, 0)] / tail.
    each = np.zeros(count, dtype=int), np.arange(count)
    level = scenarios.vector("value_at_risk", each[0][:1], each[1][:1])
    above = scenarios.vector("above", *each, nonneg=True)
    scenarios.add("tail", joined(costs) - np.ones((count, 1)) @ level <= above, *each)
    return blocks, risk + level.sum() + (probability / second_stage.tail * above).sum(), penalty


class _Elastic(Block):
    """slope kW <= bound - margin + margin used + excess."""

    def __init__(self, sizes: Sizes, cuts: Cuts, choices: Choices) -> None:
        super().__init__(["cut"])
        each = np.arange(len(cuts.bound)), np.zeros(len(cuts.bound), dtype=int)
        used, excess = (self.vector(name, *each, nonneg=True) for name in ("used", "excess"))
        effect = np.abs(cuts.slope) * choices.most_kw
        slope = np.where(effect > 1e-6, cuts.slope, 0)
        self.add("margin", used <= cuts.margin, *each)
        self.add("cut", slope @ sizes.kw <= cuts.bound - cuts.margin + used + excess, *each)
        self.penalty = choices.excess_kw * (_MARGIN_WORTH * used + excess).sum()
