"""A feeder held open in OpenDSS, and stepped through time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from dss_models.circuit import Circuit, script
from dss_models.controls import ControlState, read_controls, survey_controls
from dss_models.elements import (
    admittance_of,
    delivery_elements,
    node_voltages,
    own_admittance,
    source_element,
)
from dss_models.engine import Engine
from dss_models.errors import FeederError
from dss_models.export import SOLUTION_SETTINGS, START_NAME, Wiring
from dss_models.network import Admittance, ComplexArray, FloatArray, IntArray
from dss_models.readings import OperatingPoint, Readings
from dss_models.survey import survey

# A device within this share of its setpoint differs from it by the power flow's tolerance alone.
_DELIVERY_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Operation:
    """How the utility runs the feeder."""

    regulators: Literal["auto", "locked", "neutral"] = "auto"
    taps: Mapping[str, int] = field(default_factory=dict)
    source_pu: float | None = None


class Feeder:
    """Opens at the circuit's own loads. `settle` fixes the state that each `connect` returns to."""

    def __init__(self, circuit: Circuit, operation: Operation | None = None) -> None:
        self.circuit = circuit
        self.operation = operation or Operation()
        self._engine = Engine(circuit)
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._engine.close()

    def files(self) -> dict[str, bytes]:
        """The circuit and its starting state, from which a run can be replayed."""
        return {**self.circuit.files(), START_NAME: script(self._preparation())}

    def settle(self, load_pu: FloatArray) -> None:
        """Start every run from the taps and capacitors that this load leads to, with no DER."""
        positions = self.operation.taps
        if self.operation.regulators == "neutral":
            positions = {tap.transformer: 0 for tap in self._as_written.taps}
        held = self._as_written.with_positions(positions)
        self._rebuild([*self._settings(), *held.commands()])
        given = {name.lower() for name in positions}
        for control in [c.Name for c in self._dss.RegControls if c.Transformer.lower() in given]:
            self._engine.run([f"disable regcontrol.{control}"])
        self._push_loads(load_pu)
        if not self._engine.solve():
            raise FeederError(
                f"{self.circuit.source} does not converge with no new DER. Check its loads and its "
                "regulator and capacitor settings in OpenDSS."
            )
        self.start = read_controls(self._dss, held)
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

    def step(self, load_pu: FloatArray, p_kw: FloatArray, q_kvar: FloatArray) -> Readings:
        """Push loads and setpoints, solve with the feeder's own controls live, and read back."""
        self._push_loads(load_pu)
        self._push_setpoints(p_kw + 1j * q_kvar)
        converged = self._engine.solve()
        if converged:
            self.controls = read_controls(self._dss, self.controls)
        else:  # taps chased a voltage that meant nothing
            self._restore(self.controls)
        return self._read(converged)

    def rehearse(
        self, load_pu: FloatArray, p_kw: FloatArray, q_kvar: FloatArray
    ) -> list[OperatingPoint]:
        """Run steps, the first axis of each array, and leave the feeder as it was."""
        before, points = self.controls, []
        for load, p, q in zip(load_pu, p_kw, q_kvar, strict=True):
            readings = self.step(load, p, q)
            site_kva = np.zeros(len(self.network.sites.name), dtype=complex)
            np.add.at(site_kva, self._sites, p + 1j * q)
            points.append(OperatingPoint(readings, self._volts, self._admittance(), load, site_kva))
        self._restore(before)
        return points

    @property
    def _dss(self) -> Any:
        return self._engine.circuit

    def _settings(self) -> list[str]:
        commands = ["set mode=snapshot loadmult=1", SOLUTION_SETTINGS]
        if self.operation.source_pu is not None:
            commands.append(f"edit vsource.source pu={self.operation.source_pu!r}")
        return commands

    def _preparation(self) -> list[str]:
        held = self.operation.regulators != "auto" and self.start.taps
        return [
            *self._settings(),
            *self.start.commands(),
            *(["batchedit regcontrol..* enabled=no"] if held else []),
        ]

    def _open(self) -> None:
        self._engine.compile()
        self._engine.run(self._settings())
        self._as_written = survey_controls(self._dss)
        self._engine.run(["set controlmode=off"])
        if not self._engine.solve():
            raise FeederError(
                f"{self.circuit.source} does not converge as it stands. Solve it in OpenDSS to "
                "find the element at fault."
            )
        self.network = survey(self._dss)
        self._load_index = [load.idx for load in self._dss.Loads]
        controlled = {f"transformer.{tap.transformer}" for tap in self._as_written.taps}
        controlled |= {f"capacitor.{name}" for name, _ in self._as_written.capacitors}
        elements = [source_element(self._dss), *delivery_elements(self._dss)]
        self._controlled = [element.name for element in elements if element.name in controlled]
        elements.sort(key=lambda element: element.name not in controlled)
        self._surveyed = admittance_of(elements)
        self.settle(np.ones(len(self._load_index)))

    def _rebuild(self, commands: list[str]) -> None:
        self._engine.compile()
        self._engine.run(commands)
        self._load_pu = np.full(len(self._load_index), np.nan)
        self._node_order: IntArray | None = None

    def _restore(self, state: ControlState) -> None:
        if state.taps or state.capacitors:
            self._engine.run(state.commands())
        self.controls = state

    def _push_loads(self, load_pu: FloatArray) -> None:
        nameplate, load = self.network.loads, self._dss.Loads
        kw, kvar = (load_pu * nameplate.kw).tolist(), (load_pu * nameplate.kvar).tolist()
        for index in np.flatnonzero(load_pu != self._load_pu).tolist():
            load.idx = self._load_index[index]
            load.kW = kw[index]
            load.kvar = kvar[index]
        self._load_pu = load_pu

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
        now = [own_admittance(self._dss, name).ravel() for name in self._controlled]
        rest = self._surveyed.siemens[sum(entries.size for entries in now) :]
        return replace(self._surveyed, siemens=np.concatenate([*now, rest]))
