"""Read the positions of taps, capacitors and switches, whether or not their controls are on."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from dss_models.network.controls import ControlState, winding_properties
from dss_models.network.elements import activated
from dss_models.syntax import quote


@dataclass(frozen=True)
class Positions:
    """The taps and capacitors that any control names, including a control that is disabled."""

    ratios: Mapping[tuple[str, int], float]  # by transformer, with its class, and winding
    capacitors: Mapping[str, tuple[int, ...]]  # for each step of a bank, 1 if it is switched in

    def applied_to(self, state: ControlState) -> ControlState:
        """Return `state` with its taps and capacitors in these positions."""
        taps = (
            replace(tap, ratio=self.ratios.get((tap.element, tap.winding), tap.ratio))
            for tap in state.taps
        )
        banks = ((name, self.capacitors.get(name, steps)) for name, steps in state.capacitors)
        return ControlState(tuple(taps), tuple(banks))

    def without(self, other: "Positions") -> "Positions":
        """Return the positions of the taps and capacitors that `other` does not list."""
        return Positions(
            {key: ratio for key, ratio in self.ratios.items() if key not in other.ratios},
            {key: steps for key, steps in self.capacitors.items() if key not in other.capacitors},
        )

    def commands(self) -> list[str]:
        """Return the commands that put a circuit's taps and capacitors into these positions."""
        taps = [
            f"edit {quote(element)} wdg={winding} tap={ratio!r}"
            for (element, winding), ratio in self.ratios.items()
        ]
        return [*taps, *ControlState((), tuple(self.capacitors.items())).commands()]


def read_positions(circuit: Any, only_moving: bool = False) -> Positions:
    """Return the positions in OpenDSS's active circuit.

    With `only_moving`, a tap or capacitor is left out unless an enabled control can move it.
    """
    names = [name.lower() for name in circuit.AllElementNames]
    ratios, capacitors = {}, {}
    for name in names:
        if not name.startswith(("regcontrol.", "capcontrol.")):
            continue
        circuit.SetActiveElement(name)
        control = circuit.ActiveCktElement
        if only_moving and not control.Enabled:
            continue
        if name.startswith("capcontrol."):
            if bank := control.Properties("capacitor").Val.lower():
                capacitors[bank] = _steps_in(circuit, bank)
            continue
        keys = ("transformer", "tapwinding", "maxtapchange")
        transformer, winding, most_taps = (control.Properties(key).Val.lower() for key in keys)
        if transformer and (int(most_taps) or not only_moving):
            kind = "transformer" if f"transformer.{transformer}" in names else "autotrans"
            element = f"{kind}.{transformer}"
            ratio = winding_properties(circuit, element, int(winding), "tap")[0]
            ratios[element, int(winding)] = round(ratio, 10)
    return Positions(ratios, capacitors)


def open_conductors(circuit: Any, elements: Iterable[str]) -> dict[str, set[tuple[int, int]]]:
    """Return the open conductors of each element, as its terminal and conductor, counted from 1."""
    found = {}
    for name in activated(circuit, elements):
        element = circuit.ActiveCktElement
        found[name] = {
            (terminal, conductor)
            for terminal in range(1, element.NumTerminals + 1)
            if element.IsOpen(terminal, 0)
            for conductor in range(1, element.NumConductors + 1)
            if element.IsOpen(terminal, conductor)
        }
    return found


def conductor_commands(circuit: Any, elements: Iterable[str]) -> list[str]:
    """Return commands that put the conductors of these elements into their present state."""
    commands = []
    for name, opened in open_conductors(circuit, elements).items():
        circuit.SetActiveElement(name)
        terminals = range(1, circuit.ActiveCktElement.NumTerminals + 1)
        commands += [f"close {quote(name)} term={terminal}" for terminal in terminals]
        commands += [f"open {quote(name)} term={t} cond={c}" for t, c in sorted(opened)]
    return commands


def _steps_in(circuit: Any, bank: str) -> tuple[int, ...]:
    circuit.Capacitors.Name = bank
    closed = not circuit.ActiveCktElement.IsOpen(1, 0)
    return tuple(int(closed and step) for step in circuit.Capacitors.States)
