"""What a regulator's control measures, and how far that lies from its set point.

The control senses a voltage through a potential transformer (PT), and subtracts the drop that its
line-drop compensator works out from the current of a current transformer (CT). These equations
are those of OpenDSS's RegControl. They predict where a tap will settle, and give its derivative.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dss_models.network.controls import Tap
from dss_models.network.elements import Element, node_voltages
from dss_models.network.model import ComplexArray, IntArray
from dss_models.network.topology import ROOT3


@dataclass(frozen=True)
class ControlSettings:
    """For one direction of power flow. All are in volts on the secondary of the PT."""

    setpoint_v: float
    band_v: float
    compensator_v: complex  # R + jX: the drop at the CT's rated current
    magnitude_compensator_v: float  # takes the place of R and X, and ignores the current's angle


class Deviation(NamedTuple):
    """The controlled voltage less its set point, per unit of the winding's rated voltage.

    Its change is Re(per_volt dV + per_amp dI), where V is the voltage between `nodes` and I is
    the current into the transformer's `conductor`.
    """

    pu: float
    nodes: tuple[int, int]
    per_volt: complex
    conductor: int = 0
    per_amp: complex = 0j


@dataclass(frozen=True)
class Regulator:
    """One RegControl. It moves all the phases of its transformer together."""

    name: str  # with its class, as in `regcontrol.reg1a`
    tap: int  # its place in `ControlState.taps`
    transformer: Element
    tap_winding: int
    ratio_range: tuple[float, float]
    raises: bool  # a higher ratio raises the voltage of the winding that it watches
    rated_v: float  # of that winding
    conductors: range  # of that winding, among the transformer's own
    phases: tuple[tuple[int, int], ...]  # the nodes across each phase of that winding
    pt_phase: str  # a phase's number, "max" or "min"
    pt_ratio: float
    ct_amps: float
    remote: tuple[tuple[int, int], float] | None  # the nodes and PT ratio of a regulated bus
    limit_v: float  # on the winding's own voltage; 0 means none
    forward: ControlSettings
    reverse: ControlSettings | None  # if it changes its mode when power flows back
    cogeneration: bool  # it then goes on regulating the same side
    threshold_kw: float  # of the power at which it changes its mode, in either direction

    @property
    def pu_per_volt(self) -> float:
        return self.pt_ratio / self.rated_v

    @property
    def half_band_pu(self) -> float:
        """Half of its wider band."""
        bands = (settings.band_v for settings in (self.forward, self.reverse) if settings)
        return max(bands) / 2 * self.pu_per_volt

    @property
    def nodes(self) -> IntArray:
        return self.transformer.nodes.ravel()

    def forward_kw(self, volts: ComplexArray, amps: ComplexArray) -> float:
        """What leaves the winding that it watches."""
        own = self.conductors
        return -float(np.vdot(amps[own], volts[self.nodes[own]]).real) / 1e3

    def deviation(
        self, volts: ComplexArray, amps: ComplexArray, settings: ControlSettings
    ) -> Deviation:
        """`volts` has one entry a node, and `amps` one for each conductor of the transformer."""
        phase = self._controlled_phase(volts)
        local = self.phases[phase]
        nodes, pt_ratio = self.remote or (local, self.pt_ratio)
        sensed = complex(volts[nodes[0]] - volts[nodes[1]]) / pt_ratio
        conductor = self.conductors[phase]
        current = 0j if self.remote else complex(amps[conductor]) / self.ct_amps
        if settings.magnitude_compensator_v:
            controlled_v = abs(sensed) - settings.magnitude_compensator_v * abs(current)
            per_volt = _along(sensed)
            per_amp = -settings.magnitude_compensator_v * _along(current)
        else:  # the current flows into the winding, so adding this term subtracts the drop
            compensated = sensed + settings.compensator_v * current
            controlled_v, per_volt = abs(compensated), _along(compensated)
            per_amp = 0j if self.remote else per_volt * settings.compensator_v
        scale, excess_v = self.pu_per_volt, controlled_v - settings.setpoint_v
        if self.limit_v:
            own = complex(volts[local[0]] - volts[local[1]]) / self.pt_ratio
            if abs(own) - self.limit_v > excess_v:
                slope = scale * _along(own) / self.pt_ratio
                return Deviation(scale * (abs(own) - self.limit_v), local, slope)
        per_volt, per_amp = scale * per_volt / pt_ratio, scale * per_amp / self.ct_amps
        return Deviation(scale * excess_v, nodes, per_volt, conductor, per_amp)

    def _controlled_phase(self, volts: ComplexArray) -> int:
        if self.pt_phase.isdigit():
            return int(self.pt_phase) - 1
        across = [abs(volts[plus] - volts[minus]) for plus, minus in self.phases]
        return int(np.argmax(across) if self.pt_phase == "max" else np.argmin(across))


def survey_regulators(
    circuit: Any, taps: Sequence[Tap], elements: Mapping[str, Element]
) -> tuple[Regulator, ...]:
    """The controls of a solved circuit that are free to move their taps."""
    found = (
        _regulator(circuit, f"regcontrol.{name.lower()}", index, elements[tap.element])
        for index, tap in enumerate(taps)
        for name in tap.controls
        if tap.element in elements
    )
    return tuple(regulator for regulator in found if regulator)


def _regulator(circuit: Any, name: str, tap: int, transformer: Element) -> Regulator | None:
    circuit.SetActiveElement(name)
    active = circuit.ActiveCktElement
    text = {key.lower(): active.Properties(key).Val.lower() for key in active.AllPropertyNames}
    if int(text["maxtapchange"]) == 0:
        return None
    winding, tap_winding = int(text["winding"]) - 1, int(text["tapwinding"])
    delta, width = transformer.deltas[winding], transformer.nodes.shape[1]
    remote = None
    if text["bus"]:
        plus, minus = active.NodeRef.tolist()[:2]
        remote = ((plus, minus if delta else 0), float(text["remoteptratio"]))

    def settings(*keys: str) -> ControlSettings:
        setpoint_v, band_v, r, x, magnitude = (float(text[key]) for key in keys)
        return ControlSettings(setpoint_v, band_v, complex(r, x), magnitude)

    reverses = not remote and "yes" in (text["reversible"], text["cogen"])
    between_phases = delta or transformer.phases == 1
    return Regulator(
        name=name,
        tap=tap,
        transformer=transformer,
        tap_winding=tap_winding,
        ratio_range=_ratio_range(circuit, transformer.name, tap_winding),
        raises=tap_winding == winding + 1,
        rated_v=1e3 * transformer.rated_kv[winding] / (1 if between_phases else ROOT3),
        conductors=range(winding * width, (winding + 1) * width),
        phases=_phases(circuit, transformer, winding),
        pt_phase="1" if remote else text["ptphase"],
        pt_ratio=float(text["ptratio"]),
        ct_amps=float(text["ctprim"]),
        remote=remote,
        limit_v=float(text["vlimit"]),
        forward=settings("vreg", "band", "r", "x", "ldc_z"),
        reverse=settings("revvreg", "revband", "revr", "revx", "rev_z") if reverses else None,
        cogeneration=text["cogen"] == "yes",
        threshold_kw=float(text["revthreshold"]),
    )


def _ratio_range(circuit: Any, element: str, winding: int) -> tuple[float, float]:
    circuit.SetActiveElement(element)
    properties = circuit.ActiveCktElement.Properties
    properties("wdg").Val = str(winding)
    return float(properties("mintap").Val), float(properties("maxtap").Val)


def _phases(circuit: Any, transformer: Element, winding: int) -> tuple[tuple[int, int], ...]:
    nodes, count = transformer.nodes[winding].tolist(), transformer.phases
    if count == 1 or not transformer.deltas[winding]:
        return tuple((node, nodes[count]) for node in nodes[:count])
    # A delta runs from each phase to the next or to the one before, by its vector group.
    turn = 1
    if transformer.name.startswith("transformer."):
        circuit.Transformers.Name = transformer.name.partition(".")[2]
        circuit.Transformers.Wdg = winding + 1
        first, volts = circuit.Transformers.WdgVoltages.view(complex)[0], node_voltages(circuit)
        turn = min((1, -1), key=lambda n: abs(volts[nodes[0]] - volts[nodes[n % count]] - first))
    return tuple((nodes[phase], nodes[(phase + turn) % count]) for phase in range(count))


def _along(phasor: complex) -> complex:
    """The factor w for which d|phasor| = Re(w d(phasor))."""
    return phasor.conjugate() / (abs(phasor) or 1.0)
