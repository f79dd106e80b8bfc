"""Benders' subproblem: what one scenario's dispatch says about sizes other than those it had.

The dispatch's prices stand in for the network. Each candidate then answers them alone, and what
it would earn is the slope of the cut. That also prices a site which has no device yet.
"""

from dataclasses import dataclass

import numpy as np

from dss_models.network.model import ComplexArray
from optimizers.dispatch.dispatch_program import Solution
from optimizers.dispatch.problem import DispatchOptions, FeederAccess
from optimizers.dispatch.rounds import Rounds, trial_power_flow
from optimizers.horizon import Horizon
from optimizers.modelling.blocks import Program
from optimizers.networks.base import PRICE_PARTS, Prices
from optimizers.sizing.cuts import Cuts
from optimizers.sizing.scaled import costs_by_device
from optimizers.sizing.stage import Candidates, sizing_modes
from optimizers.solvers.selection import SolverOptions, solve
from scenarios.arrays import FloatArray
from scenarios.fleet import Fleet

_MISSED = 0.01  # in the gauges' scale


@dataclass(frozen=True)
class Estimate:
    """A scenario's dispatch costs at least constant + slope kW, in dollars."""

    constant: float
    slope: FloatArray


@dataclass(frozen=True)
class Recourse:
    estimate: Estimate
    cut: Cuts | None  # if no dispatch keeps the limits at these sizes
    excess: float
    penalty: float
    shift: ComplexArray  # as a stage's


def recourse(
    candidates: Candidates,
    fleet: Fleet,
    grid: FeederAccess,
    options: DispatchOptions,
    kw: FloatArray,
    shift: ComplexArray | float,
) -> Recourse:
    """`fleet` is the devices at sizes `kw`."""
    choices, scenario, full = candidates.choices, candidates.scenario, candidates.horizon(kw)
    baseline, rules = fleet.baseline(candidates.site_load_kw), candidates.uncoordinated(full)
    horizon = Horizon.of(range(len(full)), baseline.start, scenario, baseline)
    start = trial_power_flow(choices.schedule(fleet, rules + shift, 1.0), grid, None)
    if not np.isfinite(start.severity):
        start = trial_power_flow(
            start.schedule, grid, trial_power_flow(choices.schedule(fleet, rules, 0.0), grid, None)
        )
    solution = Rounds(fleet, horizon, grid, options, start).relax(
        True, sizing_modes(fleet, horizon)
    )
    prices, schedule = solution.prices(), solution.schedule
    shift = choices.per_kw(fleet, schedule.p_kw + 1j * schedule.q_kvar, rules + shift) - rules
    whole = _estimate(candidates, full, fleet, solution, prices, solution.objective)
    penalty = solution.objective - solution.cost
    if solution.excess < _MISSED:
        return Recourse(whole, None, solution.excess, penalty, shift)

    # A penalty is no cost, so it makes a cut of its own.
    scarce = np.isin(PRICE_PARTS, ("congestion", "voltage"))[:, None, None]
    plentiful = Prices(prices.sites, np.where(scarce, 0, prices.parts), prices.cleared)
    unit = choices.excess_kw * full.step_h
    bound = np.array([solution.cost - whole.constant]) / unit
    return Recourse(
        _estimate(candidates, full, fleet, solution, plentiful, solution.cost),
        Cuts(whole.slope[None] / unit, bound, np.zeros(1)),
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
    """The Lagrangian: the network's part of `dollars`, and each kW's cost less its earnings."""
    per_step = horizon.step_h * prices.parts.sum(axis=1)  # [step, kW or kvar, site]
    price = per_step[:, :, np.searchsorted(prices.sites, fleet.site)]
    earned = np.sum(price[:, 0] * solution.schedule.p_kw + price[:, 1] * solution.schedule.q_kvar)
    network = dollars + earned - sum(model.own_cost().value for model in solution.models)

    choices, devices, net = candidates.choices, candidates.relaxed(horizon), []
    for model in devices.models:
        price = per_step[:, :, np.searchsorted(prices.sites, model.devices.site)]
        earnings = price[:, 0] * model.p + price[:, 1] * model.q
        if model.variables:
            solve(Program(model.own_cost() + -earnings.sum(), [model]), SolverOptions("clarabel"))
        net.append(costs_by_device(model) - earnings.value.sum(axis=0))
    by_entry = np.bincount(choices.owner(candidates.fleet), np.concatenate(net), len(choices))
    return Estimate(float(network), by_entry / choices.most_kw)
