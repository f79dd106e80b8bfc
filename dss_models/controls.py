"""Regulator taps and capacitor switches: the only memory that a feeder has between steps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from dss_models.errors import FeederError


@dataclass(frozen=True)
class Tap:
    transformer: str
    winding: int
    ratio: float
    step: float  # of the ratio, for one position
    lowest: int
    highest: int

    @property
    def position(self) -> int:
        return round((self.ratio - 1) / self.step)


@dataclass(frozen=True)
class ControlState:
    taps: tuple[Tap, ...]
    capacitors: tuple[tuple[str, tuple[int, ...]], ...]  # name, and which of its steps are in

    def with_positions(self, positions: Mapping[str, int]) -> "ControlState":
        """The same state with some taps moved; position 0 is neutral."""
        taps = {tap.transformer: tap for tap in self.taps}
        for name, position in positions.items():
            tap = taps.get(name.lower())
            if tap is None:
                raise FeederError(
                    f"feeder.taps names {name}, which is no regulated transformer. "
                    f"This feeder has: {', '.join(taps) or 'none'}."
                )
            if not tap.lowest <= position <= tap.highest:
                raise FeederError(
                    f"feeder.taps puts {name} at {position}. "
                    f"Give a position from {tap.lowest} to {tap.highest}."
                )
            taps[tap.transformer] = replace(tap, ratio=1 + position * tap.step)
        return replace(self, taps=tuple(taps.values()))

    def commands(self) -> list[str]:
        """What puts a circuit into this state."""
        commands = [
            f"edit transformer.{tap.transformer} wdg={tap.winding} tap={tap.ratio!r}"
            for tap in self.taps
        ]
        for name, steps in self.capacitors:
            commands.append(f"{'close' if any(steps) else 'open'} capacitor.{name} term=1")
            commands.append(f"edit capacitor.{name} states=[{' '.join(map(str, steps))}]")
        return commands


def survey_controls(circuit: Any) -> ControlState:
    """Find the regulated windings and the switched capacitors, as they stand."""
    windings = {control.Transformer.lower(): control.TapWinding for control in circuit.RegControls}
    transformer, taps = circuit.Transformers, []
    for name, winding in windings.items():
        transformer.Name, transformer.Wdg = name, winding
        step = (transformer.MaxTap - transformer.MinTap) / transformer.NumTaps
        ends = (round((ratio - 1) / step) for ratio in (transformer.MinTap, transformer.MaxTap))
        taps.append(Tap(name, winding, transformer.Tap, step, *ends))
    switched = dict.fromkeys(control.Capacitor.lower() for control in circuit.CapControls)
    return read_controls(circuit, ControlState(tuple(taps), tuple((n, ()) for n in switched)))


def read_controls(circuit: Any, earlier: ControlState) -> ControlState:
    transformer, capacitor = circuit.Transformers, circuit.Capacitors
    taps, capacitors = [], []
    for tap in earlier.taps:
        transformer.Name, transformer.Wdg = tap.transformer, tap.winding
        ratio = round(transformer.Tap, 10)  # steps up and down again leave rounding behind
        taps.append(tap if ratio == tap.ratio else replace(tap, ratio=ratio))
    for name, _ in earlier.capacitors:
        capacitor.Name = name
        closed = not circuit.ActiveCktElement.IsOpen(1, 0)
        capacitors.append((name, tuple(int(closed and step) for step in capacitor.States)))
    return ControlState(tuple(taps), tuple(capacitors))
