"""Tell whether a power flow could make a capacitor's control switch.

The conditions are those of OpenDSS's CapControl. They are used to find the power flows in which the
capacitors certainly stay as they are, so a control of a kind that is not covered here always counts
as one that could switch.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dss_models.network.elements import Element
from dss_models.network.model import BoolArray, ComplexArray, FloatArray

# A reading counts as reaching a setting if it is within this share of it. That is a hundred times
# the error of a batched power flow's voltages.
_MARGIN = 1e-4


@dataclass(frozen=True)
class CapacitorControl:
    """One CapControl. Its settings are in volts and amperes on the secondary side, or in kvar."""

    capacitor: str
    kind: str  # "voltage", "current", "kvar" or "time"; empty if the control is not covered
    monitored: Element | None
    terminal: int  # counted from 0
    pt_phase: str  # a phase's number, "avg", "max" or "min"
    pt_ratio: float
    ct_phase: str
    ct_ratio: float
    on: float
    off: float
    override_v: tuple[float, float] | None  # it closes below the first, and opens above the second

    def excesses(
        self, closed: Sequence[int], volts: ComplexArray, amps: ComplexArray
    ) -> FloatArray:
        """Return how far each condition for leaving the state `closed` is met, in some power flows.

        `volts` is [node, case], `amps` is [conductor, case], and the result is [condition, case].
        Each is the share of a setting by which its reading has passed it, and is negative short of
        the setting. The conditions are closing and opening, and then the same by the override.
        """
        found = np.full((4, volts.shape[1]), -1.0)
        if not (self.kind and self.monitored):
            return -found
        element = self.monitored
        volts, amps = volts[element.nodes[self.terminal]], amps[element.conductors[self.terminal]]
        sensed_v = _sensed(volts[: element.phases], self.pt_phase) / self.pt_ratio
        if self.kind == "voltage":
            found[:2] = -_above(sensed_v, self.on), _above(sensed_v, self.off)
        elif self.kind != "time":
            reading = (volts * amps.conj()).imag.sum(axis=0) / 1e3
            if self.kind == "current":
                reading = _sensed(amps[: element.phases], self.ct_phase) / self.ct_ratio
            found[:2] = _above(reading, self.on), -_above(reading, self.off)
        if self.override_v:
            found[2:] = -_above(sensed_v, self.override_v[0]), _above(sensed_v, self.override_v[1])
        found[[all(closed), not any(closed)] * 2] = -1
        return found


def could_switch(excesses: FloatArray) -> BoolArray:
    """Return whether any of the conditions [condition, case] is met, or within the margin of it."""
    return np.asarray((excesses > -_MARGIN).any(axis=0))


def survey_capacitor_controls(circuit: Any, elements: Sequence[Element]) -> list[CapacitorControl]:
    """Return the CapControls of OpenDSS's active circuit."""
    by_name = {element.name: element for element in elements}
    names = [control.Name for control in circuit.CapControls]
    return [_control(circuit, name, by_name) for name in names]


def _control(circuit: Any, name: str, elements: Mapping[str, Element]) -> CapacitorControl:
    circuit.SetActiveElement(f"capcontrol.{name}")
    active = circuit.ActiveCktElement
    text = {key.lower(): active.Properties(key).Val.lower() for key in active.AllPropertyNames}
    circuit.Capacitors.Name = capacitor = text["capacitor"].removeprefix("capacitor.")
    # The control of a delta bank senses the voltage between phases.
    covered = text["type"] in ("voltage", "current", "kvar", "time") and not (
        circuit.Capacitors.IsDelta or text["vbus"] or text["usermodel"]
    )
    monitored, overrides = elements.get(text["element"]), text["voltoverride"] == "yes"
    return CapacitorControl(
        capacitor=capacitor,
        kind=text["type"] if covered else "",
        monitored=None if monitored is None or monitored.is_source else monitored,
        terminal=int(text["terminal"]) - 1,
        pt_phase=text["ptphase"],
        pt_ratio=float(text["ptratio"]),
        ct_phase=text["ctphase"],
        ct_ratio=float(text["ctratio"]),
        on=float(text["onsetting"]),
        off=float(text["offsetting"]),
        override_v=(float(text["vmin"]), float(text["vmax"])) if overrides else None,
    )


def _sensed(phasors: ComplexArray, phase: str) -> FloatArray:
    """Return the magnitude that a control takes from the phasors of its phases."""
    sizes = np.abs(phasors)
    if phase.isdigit():
        return sizes[min(int(phase), len(sizes)) - 1]
    return {"avg": sizes.mean(axis=0), "max": sizes.max(axis=0), "min": sizes.min(axis=0)}[phase]


def _above(reading: FloatArray, setting: float) -> FloatArray:
    """Return how far a reading is above a setting, as a share of it, or of 1 if it is smaller."""
    return (reading - setting) / max(abs(setting), 1.0)
