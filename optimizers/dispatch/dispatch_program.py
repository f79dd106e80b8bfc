"""The dispatch program: the devices' constraints and costs, on top of a network model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from optimizers.devices import MODELS
from optimizers.devices.base import DeviceModel, Modes
from optimizers.devices.held import HeldModel
from optimizers.errors import InconclusiveError, InfeasibleError, SolverError
from optimizers.horizon import Horizon
from optimizers.modelling.affine import FREE, Affine, joined
from optimizers.modelling.blocks import Program
from optimizers.networks.base import Injections, ModelPrediction, NetworkModel, NetworkTerms, Prices
from optimizers.solvers.selection import SolverOptions, solve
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
    real: bool  # no device runs both ways at once
    solvers: tuple[str, ...]  # none if nothing could be decided
    models: Sequence[DeviceModel]  # solved
    terms: NetworkTerms
    program: Program | None = None  # unless many agents solved it
    prediction: ModelPrediction | None = None
    converged: bool = True

    def prices(self) -> Prices:
        """Gurobi and SCIP give no duals of a cone program, so Clarabel solves theirs again."""
        if self.program and {"gurobi", "scip"} & set(self.solvers):
            solve(self.program, SolverOptions("clarabel"))
        return self.terms.prices()


class FleetModel:
    """A fleet's part of a program."""

    def __init__(self, fleet: Fleet, horizon: Horizon, modes: Sequence[Modes]) -> None:
        self.fleet, self.horizon = fleet, horizon
        self._relaxed = any(isinstance(mode, str) and mode == "relaxed" for mode in modes)
        self.models = [
            (HeldModel if group.kind in horizon.held else MODELS[group.kind])(
                group, horizon.of_devices(part), mode
            )
            for (group, part), mode in zip(fleet.parts(), modes, strict=True)
        ]
        self.cost = sum((model.own_cost() for model in self.models), FREE)

    def injections(self) -> Injections:
        sites, column = np.unique(self.fleet.site, return_inverse=True)

        def at_sites(name: str) -> Affine:
            each = joined([getattr(model, name) for model in self.models], axis=1)
            return each.added_up(column, len(sites))

        ranges = at_sites("p_range_kw").constant, at_sites("q_range_kvar").constant
        return Injections(sites, at_sites("p"), at_sites("q"), *ranges)

    def are_real(self) -> bool:
        """Whether no device runs both ways at once, as a relaxed one may."""
        return not (self._relaxed and any(model.runs_both_ways() for model in self.models))

    def schedule(self) -> Schedule:
        if not self.are_real():  # as the program has it, so that its rehearsal tests the network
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
        self.devices = devices = FleetModel(fleet, horizon, modes)
        self._terms = terms = network.terms(devices.injections())
        self._cost = terms.cost + devices.cost
        self.program = Program(self._cost + terms.penalty, [*devices.models, *terms.blocks])

    def solve(self, options: SolverOptions) -> Solution:
        solver = solve(self.program, options)
        return Solution(
            schedule=self.devices.schedule(),
            directions=[model.directions() for model in self.devices.models],
            cost=self._cost.value,
            forward_shares=[model.forward_share() for model in self.devices.models],
            objective=self.program.objective.value,
            excess=self._terms.excess(),
            real=self.devices.are_real(),
            solvers=(solver,) if solver else (),
            models=self.devices.models,
            terms=self._terms,
            program=self.program,
            prediction=self._terms.prediction(),
        )


def solve_dispatch(
    fleet: Fleet,
    horizon: Horizon,
    network: NetworkModel,
    modes: Sequence[Modes],
    options: SolverOptions,
) -> Solution:
    if not options.retry:
        return Dispatch(fleet, horizon.widened(_LEEWAYS[0]), network, modes).solve(options)
    try:
        return with_leeway(lambda h: Dispatch(fleet, h, network, modes).solve(options), horizon)
    except (InfeasibleError, InconclusiveError) as error:
        if not all(isinstance(mode, str) for mode in modes):
            raise  # the fixed modes may be at fault, and not a device
        name = _device_that_cannot_serve(fleet, horizon.widened(_LEEWAYS[-1]))
        if name is None:
            raise SolverError(
                "The solver failed numerically: it found no dispatch, although no device is shown "
                "to be unable to deliver its service. Try another dispatch.solver."
            ) from error
        raise InfeasibleError(
            f"{name} cannot deliver its service from step {horizon.steps.start + 1} to step "
            f"{horizon.steps.stop}, whatever the network does. Lengthen "
            "dispatch.horizon_hours, or leave it out with fleet.exclude."
        ) from None


def _device_that_cannot_serve(fleet: Fleet, horizon: Horizon) -> str | None:
    """Return the name of the first device whose own constraints are proved infeasible, if any.

    The network's limits may be broken at a penalty, so only a device can make a dispatch
    infeasible.
    """
    for index, name in enumerate(fleet.name):
        only = np.array([index])
        device = FleetModel(fleet.only(only), horizon.of_devices(only), ["relaxed"])
        try:
            solve(Program(device.cost, device.models), SolverOptions("clarabel"))
        except InfeasibleError:
            return name
        except SolverError:  # a numerical failure proves nothing about this device
            continue
    return None


def with_leeway(attempt: Callable[[Horizon], T], horizon: Horizon) -> T:
    """Call `attempt` with ever wider service bounds, until it finds a solution."""
    for leeway in _LEEWAYS[:-1]:
        try:
            return attempt(horizon.widened(leeway))
        except (InfeasibleError, InconclusiveError):
            continue
    return attempt(horizon.widened(_LEEWAYS[-1]))


def device_cost(fleet: Fleet, horizon: Horizon, schedule: Schedule, level: FloatArray) -> float:
    """The devices' terms of the objective, for a schedule and the levels that it led to."""
    applied = (schedule.drive_kw, schedule.p_kw, level)
    return sum(
        MODELS[group.kind]
        .cost(group, horizon.of_devices(part), *(Affine(a[:, part]) for a in applied))
        .value
        for group, part in fleet.parts()
    )
