"""A feeder held open in OpenDSS, and stepped through time."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from dss_models.circuit import Circuit, script
from dss_models.controls import ControlState, read_controls
from dss_models.elements import (
    node_voltages,
    own_admittance,
)
from dss_models.engine import METHODS, Engine
from dss_models.equivalent import Equivalent
from dss_models.errors import FeederError
from dss_models.export import START_NAME, Wiring, shape_commands
from dss_models.network import Admittance, ComplexArray, FloatArray, IntArray
from dss_models.opening import open_circuit
from dss_models.readings import OperatingPoint, Readings
from dss_models.syntax import quote

# A device that misses its setpoint by less than so many power-flow tolerances has delivered it.
_DELIVERY_TOLERANCES = 100


@dataclass(frozen=True)
class Operation:
    """How the utility runs the feeder."""

    regulators: Literal["auto", "locked", "neutral"] = "auto"
    taps: Mapping[str, int] = field(default_factory=dict)
    source_pu: float | None = None
    ratings: Mapping[str, float] = field(default_factory=dict)


class Feeder:
    """`settle` fixes the starting state, to which each `connect` returns.

    A profile is one per-unit value for each load and then, optionally, for each of
    `existing.producers`.
    """

    start: ControlState
    controls: ControlState  # as they stand

    def __init__(self, circuit: Circuit, operation: Operation | None = None) -> None:
        self.operation = operation or Operation()
        self._engine = Engine(circuit)
        try:
            self.opened = open_circuit(self._engine, self._settings(), self.operation.ratings)
            self.circuit, self.network = self.opened.circuit, self.opened.network
            self.existing = self.opened.existing
            nameplate = np.ones(len(self.network.loads.name))
            self.snapshot = self._settle(nameplate, existing=[])  # with its producers as written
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

    def equivalent(self) -> Equivalent:
        """The balanced equivalent. A meshed feeder has none."""
        return Equivalent(
            self.network, self.opened.wired, self.opened.volts, self.opened.controlled
        )

    def files(self, profiles: FloatArray, step_minutes: int) -> dict[str, bytes]:
        """The circuit, its starting state and its own producers' output, for a replay."""
        outputs = profiles[:, len(self.network.loads.name) :]
        shapes = shape_commands(self.existing.producers, outputs, step_minutes)
        return {**self.circuit.files(), START_NAME: script([*self._preparation(), *shapes])}

    def settle(self, profile: FloatArray) -> None:
        """Start every run from the taps and capacitors that this profile leads to, with no DER."""
        self._settle(profile, self.existing.commands())
        self.connect((), np.zeros(0, dtype=np.int64))

    def connect(self, names: Sequence[str], sites: IntArray) -> None:
        """Replace all devices with these, and return to the starting state."""
        self._rebuild(self._preparation(), names, sites)

    def step(self, profile: FloatArray, p_kw: FloatArray, q_kvar: FloatArray) -> Readings:
        """Push loads and setpoints, solve with the feeder's own controls live, and read back."""
        self._push_profile(profile)
        self._push_setpoints(p_kw + 1j * q_kvar)
        return self._read(self._solve())

    def rehearse(
        self, profiles: FloatArray, p_kw: FloatArray, q_kvar: FloatArray
    ) -> list[OperatingPoint]:
        """Run steps, the first axis of each array, and leave the feeder as it was."""
        before, points = self.controls, []
        for profile, p, q in zip(profiles, p_kw, q_kvar, strict=True):
            readings = self.step(profile, p, q)
            site_kva = np.zeros(len(self.network.sites.name), dtype=complex)
            np.add.at(site_kva, self._sites, p + 1j * q)
            points.append(
                OperatingPoint(readings, self._volts, self._admittance(), self._load_pu, site_kva)
            )
        self._restore(before)
        return points

    @property
    def _dss(self) -> Any:
        return self._engine.circuit

    def _settings(self) -> list[str]:
        source_pu = self.operation.source_pu
        return [] if source_pu is None else [f"edit vsource.source pu={source_pu!r}"]

    def _solve(self) -> float | None:
        """The tolerance that the power flow met, by the circuit's own method or a later one."""
        usual = self.opened.method
        for method in METHODS[METHODS.index(usual) :]:
            if method != usual:
                self._engine.run([str(method)])
            converged = self._engine.solve()
            if method != usual:
                self._engine.run([str(usual)])
            if converged:
                self.controls = read_controls(self._dss, self.controls)
                return method.tolerance
            self._restore(self.controls)  # taps chased a voltage that meant nothing
        return None

    def _settle(self, profile: FloatArray, existing: list[str]) -> Readings:
        positions, written = self.operation.taps, self.opened.controls
        if self.operation.regulators == "neutral":
            positions = {tap.transformer: 0 for tap in written.taps}
        self.start = written.with_positions(positions)
        given = self._holding({name.lower() for name in positions})
        self._rebuild([*self._starting(), *existing, *given], (), np.zeros(0, dtype=np.int64))
        readings = self.step(profile, np.zeros(0), np.zeros(0))
        if not readings.converged:
            raise FeederError(
                f"With no new DER, {self.circuit.source} does not converge, or its controls never "
                'settle. Check the load, or set feeder.regulators = "locked" with feeder.taps.'
            )
        self.start = self.controls
        return readings

    def _preparation(self) -> list[str]:
        """What makes the compiled circuit ready for the first step of a run."""
        auto = self.operation.regulators == "auto"
        held = () if auto else {tap.transformer for tap in self.start.taps}
        return [*self._starting(), *self.existing.commands(), *self._holding(held)]

    def _starting(self) -> list[str]:
        return [str(self.opened.method), *self._settings(), *self.start.commands()]

    def _holding(self, transformers: Container[str]) -> list[str]:
        taps = (tap for tap in self.start.taps if tap.transformer in transformers)
        return [f"disable {quote(f'regcontrol.{name}')}" for tap in taps for name in tap.controls]

    def _rebuild(self, commands: list[str], names: Sequence[str], sites: IntArray) -> None:
        self._engine.compile()
        self._engine.run(commands)
        self._engine.run(
            Wiring.at(self.network, site).generator(name)
            for name, site in zip(names, sites, strict=True)
        )
        self.controls, self._sites = self.start, sites
        self._load_pu = np.full(len(self.network.loads.name), np.nan)
        self._setpoints_kva = np.full(len(names), np.nan, dtype=complex)
        self._first_generator = self._dss.Generators.Count - len(names) + 1
        self._first_element = self._dss.NumCktElements - len(names)
        self._node_order: IntArray | None = None

    def _restore(self, state: ControlState) -> None:
        if state.taps or state.capacitors:
            self._engine.run(state.commands())
        self.controls = state

    def _push_profile(self, profile: FloatArray) -> None:
        nameplate, load, existing = self.network.loads, self._dss.Loads, self.existing
        load_pu, generator_pu, solar_pu = np.split(
            profile, np.cumsum([len(nameplate.name), len(existing.generators)])
        )
        kw, kvar = (load_pu * nameplate.kw).tolist(), (load_pu * nameplate.kvar).tolist()
        for index in np.flatnonzero(load_pu != self._load_pu).tolist():
            load.idx = self.opened.load_index[index]
            load.kW = kw[index]
            load.kvar = kvar[index]
        self._load_pu = load_pu
        generator, system = self._dss.Generators, self._dss.PVSystems
        for index, output in enumerate(generator_pu):
            generator.idx = existing.generator_index[index]
            generator.kW = output * existing.generator_kw[index]
            generator.kvar = output * existing.generator_kvar[index]
        for name, output in zip(existing.solar, solar_pu, strict=False):
            system.Name = name
            system.Irradiance = output

    def _push_setpoints(self, kva: ComplexArray) -> None:
        generator, values = self._dss.Generators, kva.tolist()
        for index in np.flatnonzero(kva != self._setpoints_kva).tolist():
            generator.idx = self._first_generator + index
            generator.kW = values[index].real  # this setter moves kvar too, so it goes first
            generator.kvar = values[index].imag
        self._setpoints_kva = kva

    def _read(self, tolerance: float | None) -> Readings:
        converged = tolerance is not None
        voltmeters, ammeters = self.network.voltmeters, self.network.ammeters
        valid = 1.0 if converged else np.nan
        self._volts = node_voltages(self._dss)[self._surveyed_order()] * valid
        voltage = np.abs(self._volts[voltmeters.plus] - self._volts[voltmeters.minus])
        amps = np.abs(self._dss.PDElements.AllCurrents.view(complex)[ammeters.conductor]) * valid
        loading = 100 * amps / ammeters.rating_a
        worst = (np.arange(len(amps)), loading.argmax(axis=1))
        source_kw, source_kvar = -self._dss.TotalPower * valid
        # What OpenDSS calls the losses of a load or a generator is the power into its terminals.
        injected = -self._dss.AllElementLosses.view(complex) * valid
        delivered = self._delivered_kva(injected[self._first_element :], tolerance)
        return Readings(
            converged=np.array(converged),
            voltage_pu=voltage / voltmeters.base_v,
            current_a=amps[worst],
            loading_percent=loading[worst],
            source_kw=source_kw,
            source_kvar=source_kvar,
            losses_kw=self._dss.Losses[0] / 1e3 * valid,
            device_kw=delivered.real,
            device_kvar=delivered.imag,
            load_kva=injected[self.opened.load_element],
            existing_kw=injected[self.opened.producer_element].real.sum(),
            taps=np.array([tap.position for tap in self.controls.taps], dtype=np.int64),
        )

    def _delivered_kva(self, read: ComplexArray, tolerance: float | None) -> ComplexArray:
        asked = self._setpoints_kva
        if tolerance is None:
            return asked
        slack = max(_DELIVERY_TOLERANCES * tolerance, 1e-5)
        return np.where(np.isclose(read, asked, slack, slack), asked, read)

    def _surveyed_order(self) -> IntArray:
        """Where each surveyed node is now, since OpenDSS may renumber nodes on any rebuild."""
        if self._node_order is None:
            now = {name.lower(): index for index, name in enumerate(self._dss.YNodeOrder, 1)}
            self._node_order = np.array([0, *(now.get(name, 0) for name in self.network.nodes)])
        return self._node_order

    def _admittance(self) -> Admittance:
        """The surveyed entries. Those of taps and capacitors come first, and are read anew."""
        now = [own_admittance(self._dss, name).ravel() for name in self.opened.controlled]
        rest = self.opened.admittance.siemens[sum(entries.size for entries in now) :]
        return replace(self.opened.admittance, siemens=np.concatenate([*now, rest]))
