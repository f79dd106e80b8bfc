"""The dispatch program: the devices' constraints and costs, on top of a network model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import cvxpy as cp
import numpy as np

from optimizers.blocks import Program
from optimizers.devices import MODELS
from optimizers.devices.base import DeviceModel, Modes
from optimizers.errors import InfeasibleError
from optimizers.horizon import Horizon
from optimizers.network import Injections, NetworkModel, NetworkTerms, Picture, Prices, gathering
from optimizers.solvers import SolverOptions, solve
from scenarios.arrays import BoolArray, FloatArray
from scenarios.fleet import Fleet, Schedule, join

T = TypeVar("T")

# A state that the last plan left on the edge of the service is over it by the solver's rounding.
# The largest leeway is a tenth of what the judge of service tolerates.
_LEEWAYS = (1e-6, 1e-4, 1e-3)


@dataclass(frozen=True)
class Solution:
    schedule: Schedule
    directions: list[BoolArray]  # one a group
    forward_shares: list[FloatArray]
    cost: float  # dollars
    objective: float  # the cost and the penalties
    excess: float
    solvers: tuple[str, ...]  # none if nothing could be decided
    models: Sequence[DeviceModel]  # solved
    terms: NetworkTerms
    program: Program | None = None  # unless many agents solved it
    picture: Picture | None = None
    converged: bool = True

    def prices(self) -> Prices:
        """Gurobi and SCIP give no duals of a cone program, so Clarabel solves theirs again."""
        if self.program and {"gurobi", "scip"} & set(self.solvers):
            solve(self.program.problem(), SolverOptions("clarabel"))
        return self.terms.prices()


class Devices:
    """A fleet's part of a program."""

    def __init__(self, fleet: Fleet, horizon: Horizon, modes: Sequence[Modes]) -> None:
        self.fleet, self.horizon = fleet, horizon
        self._relaxed = any(isinstance(mode, str) and mode == "relaxed" for mode in modes)
        self.models = [
            MODELS[group.kind](group, horizon.of_devices(part), mode)
            for (group, part), mode in zip(fleet.parts(), modes, strict=True)
        ]
        self.cost = cp.sum([model.own_cost() for model in self.models])

    def injections(self) -> Injections:
        sites, steps, models = np.unique(self.fleet.site), len(self.horizon), self.models
        to_sites = gathering(self.fleet.site, sites)
        return Injections(
            sites=sites,
            p=cp.hstack([model.p for model in models]) @ to_sites,
            q=cp.hstack([model.q for model in models]) @ to_sites,
            p_range_kw=join([model.p_range_kw for model in models], steps) @ to_sites,
            q_range_kvar=join([model.q_range_kvar for model in models], steps) @ to_sites,
        )

    def schedule(self) -> Schedule:
        if self._relaxed:  # as the program has it, which no real device may be able to follow
            names = ("drive", "p", "q")
            return Schedule(*(np.hstack([getattr(m, n).value for m in self.models]) for n in names))
        drive_kw, q_kvar = zip(*(model.setpoints() for model in self.models), strict=True)
        steps = len(self.horizon)
        return self.fleet.schedule(join(drive_kw, steps), join(q_kvar, steps))


class Dispatch:
    """The whole program, as one coordinator solves it."""

    def __init__(
        self, fleet: Fleet, horizon: Horizon, network: NetworkModel, modes: Sequence[Modes]
    ) -> None:
        self.devices = devices = Devices(fleet, horizon, modes)
        self._terms = terms = network.terms(devices.injections())
        self._cost = terms.cost + devices.cost
        self.program = Program(self._cost + terms.penalty, [*devices.models, *terms.blocks])

    def solve(self, options: SolverOptions) -> Solution:
        problem = self.program.problem()
        solvers = (solve(problem, options),) if problem.variables() else ()
        return Solution(
            schedule=self.devices.schedule(),
            directions=[model.directions() for model in self.devices.models],
            cost=float(self._cost.value),
            forward_shares=[model.forward_share() for model in self.devices.models],
            objective=float(self.program.objective.value),
            excess=float(self._terms.excess.value),
            solvers=solvers,
            models=self.devices.models,
            terms=self._terms,
            program=self.program,
            picture=self._terms.picture(),
        )


def solve_dispatch(
    fleet: Fleet,
    horizon: Horizon,
    network: NetworkModel,
    modes: Sequence[Modes],
    options: SolverOptions,
) -> Solution:
    return with_leeway(lambda eased: Dispatch(fleet, eased, network, modes).solve(options), horizon)


def with_leeway(attempt: Callable[[Horizon], T], horizon: Horizon) -> T:
    for leeway in _LEEWAYS[:-1]:
        try:
            return attempt(horizon.widened(leeway))
        except InfeasibleError:
            continue
    return attempt(horizon.widened(_LEEWAYS[-1]))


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
