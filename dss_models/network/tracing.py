"""Trace the nominal voltage of every wire outwards from the sources, with no power flow.

A source fixes the voltage between two wires. Once the voltage across one coil of a transformer's
leg is known, every other coil of that leg fixes the voltage between its own two wires, at its rated
value. Wires whose differences are known form a *system*. A wire that joins no system is not
energised, whatever voltage is induced on it.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from dss_models.network.model import BoolArray, ComplexArray, FloatArray
from dss_models.network.windings import Coil, Leg
from dss_models.network.wires import Wires

# Nominal voltages are sums of ratings, so a difference below this is only rounding.
SAME_VOLTS = 0.01
# Three phases are symmetrical if their distances from their centre differ by less than this share.
# That allows for a bank whose units have slightly different ratings.
_MOST_ASYMMETRY = 0.1
# Coils meet at 120° at a star point, at 180° at a centre tap, and at 60° at the corner of a delta.
_LEAST_NEUTRAL_ANGLE_DEG = 100


@dataclass(frozen=True)
class Trace:
    """What the sources and windings give each wire. Each array has an entry for each wire."""

    # The nominal phasor to ground. An ungrounded system is taken to have its centre at ground.
    volts: ComplexArray
    no_load_pu: FloatArray  # the voltage that the sources and taps give, per unit of the nominal
    reached: BoolArray  # whether the wire has a nominal voltage, which may be zero
    supplied: BoolArray  # whether a source or a coil that supplies power ends on the wire
    star: BoolArray  # whether it is only the floating star point of coils that draw power
    ungrounded: BoolArray
    without_neutral: BoolArray  # whether its system is ungrounded and has no neutral either
    energised: frozenset[str]  # the transformers that have an energised leg
    shorted: tuple[tuple[str, int], ...]  # each short-circuited winding, as transformer and number


def trace(wires: Wires, sources: Iterable[Coil], legs: Sequence[Leg]) -> Trace:
    """Return the nominal voltages that `sources` give to the wires, through `legs`."""
    return _Tracer(wires, legs).run(sources)


def distinct(phasors: Iterable[complex]) -> list[complex]:
    """Return the phasors without repeats, in their order."""
    found: list[complex] = []
    for phasor in phasors:
        if all(abs(phasor - other) > SAME_VOLTS for other in found):
            found.append(phasor)
    return found


class _Tracer:
    """Merges wires into systems. In here, the ends of every coil are wires and not nodes."""

    def __init__(self, wires: Wires, legs: Sequence[Leg]) -> None:
        self._wire, self._earthed, count = wires.of_node.tolist(), wires.earthed, wires.count
        # A system is named after one of its wires. System 0 holds ground, at 0 V.
        self._system, self._members = list(range(count)), [[wire] for wire in range(count)]
        self._volts, self._no_load_pu = [0j] * count, [0.0] * count
        self._star, self._ungrounded, self._without_neutral = np.zeros((3, count), dtype=bool)
        self._supplies_to: dict[int, list[int]] = defaultdict(list)  # the far ends of its coils
        self._waiting = {
            number: (leg, self._on_wires(leg.coils), self._on_wires(leg.stacked_coils()))
            for number, leg in enumerate(legs)
        }
        self._legs_at: dict[int, list[int]] = defaultdict(list)
        for number, (_, coils, _) in self._waiting.items():
            for end in {end for coil in coils for end in (coil.plus, coil.minus)}:
                self._legs_at[end].append(number)
        self._to_try: deque[int] = deque()
        self._energised: set[str] = set()
        self._shorted: list[tuple[str, int]] = []
        self._imposed_v: dict[tuple[str, int, int], complex] = {}

    def run(self, sources: Iterable[Coil]) -> Trace:
        for coil in self._on_wires(sources):
            self._supply(coil, coil.rated_v, coil.tap)
        # When no leg can be energised, these steps are tried, from the surest to the least sure.
        steps = (self._earth_systems, self._earth_returns, self._join_stars, self._centre_systems)
        while True:
            while self._to_try:
                self._energise(self._to_try.popleft())
            if not any(step() for step in steps):
                break
        supplied = np.zeros(len(self._system), dtype=bool)
        supplied[list(self._supplies_to)] = True
        return Trace(
            volts=np.array(self._volts),
            no_load_pu=np.array(self._no_load_pu),
            reached=np.array(self._system) == 0,
            supplied=supplied,
            star=self._star,
            ungrounded=self._ungrounded,
            without_neutral=self._without_neutral,
            energised=frozenset(self._energised),
            shorted=tuple(self._shorted),
        )

    def _on_wires(self, coils: Iterable[Coil]) -> list[Coil]:
        return [replace(c, plus=self._wire[c.plus], minus=self._wire[c.minus]) for c in coils]

    def _join(self, plus: int, minus: int, volts: complex) -> bool:
        """Put wire `plus` at `volts` above `minus`. Return False if their difference was known."""
        kept, moved = self._system[minus], self._system[plus]
        if kept == moved:
            return False
        shift = self._volts[minus] + volts - self._volts[plus]
        if moved == 0 or (kept and len(self._members[moved]) > len(self._members[kept])):
            kept, moved, shift = moved, kept, -shift
        for wire in self._members[moved]:
            self._system[wire] = kept
            self._volts[wire] += shift
            self._to_try.extend(self._legs_at.get(wire, ()))
        self._members[kept] += self._members[moved]
        self._members[moved] = []
        return True

    def _supply(self, coil: Coil, volts: complex, no_load_pu: float) -> None:
        if self._join(coil.plus, coil.minus, volts):
            for end, far in ((coil.plus, coil.minus), (coil.minus, coil.plus)):
                self._supplies_to[end].append(far)
                self._no_load_pu[end] = self._no_load_pu[end] or no_load_pu

    def _energise(self, number: int) -> None:
        """If the voltage across one of a leg's coils is known, let its other coils supply."""
        if number not in self._waiting:
            return
        leg, coils, stacked = self._waiting[number]
        for fed in (*coils, *stacked):
            across = self._volts[fed.plus] - self._volts[fed.minus]
            if self._system[fed.plus] == self._system[fed.minus] and abs(across) > SAME_VOLTS:
                break
        else:
            return
        del self._waiting[number]
        self._energised.add(leg.transformer)
        pu = across / fed.rated_v
        nominal_pu = pu if leg.is_one_to_one else pu / abs(pu)
        line_end = max(fed.plus, fed.minus, key=lambda end: (end > 0, abs(self._volts[end])))
        no_load_pu = self._no_load_pu[line_end] * abs(pu / nominal_pu) / fed.tap
        for coil in coils:
            self._note_short_circuit(leg.transformer, coil, pu * coil.rated_v)
            self._supply(coil, nominal_pu * coil.rated_v, no_load_pu * coil.tap)

    def _note_short_circuit(self, transformer: str, coil: Coil, volts: complex) -> None:
        """Note a coil whose ends are one wire, or that opposes another coil on the same wires."""
        low, high = sorted((coil.plus, coil.minus))
        volts = volts if coil.plus == high else -volts
        earlier_v = self._imposed_v.setdefault((transformer, low, high), volts)
        if low == high or (volts / earlier_v).real < 0:
            self._shorted.append((transformer, coil.winding))

    def _is_in_ungrounded_system(self, wire: int) -> bool:
        system = self._system[wire]
        return system != 0 and len(self._members[system]) > 1

    def _is_live(self, wire: int) -> bool:
        if self._system[wire] == 0:
            return abs(self._volts[wire]) > SAME_VOLTS
        return self._is_in_ungrounded_system(wire)

    def _half_fed_coils(self) -> list[tuple[int, int]]:
        """Return the live end and the other end of each coil whose voltage is not known yet."""
        return [
            (end, other)
            for _, coils, _ in self._waiting.values()
            for coil in coils
            for end, other in ((coil.plus, coil.minus), (coil.minus, coil.plus))
            if self._is_live(end) and self._system[end] != self._system[other]
        ]

    def _earth_systems(self) -> bool:
        """Tie each system to ground at its earthed neutral, or else at its one earthed phase.

        Impedances from several phases to ground are shunts, and leave the system ungrounded.
        """
        by_system = defaultdict(list)
        for wire in filter(self._is_in_ungrounded_system, sorted(self._earthed)):
            by_system[self._system[wire]].append(wire)
        tied = False
        for earthed in by_system.values():
            wires = list(filter(self._is_neutral, earthed))[:1] or earthed
            if len(distinct(self._volts[wire] for wire in wires)) == 1:
                tied |= self._join(wires[0], 0, 0)
        return tied

    def _earth_returns(self) -> bool:
        """Tie to ground each earthed wire on which a coil returns from a live wire."""
        returns = {other for _, other in self._half_fed_coils()}
        tied = [self._join(wire, 0, 0) for wire in returns.intersection(self._earthed)]
        return any(tied)

    def _join_stars(self) -> bool:
        """Put each wire at which coils from three symmetrical phases meet at their centre."""
        meeting = defaultdict(list)
        for end, other in self._half_fed_coils():
            meeting[other, self._system[end]].append(end)
        joined = False
        for (star, system), ends in meeting.items():
            phases = np.array(distinct(self._volts[end] for end in ends))
            centre = complex(phases.mean())
            radii = np.abs(phases - centre)
            margin_v = _MOST_ASYMMETRY * radii.mean()
            if len(phases) >= 3 and np.ptp(radii) < margin_v:
                centre = 0j if system == 0 and abs(centre) < margin_v else centre
                self._star[star] = True
                joined |= self._join(star, ends[0], centre - self._volts[ends[0]])
        return joined

    def _centre_systems(self) -> bool:
        """Put the neutral of each ungrounded system at ground, or its centre if it has none."""
        systems = [wires[:] for wires in self._members[1:] if len(wires) > 1]
        for wires in systems:
            neutral = next(filter(self._is_neutral, wires), None)
            self._ungrounded[wires], self._without_neutral[wires] = True, neutral is None
            points = distinct(self._volts[w] for w in (wires if neutral is None else [neutral]))
            self._join(wires[0], 0, self._volts[wires[0]] - sum(points) / len(points))
        return bool(systems)

    def _is_neutral(self, wire: int) -> bool:
        """Return whether a wire is the star point or the centre tap of the coils that supply it."""
        arms = distinct(
            self._volts[far] - self._volts[wire] for far in self._supplies_to.get(wire, ())
        )
        angles_deg = (abs(np.angle(a * b.conjugate(), deg=True)) for a, b in combinations(arms, 2))
        return any(angle > _LEAST_NEUTRAL_ANGLE_DEG for angle in angles_deg)
