"""A feeder held open in OpenDSS, and stepped through time."""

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

# A device that misses its setpoint by less than so many power-flow tolerances has delivered it.
_DELIVERY_TOLERANCES = 100
_KEPT_ADMITTANCES = 32  # one for each state of the taps and capacitors that was lately seen

# Which of the circuit's own controls may act. Only regulators at their set points can act alone.
Acting: TypeAlias = Literal["all", "regulators", "none"]
# Returns `Readings.further`, from every node's voltage and every conductor's current.
FurtherMeter: TypeAlias = Callable[[ComplexArray, ComplexArray], FloatArray]


@dataclass(frozen=True)
class Operation:
    """How the utility runs the feeder."""

    regulators: Literal["auto", "setpoint", "locked", "neutral"] = "auto"
    taps: Mapping[str, int] = field(default_factory=dict)
    source_pu: float | None = None
    ratings: Mapping[str, float] = field(default_factory=dict)
    whole_buses: bool = False  # every bus is also a site, for a map


class Feeder:
    """`settle` fixes the starting state, to which each `connect` returns.

    A profile is one per-unit value for each load and then, optionally, for each of
    `existing.producers`.
    """

    start: ControlState
    controls: ControlState  # as they stand
    volts: ComplexArray  # of the last step: one a node, ground first
    _admittances: dict[ControlState, Admittance]
    _wired: object  # the devices and starting state of the circuit as it is compiled
    _load_multipliers: ComplexArray
    _typical_pu: Any = 1.0
    _as_built: "Feeder | None" = None
    _further: FurtherMeter | None = None

    def __init__(self, circuit: Circuit, operation: Operation | None = None) -> None:
        self.operation = operation or Operation()
        self._given, self._engine = circuit, Engine(circuit)
        try:
            self.opened = open_circuit(self._engine, self._settings(), self.operation.ratings)
            self.circuit, self.network = self.opened.circuit, self.opened.network
            if self.operation.whole_buses:
                self.network = self.network.with_whole_buses()
            self.existing = self.opened.existing
            self._dss.Vsources.Name = "source"
            self.source_pu = self.own_source_pu = float(self._dss.Vsources.pu)
            self._regulating: SetpointSolver | None = None
            if self.at_setpoints:
                self._regulating = SetpointSolver(
                    self._engine, self.opened.regulators, self.opened.method, self._node_volts
                )
            self.snapshot = self._settle(None)
            self._snapshot_phasors = self.volts, self._conductor_amps()
            self._replay_commands: list[str] = []
            if self._regulating:
                self._regulating.calibrate(self.start)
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
        """Whether it has controls, and runs them in the `setpoint` mode."""
        written = self.opened.controls
        return self.operation.regulators == "setpoint" and bool(written.taps or written.capacitors)

    def as_built(self) -> "Feeder":
        """The same feeder with its real taps and dead bands. It is closed with this one."""
        if self._as_built is None:
            self._as_built = Feeder(self._given, replace(self.operation, regulators="auto"))
        return self._as_built

    def equivalent(self) -> Equivalent:
        """The balanced equivalent. A meshed feeder has none."""
        return Equivalent(
            self.network, self.opened.elements, self.opened.volts, self.opened.controlled
        )

    def files(self, profiles: FloatArray, step_minutes: int) -> dict[str, bytes]:
        """The circuit, its starting state and its own producers' output, for a replay."""
        outputs = profiles[:, len(self.network.loads.name) :]
        shapes = shape_commands(self.existing.producers, outputs, step_minutes)
        commands = [*self._preparation(), *self._replay_commands, *shapes]
        return {**self.circuit.files(), START_NAME: script(commands)}

    def measure_further(self, meter: FurtherMeter | None) -> None:
        """Fill `Readings.further` with this meter, in the snapshot and in every later step."""
        self._further = meter
        further = meter(*self._snapshot_phasors) if meter else np.zeros(0)
        self.snapshot = replace(self.snapshot, further=further)

    def settle(self, profile: FloatArray) -> None:
        """Start every run from the taps and capacitors that this profile leads to, with no DER."""
        self._settle(profile)
        self._typical_pu = profile[: len(self.network.loads.name)]
        self.connect((), np.zeros(0, dtype=np.int64))

    def connect(self, names: Sequence[str], sites: IntArray) -> None:
        """Replace all devices with these, and return to the starting state."""
        self.set_source_pu(self.own_source_pu)
        wired = (tuple(names), sites.tolist(), self.start)
        if wired != self._wired or self.opened.stateful:
            self._rebuild([TIMED_MODE, *self._preparation()], names, sites)
            self._wired = wired
            # What OpenDSS first sees of loads and devices stays in its matrix, and in its rounding.
            self._load_multipliers[:] = self._typical_pu * (1 + 1j)
            self._engine.solve(frozen=self.at_setpoints)
        self._engine.run([TIMED_MODE, *self._starting()])
        self._engine.forget_solution()
        if self._regulating:
            self._regulating.forget()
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
        """Push loads and setpoints, solve, and read back."""
        self._push_profile(profile)
        self._setpoints_kva[:] = p_kw + 1j * q_kvar
        return self._read(self._solve(acting))

    def point(self, readings: Readings) -> OperatingPoint:
        """Of the last step, whose readings these are."""
        site_kva = np.zeros(len(self.network.sites.name), dtype=complex)
        np.add.at(site_kva, self._sites, self._setpoints_kva)
        taps = self._regulating.taps if self._regulating else ()
        return OperatingPoint(
            readings, self.volts, self._admittance(), self._load_pu, site_kva, taps
        )

    @property
    def has_memory(self) -> bool:
        """Whether a step can depend on those before it, through the state of a control."""
        if self.at_setpoints:  # each step gives the capacitors their starting state
            return any(not name.startswith("capcontrol.") for name in self.opened.stateful)
        tapping = self.operation.regulators == "auto" and self.start.taps
        return bool(tapping or self.start.capacitors or self.opened.stateful)

    def trial_power_flow(
        self,
        profiles: FloatArray,
        p_kw: FloatArray,
        q_kvar: FloatArray,
        capacitors: BoolArray | None = None,
    ) -> list[OperatingPoint]:
        """Run steps, the first axis of each array, and leave the feeder as it was.

        Each step's capacitors start from `capacitors`, or else from where they were left.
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

    def _settings(self) -> list[str]:
        source_pu = self.operation.source_pu
        return [] if source_pu is None else [f"edit vsource.source pu={source_pu!r}"]

    def _solve(self, acting: Acting = "all") -> float | None:
        """The tolerance that the power flow met, by the circuit's own method or a later one."""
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
            self._restore(self.controls)  # taps chased a voltage that meant nothing
            if self._engine.unsettled:  # another method would find the same voltages
                break
        return None

    def _settled_controls(self, acting: Acting) -> ControlState | None:
        """Solve, and return the state in which the controls come to rest, if they do."""
        if self._regulating and acting != "none":
            loads = self._load_multipliers.tobytes()
            return self._regulating.solve_warm_started(loads, self.controls, acting == "all")
        if not self._engine.solve(frozen=acting != "all"):
            return None
        acted = self._dss.Solution.ControlIterations > 1
        return read_controls(self._dss, self.controls) if acted else self.controls

    def _settle(self, profile: FloatArray | None) -> Readings:
        """With no profile, the snapshot: loads at their nameplate, and producers as written."""
        positions, written = self.operation.taps, self.opened.controls
        if self.operation.regulators == "neutral":
            positions = {tap.transformer: 0 for tap in written.taps}
        self.start = written.with_positions(positions)
        given = self._regulation({name.lower() for name in positions})
        none = np.zeros(0, dtype=np.int64)
        if profile is None:
            self._rebuild([*self._starting(), *given], (), none)
            readings = self._read(self._solve())
        else:
            self._rebuild(
                [TIMED_MODE, *self._starting(), *self.existing.commands(), *given], (), none
            )
            readings = self.step(profile, np.zeros(0), np.zeros(0))
        if not readings.converged:
            where = f"in {self.circuit.source}"
            raise FeederError(failure_with_no_der(self.opened, self.at_setpoints, readings, where))
        self.start = self.controls
        return readings

    def _preparation(self) -> list[str]:
        """What makes the compiled circuit ready for the first step of a run."""
        auto = self.operation.regulators == "auto"
        held = () if auto else {tap.transformer for tap in self.start.taps}
        return [*self._starting(), *self.existing.commands(), *self._regulation(held)]

    def _starting(self) -> list[str]:
        return [str(self.opened.method), *self._settings(), *self.start.commands()]

    def _regulation(self, held: Container[str]) -> list[str]:
        """What makes every regulator keep its set point, or else holds these transformers' taps."""
        if self.at_setpoints:
            return continuous_tap_commands(self.opened.regulators, self.opened.method)
        taps = (tap for tap in self.start.taps if tap.transformer in held)
        return [f"disable {quote(f'regcontrol.{name}')}" for tap in taps for name in tap.controls]

    def _rebuild(self, commands: list[str], names: Sequence[str], sites: IntArray) -> None:
        self._engine.compile()
        if self._regulating:
            self._regulating.forget()
        self._engine.run(commands)
        self._engine.run(
            Wiring.at(self.network, site).generator(name)
            for name, site in zip(names, sites, strict=True)
        )
        self.controls, self._sites = self.start, sites
        self._wired = None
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
        self._first_element = self._dss.NumCktElements - len(names)
        self._node_order: IntArray | None = None

    def restore(self, state: ControlState) -> None:
        if state != self.controls:
            self._restore(state)

    def _restore(self, state: ControlState) -> None:
        if state.taps or state.capacitors:
            self._engine.run(state.commands())
        self.controls = state

    def _push_profile(self, profile: FloatArray) -> None:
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
        dss, voltmeters, ammeters = self._dss, self.network.voltmeters, self.network.ammeters
        valid, unsettled = np.nan if tolerance is None else 1.0, self._engine.unsettled
        self.volts = self._node_volts() * valid
        voltage = np.abs(self.volts[voltmeters.plus] - self.volts[voltmeters.minus])
        conductor_amps = self._conductor_amps()
        amps = np.abs(conductor_amps[ammeters.conductor.T]) * valid
        loading = amps / ammeters.rating_a.T
        worst = loading.argmax(axis=0), np.arange(loading.shape[1])
        source_kw, source_kvar = -dss.TotalPower * valid
        # What OpenDSS calls the losses of a load or a generator is the power into its terminals.
        injected = dss.AllElementLosses.view(complex) * -valid
        delivered = self._delivered_kva(injected[self._first_element :], tolerance)
        return Readings(
            converged=np.array(tolerance is not None),
            unsettled=np.array(self.opened.control_names.index(unsettled) if unsettled else -1),
            voltage_pu=voltage / voltmeters.base_v,
            current_a=amps[worst],
            loading_percent=100 * loading[worst],
            further=self._read_further(conductor_amps),
            source_kw=source_kw,
            source_kvar=source_kvar,
            losses_kw=dss.Losses[0] / 1e3 * valid,
            device_kw=delivered.real,
            device_kvar=delivered.imag,
            load_kva=injected[self.opened.load_element],
            existing_kw=injected[self.opened.producer_element].real.sum(),
            taps=self.controls.positions,
            tap_ratio=self.controls.ratios,
            capacitors=self.controls.closed,
        )

    def _read_further(self, conductor_amps: ComplexArray) -> FloatArray:
        if self._further is None:
            return np.zeros(0)
        valid = np.nan if np.isnan(self.volts).any() else 1.0
        with np.errstate(invalid="ignore"):  # A step that diverged has NaN for every voltage.
            return self._further(self.volts, conductor_amps) * valid

    def _conductor_amps(self) -> ComplexArray:
        return self._dss.PDElements.AllCurrents.view(complex)

    def _delivered_kva(self, read: ComplexArray, tolerance: float | None) -> ComplexArray:
        asked = self._setpoints_kva.copy()
        if tolerance is None:
            return asked
        slack = max(_DELIVERY_TOLERANCES * tolerance, 1e-5)
        return np.where(np.abs(read - asked) <= slack * (1 + np.abs(asked)), asked, read)

    def _node_volts(self) -> ComplexArray:
        return node_voltages(self._dss)[self._surveyed_order()]

    def _surveyed_order(self) -> IntArray:
        """Where each surveyed node is now, since OpenDSS may renumber nodes on any rebuild."""
        if self._node_order is None:
            now = {name.lower(): index for index, name in enumerate(self._dss.YNodeOrder, 1)}
            self._node_order = np.array([0, *(now.get(name, 0) for name in self.network.nodes)])
        return self._node_order

    def _admittance(self) -> Admittance:
        """The surveyed entries. Those of taps and capacitors come first, and are read anew."""
        if self.controls not in self._admittances:
            now = [primitive_admittance(self._dss, name).ravel() for name in self.opened.controlled]
            rest = self.opened.admittance.siemens[sum(entries.size for entries in now) :]
            self._admittances = dict(list(self._admittances.items())[-_KEPT_ADMITTANCES:])
            self._admittances[self.controls] = replace(
                self.opened.admittance, siemens=np.concatenate([*now, rest])
            )
        return self._admittances[self.controls]
