"""Benders' subproblem: estimate from one scenario's dispatch what other sizes would cost.

The dispatch's prices stand in for the network. Each candidate device is optimised alone against
those prices, and its cost less its earnings, per kW, is the slope of the Benders cut. This also
gives a slope for a site that has no device yet.
"""

from dataclasses import dataclass, replace

import numpy as np

from dss_models.network.model import ComplexArray
from optimizers.dispatch.dispatch_program import Solution
from optimizers.dispatch.problem import DispatchOptions, FeederAccess
from optimizers.dispatch.rounds import Rounds
from optimizers.dispatch.trials import trial_power_flow
from optimizers.horizon import Horizon
from optimizers.modelling.blocks import Program
from optimizers.networks.base import PRICE_PARTS, Prices
from optimizers.sizing.cuts import Cuts
from optimizers.sizing.scaled import costs_by_device
from optimizers.sizing.stage import Candidates, sizing_modes
from optimizers.solvers.selection import SolverOptions, solve
from scenarios.arrays import FloatArray
from scenarios.fleet import Fleet

# A smaller excess is within the network model's error. 1 is 0.001 pu, or 1 % of a rating.
_NEGLIGIBLE_EXCESS = 0.01


@dataclass(frozen=True)
class Estimate:
    """An optimality cut: the scenario's dispatch costs at least constant + slope @ kw dollars."""

    constant: float
    slope: FloatArray


@dataclass(frozen=True)
class Recourse:
    """What one scenario's dispatch tells the sizing program."""

    estimate: Estimate
    cut: Cuts | None  # if no dispatch keeps the limits at these sizes
    excess: float  # the worst violation that the program expects
    penalty: float  # the dollars that the objective charges for exceeding limits and margins
    shift: ComplexArray  # see `ScenarioDispatch.shift`


def recourse(
    candidates: Candidates,
    fleet: Fleet,
    grid: FeederAccess,
    options: DispatchOptions,
    kw: FloatArray,
    shift: ComplexArray | float,
) -> Recourse:
    """Dispatch one scenario at the sizes `kw`, and return its Benders cuts.

    `fleet` is the devices at those sizes. `shift` is a first guess at what coordination adds to
    each kW's injection.
    """
    choices, candidates_horizon = candidates.choices, candidates.horizon(kw)
    baseline = fleet.baseline(candidates.site_load_kw)
    uncoordinated = candidates.uncoordinated(candidates_horizon)
    period = range(len(candidates_horizon))
    horizon = Horizon.of(period, baseline.start, candidates.scenario, baseline)
    start = trial_power_flow(choices.schedule(fleet, uncoordinated + shift, 1.0), grid, None)
    if not np.isfinite(start.severity):
        without_devices = trial_power_flow(choices.schedule(fleet, uncoordinated, 0.0), grid, None)
        start = trial_power_flow(start.schedule, grid, without_devices)
    # The slopes let every device set its own reactive power at every step. If the dispatch could
    # not, the estimate would fall short of its cost, and a feasibility cut might not exclude `kw`.
    rounds = Rounds(fleet, horizon, grid, replace(options, may_reduce=False), start)
    solution = rounds.iterate_until_steady(warm_start=True, modes=sizing_modes(fleet, horizon))
    prices, schedule = solution.prices(), solution.schedule
    per_kw = choices.per_kw(fleet, schedule.p_kw + 1j * schedule.q_kvar, uncoordinated + shift)
    shift = per_kw - uncoordinated
    with_penalty = _estimate(
        candidates, candidates_horizon, fleet, solution, prices, solution.objective
    )
    penalty = solution.objective - solution.cost
    if solution.excess < _NEGLIGIBLE_EXCESS:
        return Recourse(with_penalty, None, solution.excess, penalty, shift)

    # The penalty is not a real cost, so the estimate leaves out the prices of the limits. A
    # feasibility cut instead requires sizes at which the penalty would vanish.
    from_limits = np.isin(PRICE_PARTS, ("congestion", "voltage"))[:, None, None]
    without_limits = Prices(prices.sites, np.where(from_limits, 0, prices.parts), prices.cleared)
    dollars_per_excess = choices.excess_kw * candidates_horizon.step_h
    bound = np.array([solution.cost - with_penalty.constant]) / dollars_per_excess
    return Recourse(
        _estimate(candidates, candidates_horizon, fleet, solution, without_limits, solution.cost),
        Cuts(with_penalty.slope[None] / dollars_per_excess, bound, np.zeros(1)),
        solution.excess,
        penalty,
        shift,
    )


def _estimate(
    candidates: Candidates,
    horizon: Horizon,
    fleet: Fleet,
    solution: Solution,
    prices: Prices,
    dollars: float,
) -> Estimate:
    """Return the Lagrangian bound at these prices.

    `dollars` is the solution's objective or cost. The network's part of it is the bound's constant,
    and each entry's cost less its earnings, per kW, is the slope.
    """
    per_step = horizon.step_h * prices.parts.sum(axis=1)  # [step, kW or kvar, site]
    price = per_step[:, :, np.searchsorted(prices.sites, fleet.site)]
    earned = np.sum(price[:, 0] * solution.schedule.p_kw + price[:, 1] * solution.schedule.q_kvar)
    network = dollars + earned - sum(model.operating_cost().value for model in solution.models)

    choices, devices, net = candidates.choices, candidates.fleet_model(horizon), []
    for model in devices.models:
        price = per_step[:, :, np.searchsorted(prices.sites, model.devices.site)]
        earnings = price[:, 0] * model.p + price[:, 1] * model.q
        solve(Program(model.operating_cost() - earnings.sum(), [model]), SolverOptions("clarabel"))
        net.append(costs_by_device(model) - earnings.value.sum(axis=0))
    by_entry = np.bincount(choices.owner(candidates.fleet), np.concatenate(net), len(choices))
    return Estimate(float(network), by_entry / choices.most_kw)
