"""Keep a feeder open in OpenDSS, connect devices to it, and solve it one step at a time."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self, TypeAlias

import numpy as np

from dss_models.circuit import Circuit
from dss_models.engine.driven import DrivenCircuit, FurtherMeter, timed_mode
from dss_models.engine.hunting import failure_with_no_der
from dss_models.engine.instance import METHODS, Engine, SolutionMethod
from dss_models.engine.opening import open_circuit
from dss_models.engine.setpoint import SetpointSolver, continuous_tap_commands
from dss_models.engine.time_series import RunStart, Step, TimeSeries
from dss_models.errors import FeederError
from dss_models.export import (
    single_step_banks,
)
from dss_models.network.controls import ControlState, read_controls
from dss_models.network.equivalent import Equivalent
from dss_models.network.existing import source_commands
from dss_models.network.model import BoolArray, ComplexArray, FloatArray, IntArray
from dss_models.network.positions import Positions
from dss_models.network.profile import Profile
from dss_models.network.ratings import Ratings
from dss_models.network.readings import OperatingPoint, Readings
from dss_models.network.tap_response import ContinuousTap
from dss_models.syntax import quote

# Which of the circuit's own controls may act in a step. "regulators" applies only in the setpoint
# mode, and otherwise acts as "none".
Acting: TypeAlias = Literal["all", "regulators", "none"]

_NO_DEVICES, _NO_SITES = np.zeros(0), np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class Operation:
    """How the utility runs the feeder. All but the last field are the [feeder] keys so named."""

    regulators: Literal["auto", "setpoint", "locked", "neutral"] = "auto"
    taps: Mapping[str, int] = field(default_factory=dict)
    source_pu: float | None = None
    ratings: Ratings = field(default_factory=dict)
    whole_buses: bool = False  # whether every bus is also a site, as a map needs


class Feeder:
    """A circuit that is compiled in its own OpenDSS engine.

    Call `settle` to fix the starting state of the taps and capacitors, `connect` to add devices and
    return to that state, and then `advance` for each step of a run. `step` solves a power flow that
    is no part of a run, in which the circuit's own storage gives what the profile says. `snapshot`
    holds the readings at the circuit's own loads, with no devices.

    Wherever a `Profile` is taken, an array of the loads' multipliers will do.
    """

    start: ControlState  # the taps and capacitors with which every run starts
    # A storage controller that never settles at the circuit's own loads, and is off in the
    # snapshot.
    hunts_in_snapshot = ""
    _compiled_for: object  # the devices and starting state that the compiled circuit has
    _as_built: "Feeder | None" = None
    _series: TimeSeries | None = None  # solves the runs, if the circuit's equipment has a memory

    def __init__(self, circuit: Circuit, operation: Operation | None = None) -> None:
        self.operation = operation or Operation()
        self._given_circuit, self._engine = circuit, Engine(circuit)
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        operation, engine = self.operation, self._engine
        self.opened = opened = open_circuit(engine, [], operation.ratings, operation.source_pu)
        self.circuit, self.existing = opened.circuit, opened.existing
        loads = self.existing.rated(opened.network.loads, self.circuit.master.mode)
        self.network = replace(opened.network, loads=loads)
        if operation.whole_buses:
            self.network = self.network.with_whole_buses()
        self._driven = driven = DrivenCircuit(engine, opened, self.network)
        driven.dss.Vsources.Name = "source"
        self.source_pu = self.own_source_pu = float(driven.dss.Vsources.pu)
        self._source_was_set = False
        self._setpoint_solver: SetpointSolver | None = None
        if self.at_setpoints:
            self._setpoint_solver = SetpointSolver(
                engine, opened.regulators, opened.method, driven.node_volts
            )
        self.snapshot = self._settle(None, self.circuit.master.left)
        self._snapshot_phasors = self.volts, driven.conductor_amps()
        if self._setpoint_solver:
            self._setpoint_solver.calibrate(self.start)
        # An export needs these commands, which can be read only from the compiled circuit.
        self.split_banks = single_step_banks(driven.dss, self.start)
        engine.source = self.circuit.without_shape_data(self._shapes_read_by_opendss())
        if self.existing.remembers:
            self._series = TimeSeries(engine.source, opened, self.network)
        self._typical = self._profile(np.ones(len(loads.name)))
        self.connect((), _NO_SITES)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._engine.close()
        for other in (self._as_built, self._series):
            if other:
                other.close()

    @property
    def controls(self) -> ControlState:
        """The present taps and capacitors."""
        return self._driven.controls

    @property
    def volts(self) -> ComplexArray:
        """Each node's voltage in the last `step`, with ground first."""
        return self._driven.volts

    @property
    def at_setpoints(self) -> bool:
        """Whether the feeder has regulators or switched capacitors, and is in `setpoint` mode."""
        written = self.opened.controls
        return self.operation.regulators == "setpoint" and bool(written.taps or written.capacitors)

    @property
    def has_memory(self) -> bool:
        """Whether a step can depend on those before it, through the state of a control."""
        if self.at_setpoints:  # Each step is given its capacitors' starting state.
            return any(not name.startswith("capcontrol.") for name in self.opened.stateful)
        has_real_taps = self.operation.regulators == "auto" and self.start.taps
        return bool(has_real_taps or self.start.capacitors or self.opened.stateful)

    def as_built(self) -> "Feeder":
        """Return a copy of the feeder with real taps and dead bands, which closes with this one."""
        if self._as_built is None:
            self._as_built = Feeder(self._given_circuit, replace(self.operation, regulators="auto"))
        return self._as_built

    def equivalent(self) -> Equivalent:
        """Return the balanced equivalent, which exists only for a radial feeder."""
        return Equivalent(self.network, self.opened.elements, self.opened.controlled)

    def measure_further(self, meter: FurtherMeter | None) -> None:
        """Fill `Readings.further` with this meter, in the snapshot and in every later run."""
        self._driven.further_meter = meter
        further = meter(*self._snapshot_phasors) if meter else np.zeros(0)
        self.snapshot = replace(self.snapshot, further=further)

    def settle(self, profile: Profile | FloatArray, start: Positions | None = None) -> None:
        """Make the starting state the taps and capacitors that `profile` leads to with no DER.

        If `start` is given, any control that is free to move starts from there instead.
        """
        self._typical = self._profile(profile)
        self._settle(self._typical, start)
        if start is not None and self.operation.regulators in ("auto", "setpoint"):
            self.start = self._written(start)
        self.connect((), _NO_SITES)

    def connect(self, names: Sequence[str], sites: IntArray) -> None:
        """Replace all devices with `names` at `sites`, and return to the starting state."""
        wanted, driven = (tuple(names), sites.tolist(), self.start), self._driven
        commands = self.run_commands(self.start)
        if wanted != self._compiled_for or self.opened.stateful or self._source_was_set:
            self._rebuild(commands, names, sites)
            self._compiled_for = wanted
            # OpenDSS builds its matrix from the first powers that it sees, which affects the
            # rounding of later solutions. Solving once at fixed loads makes runs repeatable.
            driven.push(self._typical, np.zeros(len(names)), np.zeros(len(names)))
            self._engine.solve(frozen=self.at_setpoints)
        self._engine.run([timed_mode(), *self._start_commands(self.start)])
        self._engine.forget_solution()
        if self._setpoint_solver:
            self._setpoint_solver.forget()
        driven.controls = self.start
        driven.forget_admittances()
        if self._series:
            self._series.start(RunStart(names, sites, self.start, commands, driven.further_meter))

    def set_source_pu(self, pu: float) -> None:
        """Hold the sources at the head at this voltage, until the next `connect`."""
        if pu != self.source_pu or not self._source_was_set:
            self.source_pu, self._source_was_set = pu, True
            self._engine.run(source_commands(self.existing.head_sources, pu))

    def set_stored_kwh(self, stored_kwh: FloatArray) -> None:
        """Set the energy in the circuit's own storage, for a run that skips some steps."""
        if self._series:
            self._series.set_stored_kwh(stored_kwh)

    def switch(self, capacitors: BoolArray | None) -> None:
        """Put the switched capacitors into a state like `ControlState.closed`, if one is given."""
        self._driven.switch(capacitors)

    def restore(self, state: ControlState) -> None:
        """Put the taps and capacitors into `state`, unless they are in it already."""
        if state != self.controls:
            self._driven.restore(state)

    def step(
        self,
        profile: Profile | FloatArray,
        p_kw: FloatArray,
        q_kvar: FloatArray,
        acting: Acting = "all",
    ) -> Readings:
        """Set the loads and the devices' injections, solve the power flow, and return readings."""
        self._driven.push(self._profile(profile), p_kw, q_kvar)
        return self._driven.read(self._solve(acting))

    def advance(
        self,
        profile: Profile,
        p_kw: FloatArray,
        q_kvar: FloatArray,
        capacitors: BoolArray | None = None,
    ) -> Readings:
        """Solve the next step of the run, with the capacitors starting from `capacitors`."""
        if self._series is None:
            self.switch(capacitors)
            return self.step(profile, p_kw, q_kvar)
        readings = self._series.advance(self._step_of(profile, p_kw, q_kvar, capacitors))
        self.restore(self._series.controls)
        return readings

    def point(self, readings: Readings) -> OperatingPoint:
        """Return the operating point of the last `step`, given that step's `readings`."""
        return self._driven.point(readings, self._continuous_taps)

    def trial_power_flow(
        self,
        profiles: Profile | FloatArray,
        p_kw: FloatArray,
        q_kvar: FloatArray,
        capacitors: BoolArray | None = None,
        come_next: bool = False,
    ) -> list[OperatingPoint]:
        """Try a schedule: solve its steps, and leave the feeder as it was.

        The step is the first axis of each array. Each step's capacitors start from `capacitors` if
        that is given, and otherwise from where the step before left them. If the steps `come_next`
        in the run, the circuit's own storage responds to them as it would in the run.
        """
        profiles = Profile.of(profiles, self.existing)
        starts = [None] * len(profiles) if capacitors is None else capacitors
        steps = list(zip(profiles, p_kw, q_kvar, starts, strict=True))
        if self._series and come_next:
            return self._series.trial([self._step_of(*s) for s in steps], self._continuous_taps)
        before, points = self.controls, []
        for profile, step_kw, step_kvar, closed in steps:
            self.switch(closed)
            points.append(self.point(self.step(profile, step_kw, step_kvar)))
        self._driven.restore(before)
        return points

    @property
    def _continuous_taps(self) -> Sequence[ContinuousTap]:
        return self._setpoint_solver.taps if self._setpoint_solver else ()

    def _profile(self, given: Profile | FloatArray) -> Profile:
        """Return `given` as a profile, in which a source that is held ignores its shape."""
        profile = Profile.of(given, self.existing)
        if not self._source_was_set:
            return profile
        held = [each.element in self.existing.head_sources for each in self.existing.followers]
        return replace(profile, values=np.where(held, self.source_pu, profile.values))

    def _step_of(
        self, profile: Profile, p_kw: FloatArray, q_kvar: FloatArray, capacitors: BoolArray | None
    ) -> Step:
        held_pu = self.source_pu if self._source_was_set else None
        commands = source_commands(self.existing.head_sources, held_pu)
        return Step(self._profile(profile), p_kw.copy(), q_kvar.copy(), capacitors, commands)

    def _shapes_read_by_opendss(self) -> set[str]:
        """Return the names of the load shapes that a run does not replace with its own values."""
        own = self.existing.own_shapes.values()
        names = {shape.name for shapes in own for shape in shapes.by_mode.values()}
        settings = self.circuit.master.dispatch_settings if self.existing.dispatched else ()
        return names | {setting.partition("=")[2].strip('"').lower() for setting in settings}

    def _solve(self, acting: Acting = "all") -> SolutionMethod | None:
        """Solve the power flow, and return the method that converged, or None if it failed.

        The circuit's usual solution method is tried first, and then the later ones in METHODS.
        """
        usual, driven = self.opened.method, self._driven
        for method in METHODS[METHODS.index(usual) :]:
            if method != usual:
                self._engine.run([str(method)])
            settled = self._settled_controls(acting)
            if method != usual:
                self._engine.run([str(usual)])
            if settled:
                driven.controls = settled
                return method
            # Undo any tap changes, which followed the voltages of a failed solution.
            driven.restore(self.controls)
            if self._engine.unsettled:  # A control hunts, and would do so with any method.
                break
        return None

    def _settled_controls(self, acting: Acting) -> ControlState | None:
        """Solve, and return the state in which the controls come to rest, or None on failure."""
        dss = self._driven.dss
        if self._setpoint_solver and acting != "none":
            loads = self._driven.load_multipliers.tobytes()
            return self._setpoint_solver.solve_warm_started(loads, self.controls, acting == "all")
        if not self._engine.solve(frozen=acting != "all"):
            return None
        acted = dss.Solution.ControlIterations > 1
        return read_controls(dss, self.controls) if acted else self.controls

    def _written(self, positions: Positions | None) -> ControlState:
        """Return the circuit's taps and capacitors, or `positions`, with the study's own taps."""
        written = self.opened.controls
        return (positions.applied_to(written) if positions else written).with_positions(self._taps)

    @property
    def _taps(self) -> Mapping[str, int]:
        """The tap positions that the study states, by transformer."""
        if self.operation.regulators == "neutral":
            return {tap.transformer: 0 for tap in self.opened.controls.taps}
        return self.operation.taps

    def _settle(self, profile: Profile | None, positions: Positions | None) -> Readings:
        """Solve with no DER, keep the controls' final state as `start`, and return the readings.

        With no profile, this solves the snapshot, in which the loads, the producers and the storage
        are as the circuit defines them. The controls start from `positions`, or else as written.
        """
        self.start, master = self._written(positions), self.circuit.master
        held = {name.lower() for name in self._taps}
        held |= {tap.transformer for tap in self.start.taps if master.controls_off}
        commands = [*self._start_commands(self.start), *self._regulator_commands(held)]
        if profile is None:
            readings = self._snapshot_after(commands)
            if self._engine.unsettled in self.existing.dispatchers:
                self.hunts_in_snapshot = self._engine.unsettled
                stopped = [f"disable {quote(name)}" for name in self.existing.dispatchers]
                readings = self._snapshot_after([*commands, *stopped])
        else:
            self._rebuild([*commands, *self.existing.commands()], (), _NO_SITES)
            readings = self.step(profile, _NO_DEVICES, _NO_DEVICES)
        self._compiled_for = None
        if not readings.converged:
            where = f"in {self.circuit.source}"
            raise FeederError(failure_with_no_der(self.opened, self.at_setpoints, readings, where))
        self.start = self.controls
        return readings

    def _snapshot_after(self, commands: list[str]) -> Readings:
        self._driven.compile(commands, self.start)
        self._driven.dss.Solution.dblHour = self.circuit.master.clock_h
        return self._driven.read(self._solve())

    def run_commands(self, start: ControlState) -> list[str]:
        """Return the commands that make the compiled circuit ready for the first step of a run."""
        auto = self.operation.regulators == "auto"
        held = () if auto else {tap.transformer for tap in start.taps}
        regulators = self._regulator_commands(held)
        return [*self._start_commands(start), *self.existing.commands(), *regulators]

    def _start_commands(self, start: ControlState) -> list[str]:
        """Return the commands that set the solution method, the source and the starting state."""
        source = source_commands(self.existing.head_sources, self.operation.source_pu)
        return [str(self.opened.method), *source, *start.commands()]

    def _regulator_commands(self, held: Container[str]) -> list[str]:
        """Return the commands that set up the regulators.

        In the setpoint mode, every regulator gets a continuous tap. In any other mode, the controls
        of the transformers in `held` are disabled.
        """
        if self.at_setpoints:
            return continuous_tap_commands(self.opened.regulators, self.opened.method)
        taps = (tap for tap in self.start.taps if tap.transformer in held)
        return [f"disable {quote(f'regcontrol.{name}')}" for tap in taps for name in tap.controls]

    def _rebuild(self, commands: list[str], names: Sequence[str], sites: IntArray) -> None:
        """Compile the circuit for a time series, run `commands`, and add the devices."""
        self._driven.compile(
            [timed_mode(), *commands, *self.existing.stand_in_commands()], self.start
        )
        self._driven.drive(names, sites, "yearly", stand_ins=True)
        self.source_pu, self._source_was_set = self.own_source_pu, False
        if self._setpoint_solver:
            self._setpoint_solver.forget()
