"""The dispatch program: the devices' constraints and costs, on top of a network model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from optimizers.devices import MODELS
from optimizers.devices.base import DeviceModel, Modes
from optimizers.devices.held import HeldModel
from optimizers.devices.reactive import ReactiveModel
from optimizers.errors import InconclusiveError, InfeasibleError, SolverError
from optimizers.horizon import Horizon, Reduction
from optimizers.modelling.affine import FREE, Affine, joined
from optimizers.modelling.blocks import Program
from optimizers.networks.base import Injections, ModelPrediction, NetworkModel, NetworkTerms, Prices
from optimizers.solvers.selection import SolverOptions, solve
from scenarios.arrays import BoolArray, FloatArray
from scenarios.devices.base import Devices
from scenarios.fleet import Fleet, Schedule, join

T = TypeVar("T")

# The solver's rounding can leave a level just outside its bounds when the next horizon starts, so
# the bounds are widened by each of these in turn, in the level's unit. The largest is a tenth of
# `Devices.level_tolerance`, so the service still counts as delivered.
LEAST_LEEWAY = 1e-6
_LEEWAYS = (LEAST_LEEWAY, 1e-4, 1e-3)


@dataclass(frozen=True)
class Solution:
    """The solved dispatch program of one round."""

    schedule: Schedule
    directions: list[BoolArray]  # for each kind of device, the modes that its net power implies
    forward_shares: list[FloatArray]  # for each kind, see `DeviceModel.forward_share`
    cost: float  # dollars
    objective: float  # the cost and the penalties
    excess: float  # the worst violation that the program expects; 1 is 0.001 pu or 1 % of a rating
    runs_both_ways: bool  # a device does, so no real device could follow the schedule
    solvers: tuple[str, ...]  # empty if the program has no variables
    models: Sequence[DeviceModel]  # the devices' part of the solved program
    terms: NetworkTerms  # the network's part
    program: Program | None = None  # None under distributed coordination
    prediction: ModelPrediction | None = None
    converged: bool = True  # False if the distributed agents did not agree

    @property
    def is_reduced(self) -> bool:
        return any(model.horizon.reduction for model in self.models)

    def prices(self) -> Prices:
        """Return the sites' prices, from the program's duals.

        If the solver gave no duals, as SCIP never does, Clarabel first solves the program again.
        Rough duals serve only if the market did not clear, since no limit then has a price.
        """
        prices, program = self.terms.prices(), self.program
        if not program or not self.solvers or program.duals == "accurate":
            return prices
        if program.duals == "rough" and not prices.cleared.all():
            return prices
        solve(program, SolverOptions("clarabel"))
        return self.terms.prices()


class FleetModel:
    """The devices' variables, constraints and costs: one model for each kind of device."""

    def __init__(self, fleet: Fleet, horizon: Horizon, modes: Sequence[Modes]) -> None:
        self.fleet, self.horizon = fleet, horizon
        self._relaxed = any(isinstance(mode, str) and mode == "relaxed" for mode in modes)
        self.models: list[DeviceModel] = []
        for (group, part), mode in zip(fleet.parts(), modes, strict=True):
            own_horizon = horizon.of_devices(part)
            self.models.append(_model_class(group, own_horizon)(group, own_horizon, mode))
        self.cost = sum((model.operating_cost() for model in self.models), FREE)

    def injections(self) -> Injections:
        """Return the devices' powers, and their ranges, summed at each site."""
        sites, column = np.unique(self.fleet.site, return_inverse=True)

        def at_sites(name: str) -> Affine:
            each = joined([getattr(model, name) for model in self.models], axis=1)
            return each.added_up(column, len(sites))

        q, q_range_kvar = at_sites("q"), at_sites("q_range_kvar").constant
        if (reduction := self.horizon.reduction) and reduction.kvar_step:
            is_held = ~reduction.kvar_is_free[:, None]
            held = (self._held_kvar(reduction, reduction.latest.p_kw), reduction.kvar_step[1])
            held_kvar, held_range = (Affine(each).added_up(column, len(sites)) for each in held)
            q = ~is_held * q + is_held * held_kvar
            q_range_kvar = np.where(is_held, held_range.constant, q_range_kvar)
        return Injections(sites, at_sites("p"), q, at_sites("p_range_kw").constant, q_range_kvar)

    def runs_both_ways(self) -> bool:
        """Return whether a solved device runs both ways at once, as relaxed modes allow."""
        return self._relaxed and any(model.runs_both_ways() for model in self.models)

    def schedule(self) -> Schedule:
        """Return the solved setpoints.

        If a device runs both ways, its powers are returned exactly as the program has them. The
        trial power flow then tests the network model, although no device could follow the schedule.
        """
        if self.runs_both_ways():
            names = ("drive", "p", "q")
            found = Schedule(
                *(np.hstack([getattr(m, n).value for m in self.models]) for n in names)
            )
        else:
            drive_kw, q_kvar = zip(*(model.setpoints() for model in self.models), strict=True)
            steps = len(self.horizon)
            found = self.fleet.schedule(join(drive_kw, steps), join(q_kvar, steps))
        if not (reduction := self.horizon.reduction):
            return found
        held_kvar = self._held_kvar(reduction, found.p_kw)
        return replace(
            found, q_kvar=np.where(reduction.kvar_is_free[:, None], found.q_kvar, held_kvar)
        )

    def _held_kvar(self, reduction: Reduction, p_kw: FloatArray) -> FloatArray:
        """Return the reactive power that is no variable, as far as this active power allows it."""
        most_kvar = np.hstack(
            [
                group.most_kvar(p_kw[:, part]) * (group.kind not in self.horizon.held)
                for group, part in self.fleet.parts()
            ]
        )
        step_kvar = reduction.kvar_step[0] if reduction.kvar_step else 0
        return np.clip(reduction.latest.q_kvar + step_kvar, -most_kvar, most_kvar)


def _model_class(devices: Devices, horizon: Horizon) -> type[DeviceModel]:
    """Return the model of a kind of device, or a smaller one if some of its power is held."""
    if devices.kind in horizon.held:
        return HeldModel
    own, reduction = MODELS[devices.kind], horizon.reduction
    if reduction and not (reduction.kw_is_free and own.moves_active_power(devices, horizon)):
        return ReactiveModel
    return own


class DispatchProgram:
    """The whole dispatch program on one linearisation, as a central coordinator solves it."""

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
            runs_both_ways=self.devices.runs_both_ways(),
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
    """Build and solve the dispatch program. `modes` has an entry for each kind of device.

    If the modes are not fixed and a device cannot deliver its service, the InfeasibleError names
    it.
    """
    if not options.retry:
        return DispatchProgram(fleet, horizon.widened(LEAST_LEEWAY), network, modes).solve(options)
    try:
        return with_leeway(
            lambda h: DispatchProgram(fleet, h, network, modes).solve(options), horizon
        )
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
            f"{name} cannot deliver its service from step {horizon.steps.start} to step "
            f"{horizon.steps.stop - 1}, whatever the network does. Lengthen "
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
    """Return the devices' terms of the objective, for a schedule and the levels that it led to."""
    applied = (schedule.drive_kw, schedule.p_kw, level)
    return sum(
        MODELS[group.kind]
        .cost(group, horizon.of_devices(part), *(Affine(a[:, part]) for a in applied))
        .value
        for group, part in fleet.parts()
    )
