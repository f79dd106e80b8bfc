"""The dispatch program: the devices' constraints and costs, on top of a network model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import cvxpy as cp
import numpy as np
from scipy.sparse import coo_array

from optimizers.devices import MODELS
from optimizers.devices.base import Modes
from optimizers.errors import InfeasibleError
from optimizers.horizon import Horizon
from optimizers.solvers import SolverOptions, solve
from scenarios.arrays import BoolArray, FloatArray, IntArray
from scenarios.fleet import Fleet, Schedule, join

# A state that the last plan left on the edge of the service is over it by the solver's rounding.
# The largest leeway is a tenth of what the judge of service tolerates.
_LEEWAYS = (1e-6, 1e-4, 1e-3)


@dataclass(frozen=True)
class Injections:
    """What the devices at each of `sites` add up to, as [step, site]."""

    sites: IntArray
    p: cp.Expression
    q: cp.Expression
    p_range_kw: FloatArray
    q_range_kvar: FloatArray


@dataclass(frozen=True)
class NetworkTerms:
    constraints: list[cp.Constraint]
    cost: cp.Expression  # of imports and losses
    excess: cp.Expression  # the most by which a limit is missed, in the gauges' scale
    penalty: cp.Expression  # the price of that excess


class NetworkModel(Protocol):
    def terms(self, injections: Injections) -> NetworkTerms: ...


@dataclass(frozen=True)
class Solution:
    schedule: Schedule
    directions: list[BoolArray]  # one a group
    cost: float  # dollars, without the penalty
    excess: float
    solvers: tuple[str, ...]  # none if nothing could be decided


def solve_dispatch(
    fleet: Fleet,
    horizon: Horizon,
    network: NetworkModel,
    modes: Sequence[Modes],
    options: SolverOptions,
) -> Solution:
    for leeway in _LEEWAYS[:-1]:
        try:
            return _solve(fleet, horizon.widened(leeway), network, modes, options)
        except InfeasibleError:
            continue
    return _solve(fleet, horizon.widened(_LEEWAYS[-1]), network, modes, options)


def device_cost(fleet: Fleet, horizon: Horizon, schedule: Schedule, level: FloatArray) -> float:
    """The devices' terms of the objective, for a schedule and the levels that it led to."""
    applied = (schedule.drive_kw, schedule.p_kw, level)
    return sum(
        float(
            MODELS[group.kind]
            .cost(group, horizon.of_devices(part), *(cp.Constant(a[:, part]) for a in applied))
            .value
        )
        for group, part in fleet.parts()
    )


def _solve(
    fleet: Fleet,
    horizon: Horizon,
    network: NetworkModel,
    modes: Sequence[Modes],
    options: SolverOptions,
) -> Solution:
    models, costs = [], []
    for (group, part), mode in zip(fleet.parts(), modes, strict=True):
        own = horizon.of_devices(part)
        models.append(model := MODELS[group.kind](group, own, mode))
        costs.append(model.cost(group, own, model.drive, model.p, model.level))

    sites, column = np.unique(fleet.site, return_inverse=True)
    to_sites = coo_array((np.ones(len(column)), (np.arange(len(column)), column))).tocsr()
    terms = network.terms(
        Injections(
            sites=sites,
            p=cp.hstack([model.p for model in models]) @ to_sites,
            q=cp.hstack([model.q for model in models]) @ to_sites,
            p_range_kw=join([model.p_range_kw for model in models], len(horizon)) @ to_sites,
            q_range_kvar=join([model.q_range_kvar for model in models], len(horizon)) @ to_sites,
        )
    )
    cost = terms.cost + sum(costs)
    problem = cp.Problem(
        cp.Minimize(cost + terms.penalty),
        [*(c for model in models for c in model.constraints), *terms.constraints],
    )
    solvers = (solve(problem, options),) if problem.variables() else ()
    drive_kw, q_kvar = zip(*(model.setpoints() for model in models), strict=True)
    return Solution(
        schedule=fleet.schedule(join(drive_kw, len(horizon)), join(q_kvar, len(horizon))),
        directions=[model.directions() for model in models],
        cost=float(cost.value),
        excess=float(terms.excess.value),
        solvers=solvers,
    )
