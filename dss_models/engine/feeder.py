"""Keep a feeder open in OpenDSS, connect devices to it, and solve it one step at a time."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from dss_models.circuit import Circuit, script
from dss_models.engine.hunting import failure_with_no_der
from dss_models.engine.instance import METHODS, Engine
from dss_models.engine.multipliers import TIMED_MODE, LoadMultipliers
from dss_models.engine.opening import open_circuit
from dss_models.engine.setpoint import SetpointSolver, continuous_tap_commands
from dss_models.errors import FeederError
from dss_models.export import START_NAME, Wiring, shape_commands, single_step_banks
from dss_models.network.controls import ControlState, read_controls
from dss_models.network.elements import node_voltages, primitive_admittance
from dss_models.network.equivalent import Equivalent
from dss_models.network.model import Admittance, BoolArray, ComplexArray, FloatArray, IntArray
from dss_models.network.readings import OperatingPoint, Readings
from dss_models.syntax import quote

# A device counts as delivering its setpoint if it misses by less than this many times the power
# flow's tolerance. Otherwise the power flow's rounding would build up in the devices' states.
_DELIVERY_TOLERANCES = 100
# Admittances are cached for about this many recent states of the taps and capacitors. A dispatch
# revisits the same states, but continuous taps would make an unlimited cache grow at every step.
_KEPT_ADMITTANCES = 32

# Which of the circuit's own controls may act in a step. "regulators" applies only in the setpoint
# mode, and otherwise acts as "none".
Acting: TypeAlias = Literal["all", "regulators", "none"]
# A function that returns `Readings.further` from all node voltages and all conductor currents.
FurtherMeter: TypeAlias = Callable[[ComplexArray, ComplexArray], FloatArray]


@dataclass(frozen=True)
class Operation:
    """How the utility runs the feeder. All but the last field are the [feeder] keys so named."""

    regulators: Literal["auto", "setpoint", "locked", "neutral"] = "auto"
    taps: Mapping[str, int] = field(default_factory=dict)
    source_pu: float | None = None
    ratings: Mapping[str, float] = field(default_factory=dict)
    whole_buses: bool = False  # whether every bus is also a site, as a map needs


class Feeder:
    """A circuit that is compiled in its own OpenDSS engine.

    Call `settle` to fix the starting state of the taps and capacitors, `connect` to add devices and
    return to that state, and then `step` for each power flow. `snapshot` holds the readings at the
    circuit's own loads, with no devices.

    A *profile* is one step's per-unit value for each load, optionally followed by one for each of
    `existing.producers`, which are the circuit's own generators and PV systems.
    """

    start: ControlState  # the taps and capacitors with which every run starts
    controls: ControlState  # the present taps and capacitors
    volts: ComplexArray  # each node's voltage in the last step, with ground first
    _admittances: dict[ControlState, Admittance]
    _compiled_for: object  # the devices and starting state that the compiled circuit has
    _load_multipliers: ComplexArray
    _typical_pu: Any = 1.0
    _as_built: "Feeder | None" = None
    _further_meter: FurtherMeter | None = None

    def __init__(self, circuit: Circuit, operation: Operation | None = None) -> None:
        self.operation = operation or Operation()
        self._given_circuit, self._engine = circuit, Engine(circuit)
        try:
            self.opened = open_circuit(
                self._engine, self._source_commands(), self.operation.ratings
            )
            self.circuit, self.network = self.opened.circuit, self.opened.network
            if self.operation.whole_buses:
                self.network = self.network.with_whole_buses()
            self.existing = self.opened.existing
            self._dss.Vsources.Name = "source"
            self.source_pu = self.own_source_pu = float(self._dss.Vsources.pu)
            self._setpoint_solver: SetpointSolver | None = None
            if self.at_setpoints:
                self._setpoint_solver = SetpointSolver(
                    self._engine, self.opened.regulators, self.opened.method, self._node_volts
                )
            self.snapshot = self._settle(None)
            self._snapshot_phasors = self.volts, self._conductor_amps()
            self._replay_commands: list[str] = []
            if self._setpoint_solver:
                self._setpoint_solver.calibrate(self.start)
                self._replay_commands = single_step_banks(self._dss, self.start)
            self._engine.source = self.circuit.without_shape_data()
            self.connect((), np.zeros(0, dtype=np.int64))
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._engine.close()
        if self._as_built:
            self._as_built.close()

    @property
    def at_setpoints(self) -> bool:
        """Whether the feeder has regulators or switched capacitors, and is in `setpoint` mode."""
        written = self.opened.controls
        return self.operation.regulators == "setpoint" and bool(written.taps or written.capacitors)

    def as_built(self) -> "Feeder":
        """Return a copy of the feeder with real taps and dead bands, which closes with this one."""
        if self._as_built is None:
            self._as_built = Feeder(self._given_circuit, replace(self.operation, regulators="auto"))
        return self._as_built

    def equivalent(self) -> Equivalent:
        """Return the balanced equivalent, which exists only for a radial feeder."""
        return Equivalent(
            self.network, self.opened.elements, self.opened.volts, self.opened.controlled
        )

    def files(self, profiles: FloatArray, step_minutes: int) -> dict[str, bytes]:
        """Return the files, by name, from which plain OpenDSS can replay a run.

        They hold the circuit, its starting state and the output of its own producers. `profiles`
        has a row for each step.
        """
        outputs = profiles[:, len(self.network.loads.name) :]
        shapes = shape_commands(self.existing.producers, outputs, step_minutes)
        commands = [*self._run_commands(), *self._replay_commands, *shapes]
        return {**self.circuit.files(), START_NAME: script(commands)}

    def measure_further(self, meter: FurtherMeter | None) -> None:
        """Fill `Readings.further` with this meter, in the snapshot and in every later step."""
        self._further_meter = meter
        further = meter(*self._snapshot_phasors) if meter else np.zeros(0)
        self.snapshot = replace(self.snapshot, further=further)

    def settle(self, profile: FloatArray) -> None:
        """Make the starting state the taps and capacitors that `profile` leads to with no DER."""
        self._settle(profile)
        self._typical_pu = profile[: len(self.network.loads.name)]
        self.connect((), np.zeros(0, dtype=np.int64))

    def connect(self, names: Sequence[str], sites: IntArray) -> None:
        """Replace all devices with `names` at `sites`, and return to the starting state."""
        self.set_source_pu(self.own_source_pu)
        wanted = (tuple(names), sites.tolist(), self.start)
        if wanted != self._compiled_for or self.opened.stateful:
            self._rebuild([TIMED_MODE, *self._run_commands()], names, sites)
            self._compiled_for = wanted
            # OpenDSS builds its matrix from the first powers that it sees, which affects the
            # rounding of later solutions. Solving once at fixed loads makes runs repeatable.
            self._load_multipliers[:] = self._typical_pu * (1 + 1j)
            self._engine.solve(frozen=self.at_setpoints)
        self._engine.run([TIMED_MODE, *self._start_commands()])
        self._engine.forget_solution()
        if self._setpoint_solver:
            self._setpoint_solver.forget()
        self.controls, self._admittances = self.start, {}

    def set_source_pu(self, pu: float) -> None:
        """Hold the source at this voltage, until the next `connect`."""
        if pu != self.source_pu:
            self._engine.run([f"edit vsource.source pu={pu!r}"])
            self.source_pu = pu

    def switch(self, capacitors: BoolArray | None) -> None:
        """Put the switched capacitors into a state like `ControlState.closed`, if one is given."""
        if capacitors is not None and not np.array_equal(capacitors, self.controls.closed):
            self._restore(self.controls.with_closed(capacitors))

    def step(
        self, profile: FloatArray, p_kw: FloatArray, q_kvar: FloatArray, acting: Acting = "all"
    ) -> Readings:
        """Set the loads and the devices' injections, solve the power flow, and return readings."""
        self._push_profile(profile)
        self._setpoints_kva[:] = p_kw + 1j * q_kvar
        return self._read(self._solve(acting))

    def point(self, readings: Readings) -> OperatingPoint:
        """Return the operating point of the last step, given that step's `readings`."""
        site_kva = np.zeros(len(self.network.sites.name), dtype=complex)
        np.add.at(site_kva, self._sites, self._setpoints_kva)
        taps = self._setpoint_solver.taps if self._setpoint_solver else ()
        return OperatingPoint(
            readings, self.volts, self._admittance(), self._load_pu, site_kva, taps
        )

    @property
    def has_memory(self) -> bool:
        """Whether a step can depend on those before it, through the state of a control."""
        if self.at_setpoints:  # Each step is given its capacitors' starting state.
            return any(not name.startswith("capcontrol.") for name in self.opened.stateful)
        has_real_taps = self.operation.regulators == "auto" and self.start.taps
        return bool(has_real_taps or self.start.capacitors or self.opened.stateful)

    def trial_power_flow(
        self,
        profiles: FloatArray,
        p_kw: FloatArray,
        q_kvar: FloatArray,
        capacitors: BoolArray | None = None,
    ) -> list[OperatingPoint]:
        """Try a schedule: solve its steps, and then restore the taps and capacitors.

        The step is the first axis of each array. Each step's capacitors start from `capacitors` if
        that is given, and otherwise from where the step before left them.
        """
        before, points = self.controls, []
        for row, step in enumerate(zip(profiles, p_kw, q_kvar, strict=True)):
            self.switch(None if capacitors is None else capacitors[row])
            points.append(self.point(self.step(*step)))
        self._restore(before)
        return points

    @property
    def _dss(self) -> Any:
        return self._engine.circuit

    def _source_commands(self) -> list[str]:
        source_pu = self.operation.source_pu
        return [] if source_pu is None else [f"edit vsource.source pu={source_pu!r}"]

    def _solve(self, acting: Acting = "all") -> float | None:
        """Solve the power flow, and return the tolerance that it met, or None if it failed.

        The circuit's usual solution method is tried first, and then the later ones in METHODS.
        """
        usual = self.opened.method
        for method in METHODS[METHODS.index(usual) :]:
            if method != usual:
                self._engine.run([str(method)])
            settled = self._settled_controls(acting)
            if method != usual:
                self._engine.run([str(usual)])
            if settled:
                self.controls = settled
                return method.tolerance
            # Undo any tap changes, which followed the voltages of a failed solution.
            self._restore(self.controls)
            if self._engine.unsettled:  # A control hunts, and would do so with any method.
                break
        return None

    def _settled_controls(self, acting: Acting) -> ControlState | None:
        """Solve, and return the state in which the controls come to rest, or None on failure."""
        if self._setpoint_solver and acting != "none":
            loads = self._load_multipliers.tobytes()
            return self._setpoint_solver.solve_warm_started(loads, self.controls, acting == "all")
        if not self._engine.solve(frozen=acting != "all"):
            return None
        acted = self._dss.Solution.ControlIterations > 1
        return read_controls(self._dss, self.controls) if acted else self.controls

    def _settle(self, profile: FloatArray | None) -> Readings:
        """Solve with no DER, keep the controls' final state as `start`, and return the readings.

        With no profile, this solves the snapshot, in which the loads are at their nameplate and the
        producers are as the circuit defines them.
        """
        positions, written = self.operation.taps, self.opened.controls
        if self.operation.regulators == "neutral":
            positions = {tap.transformer: 0 for tap in written.taps}
        self.start = written.with_positions(positions)
        regulator_commands = self._regulator_commands({name.lower() for name in positions})
        no_sites = np.zeros(0, dtype=np.int64)
        if profile is None:
            self._rebuild([*self._start_commands(), *regulator_commands], (), no_sites)
            readings = self._read(self._solve())
        else:
            commands = [TIMED_MODE, *self._start_commands(), *self.existing.commands()]
            self._rebuild([*commands, *regulator_commands], (), no_sites)
            readings = self.step(profile, np.zeros(0), np.zeros(0))
        if not readings.converged:
            where = f"in {self.circuit.source}"
            raise FeederError(failure_with_no_der(self.opened, self.at_setpoints, readings, where))
        self.start = self.controls
        return readings

    def _run_commands(self) -> list[str]:
        """Return the commands that make the compiled circuit ready for the first step of a run."""
        auto = self.operation.regulators == "auto"
        held = () if auto else {tap.transformer for tap in self.start.taps}
        return [*self._start_commands(), *self.existing.commands(), *self._regulator_commands(held)]

    def _start_commands(self) -> list[str]:
        """Return the commands that set the solution method, the source and the starting state."""
        return [str(self.opened.method), *self._source_commands(), *self.start.commands()]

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
        """Compile the circuit again, run `commands`, and add a Generator for each device."""
        self._engine.compile()
        if self._setpoint_solver:
            self._setpoint_solver.forget()
        self._engine.run(commands)
        self._engine.run(
            Wiring.at(self.network, site).generator(name)
            for name, site in zip(names, sites, strict=True)
        )
        self.controls, self._sites = self.start, sites
        self._compiled_for = None
        loads = self.network.loads
        elements = [
            *(f"load.{name}" for name in loads.name),
            *(f"generator.{name}" for name in names),
        ]
        kva = np.concatenate([loads.kw + 1j * loads.kvar, np.full(len(names), 1 + 1j)])
        self._multipliers = LoadMultipliers(self._engine, elements, kva)
        self._load_multipliers, self._setpoints_kva = np.split(
            self._multipliers.values, [len(loads.name)]
        )
        self._first_device_element = self._dss.NumCktElements - len(names)
        self._node_order: IntArray | None = None

    def restore(self, state: ControlState) -> None:
        """Put the taps and capacitors into `state`, unless they are in it already."""
        if state != self.controls:
            self._restore(state)

    def _restore(self, state: ControlState) -> None:
        if state.taps or state.capacitors:
            self._engine.run(state.commands())
        self.controls = state

    def _push_profile(self, profile: FloatArray) -> None:
        """Set the loads in OpenDSS, and the circuit's own producers if the profile has them."""
        existing, loads = self.existing, len(self._load_multipliers)
        self._load_pu = profile[:loads]
        self._load_multipliers[:] = self._load_pu * (1 + 1j)
        if len(profile) == loads:
            return
        generator_pu, solar_pu = np.split(profile[loads:], [len(existing.generators)])
        generator, system = self._dss.Generators, self._dss.PVSystems
        for index, output in enumerate(generator_pu):
            generator.idx = existing.generator_index[index]
            generator.kW = output * existing.generator_kw[index]
            generator.kvar = output * existing.generator_kvar[index]
        for name, output in zip(existing.solar, solar_pu, strict=False):
            system.Name = name
            system.Irradiance = output

    def _read(self, tolerance: float | None) -> Readings:
        """Return the last power flow's readings. `tolerance` is None if that power flow failed."""
        dss, voltmeters, ammeters = self._dss, self.network.voltmeters, self.network.ammeters
        # Multiplying by `one_or_nan` turns the readings of a failed power flow into NaN.
        one_or_nan, unsettled = np.nan if tolerance is None else 1.0, self._engine.unsettled
        self.volts = self._node_volts() * one_or_nan
        voltage = np.abs(self.volts[voltmeters.plus] - self.volts[voltmeters.minus])
        conductor_amps = self._conductor_amps()
        amps = np.abs(conductor_amps[ammeters.conductor.T]) * one_or_nan
        loading = amps / ammeters.rating_a.T
        worst = loading.argmax(axis=0), np.arange(loading.shape[1])
        source_kw, source_kvar = -dss.TotalPower * one_or_nan
        # What OpenDSS calls the losses of a load or a generator is the power into its terminals.
        injected = dss.AllElementLosses.view(complex) * -one_or_nan
        delivered = self._delivered_kva(injected[self._first_device_element :], tolerance)
        return Readings(
            converged=np.array(tolerance is not None),
            unsettled=np.array(self.opened.control_names.index(unsettled) if unsettled else -1),
            voltage_pu=voltage / voltmeters.base_v,
            current_a=amps[worst],
            loading_percent=100 * loading[worst],
            further=self._read_further(conductor_amps),
            source_kw=source_kw,
            source_kvar=source_kvar,
            losses_kw=dss.Losses[0] / 1e3 * one_or_nan,
            device_kw=delivered.real,
            device_kvar=delivered.imag,
            load_kva=injected[self.opened.load_element],
            existing_kw=injected[self.opened.producer_element].real.sum(),
            taps=self.controls.positions,
            tap_ratio=self.controls.ratios,
            capacitors=self.controls.closed,
        )

    def _read_further(self, conductor_amps: ComplexArray) -> FloatArray:
        if self._further_meter is None:
            return np.zeros(0)
        one_or_nan = np.nan if np.isnan(self.volts).any() else 1.0
        with np.errstate(invalid="ignore"):  # A step that diverged has NaN for every voltage.
            return self._further_meter(self.volts, conductor_amps) * one_or_nan

    def _conductor_amps(self) -> ComplexArray:
        return self._dss.PDElements.AllCurrents.view(complex)

    def _delivered_kva(self, measured: ComplexArray, tolerance: float | None) -> ComplexArray:
        """Return each device's measured power, or its setpoint if they differ only by rounding.

        The setpoints are also returned if the power flow failed.
        """
        asked = self._setpoints_kva.copy()
        if tolerance is None:
            return asked
        allowed_error = max(_DELIVERY_TOLERANCES * tolerance, 1e-5)
        delivered = np.abs(measured - asked) <= allowed_error * (1 + np.abs(asked))
        return np.where(delivered, asked, measured)

    def _node_volts(self) -> ComplexArray:
        return node_voltages(self._dss)[self._node_indices()]

    def _node_indices(self) -> IntArray:
        """Return OpenDSS's present index for ground and for each of `network.nodes`.

        OpenDSS may renumber its nodes whenever the circuit is rebuilt.
        """
        if self._node_order is None:
            now = {name.lower(): index for index, name in enumerate(self._dss.YNodeOrder, 1)}
            self._node_order = np.array([0, *(now.get(name, 0) for name in self.network.nodes)])
        return self._node_order

    def _admittance(self) -> Admittance:
        """Return the admittances for the present taps and capacitors.

        The entries of those elements come first, and are read again from OpenDSS. The others are as
        they were when the circuit was opened.
        """
        if self.controls not in self._admittances:
            now = [primitive_admittance(self._dss, name).ravel() for name in self.opened.controlled]
            rest = self.opened.admittance.siemens[sum(entries.size for entries in now) :]
            self._admittances = dict(list(self._admittances.items())[-_KEPT_ADMITTANCES:])
            self._admittances[self.controls] = replace(
                self.opened.admittance, siemens=np.concatenate([*now, rest])
            )
        return self._admittances[self.controls]
