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
from dss_models.engine import Engine
from dss_models.errors import FeederError
from dss_models.export import START_NAME, Wiring, shape_commands
from dss_models.network import Admittance, ComplexArray, FloatArray, IntArray
from dss_models.opening import open_circuit
from dss_models.readings import OperatingPoint, Readings
from dss_models.syntax import quote

# Tight enough that a replay from another first guess takes the same tap decisions.
SOLUTION_SETTINGS = "set maxiterations=200 maxcontroliter=200 tolerance=1e-8 controlmode=static"
# A device within this share of its setpoint differs from it by the power flow's tolerance alone.
_DELIVERY_TOLERANCE = 1e-5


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

    def __init__(self, circuit: Circuit, operation: Operation | None = None) -> None:
        self.operation = operation or Operation()
        self._engine = Engine(circuit)
        try:
            self.opened = open_circuit(self._engine, self._settings(), self.operation.ratings)
            self.circuit, self.network = self.opened.circuit, self.opened.network
            self.existing = self.opened.existing
            self._as_written = True
            self.settle(nameplate := np.ones(len(self.network.loads.name)))
            self.snapshot = self.step(nameplate, np.zeros(0), np.zeros(0))
            self._as_written = False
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

    def files(self, profiles: FloatArray, step_minutes: int) -> dict[str, bytes]:
        """The circuit, its starting state and its own producers' output, for a replay."""
        outputs = profiles[:, len(self.network.loads.name) :]
        shapes = shape_commands(self.existing.producers, outputs, step_minutes)
        return {**self.circuit.files(), START_NAME: script([*self._preparation(), *shapes])}

    def settle(self, profile: FloatArray) -> None:
        """Start every run from the taps and capacitors that this profile leads to, with no DER."""
        positions, written = self.operation.taps, self.opened.controls
        if self.operation.regulators == "neutral":
            positions = {tap.transformer: 0 for tap in written.taps}
        self.start = written.with_positions(positions)
        self._rebuild(self._preparation(held={name.lower() for name in positions}))
        self._push_profile(profile)
        if not self._engine.solve():
            raise FeederError(
                f"The regulators and capacitors of {self.circuit.source} never settle with no new "
                'DER. Widen their bands, or set feeder.regulators = "locked" with feeder.taps.'
            )
        self.start = read_controls(self._dss, self.start)
        self.connect((), np.zeros(0, dtype=np.int64))

    def connect(self, names: Sequence[str], sites: IntArray) -> None:
        """Replace all devices with these, and return to the starting state."""
        devices = [
            Wiring.at(self.network, s).generator(n) for n, s in zip(names, sites, strict=True)
        ]
        self._rebuild([*self._preparation(), *devices])
        self.controls = self.start
        self._sites = sites
        self._setpoints_kva = np.full(len(names), np.nan, dtype=complex)
        self._first_generator = self._dss.Generators.Count - len(names) + 1
        self._first_element = self._dss.NumCktElements - len(names)

    def step(self, profile: FloatArray, p_kw: FloatArray, q_kvar: FloatArray) -> Readings:
        """Push loads and setpoints, solve with the feeder's own controls live, and read back."""
        self._push_profile(profile)
        self._push_setpoints(p_kw + 1j * q_kvar)
        converged = self._engine.solve()
        if converged:
            self.controls = read_controls(self._dss, self.controls)
        else:  # taps chased a voltage that meant nothing
            self._restore(self.controls)
        return self._read(converged)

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
        commands = [SOLUTION_SETTINGS]
        if self.operation.source_pu is not None:
            commands.append(f"edit vsource.source pu={self.operation.source_pu!r}")
        return commands

    def _preparation(self, held: Container[str] | None = None) -> list[str]:
        """What makes the compiled circuit ready for a first step, with these regulators held."""
        if held is None:
            auto = self.operation.regulators == "auto"
            held = () if auto else {tap.transformer for tap in self.start.taps}
        return [
            *self._settings(),
            *([] if self._as_written else self.existing.commands()),
            *self.start.commands(),
            *(
                f"disable {quote(f'regcontrol.{control}')}"
                for tap in self.start.taps
                if tap.transformer in held
                for control in tap.controls
            ),
        ]

    def _rebuild(self, commands: list[str]) -> None:
        self._engine.compile()
        self._engine.run(commands)
        self._load_pu = np.full(len(self.network.loads.name), np.nan)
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
            if np.isfinite(existing.generator_kvar[index]):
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

    def _read(self, converged: bool) -> Readings:
        voltmeters, ammeters = self.network.voltmeters, self.network.ammeters
        valid = 1.0 if converged else np.nan
        self._volts = node_voltages(self._dss)[self._surveyed_order()] * valid
        voltage = np.abs(self._volts[voltmeters.plus] - self._volts[voltmeters.minus])
        amps = np.abs(self._dss.PDElements.AllCurrents.view(complex)[ammeters.conductor]) * valid
        loading = 100 * amps / ammeters.rating_a
        worst = (np.arange(len(amps)), loading.argmax(axis=1))
        source_kw, source_kvar = -self._dss.TotalPower * valid
        delivered = self._delivered_kva() if converged else self._setpoints_kva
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
            taps=np.array([tap.position for tap in self.controls.taps], dtype=np.int64),
        )

    def _delivered_kva(self) -> ComplexArray:
        asked = self._setpoints_kva
        # What OpenDSS calls a generator's losses is the power into its terminals.
        read = -self._dss.AllElementLosses.view(complex)[self._first_element :]
        return np.where(np.isclose(read, asked, _DELIVERY_TOLERANCE, 1e-6), asked, read)

    def _surveyed_order(self) -> IntArray:
        """Where each surveyed node is now, since OpenDSS may renumber nodes on any rebuild."""
        if self._node_order is None:
            now = {name.lower(): index for index, name in enumerate(self._dss.YNodeOrder, 1)}
            self._node_order = np.array([0, *(now[name] for name in self.network.nodes)])
        return self._node_order

    def _admittance(self) -> Admittance:
        """The surveyed entries. Those of taps and capacitors come first, and are read anew."""
        now = [own_admittance(self._dss, name).ravel() for name in self.opened.controlled]
        rest = self.opened.admittance.siemens[sum(entries.size for entries in now) :]
        return replace(self.opened.admittance, siemens=np.concatenate([*now, rest]))
