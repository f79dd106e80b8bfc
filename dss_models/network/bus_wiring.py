"""Work out each bus's kind of supply and nominal voltage, and between which nodes it is judged.

| System | The voltages that are judged |
|---|---|
| wye, single-phase, split-phase | each phase to the neutral, or to ground |
| ungrounded | between phases |
| corner-grounded delta | between phases, of which the earthed conductor is one |
| four-wire delta | between phases, and the two lighting legs to the neutral |

A *zone* is a set of buses that are joined by their phases, with no winding in between. All of them
have the same kind of supply, even those that carry only some of its phases.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dss_models.network.conductors import Conductors
from dss_models.network.elements import Connection
from dss_models.network.model import System
from dss_models.network.topology import ROOT3, components
from dss_models.network.tracing import SAME_VOLTS, distinct
from dss_models.network.wires import Pair

# Two phasors are in a given ratio if they miss it by less than this share. That allows for the
# units of a bank to differ a little in rating, and still tells √3 from 2.
_SAME_RATIO = 0.07


@dataclass(frozen=True)
class BusWiring:
    """The supply at one bus that has a live phase."""

    system: System
    # The nominal voltage of a phase to neutral. For a three-wire delta it is that between phases
    # divided by √3, and for a four-wire delta it is that of a lighting leg.
    phase_v: float
    no_load_pu: float  # the voltage that the sources and taps give, per unit of the nominal
    to_neutral: list[Pair]  # the pairs of nodes that are judged, with the phase first
    between_phases: list[Pair]  # more such pairs, in the order of a delta; either may be ground

    @property
    def ports(self) -> list[Pair]:
        """The pairs of nodes to which a device connects if it is to use the whole bus."""
        return (self.between_phases or self.to_neutral)[:3]


def wire_buses(conductors: Conductors, connections: Sequence[Connection]) -> dict[int, BusWiring]:
    """Return the wiring of each live bus, by its index. `connections` are the circuit's loads."""
    bus, volts = conductors.bus.tolist(), conductors.volts.tolist()
    phases, neutrals = (_by_bus(conductors, m) for m in (conductors.phase, conductors.neutral))
    returns: dict[int, Counter[int]] = defaultdict(Counter)
    for plus, minus in (port for connection in connections for port in connection.ports):
        line, far = (minus, plus) if conductors.phase[minus] else (plus, minus)
        if conductors.phase[line] and (far == 0 or conductors.neutral[far]):
            returns[bus[line]][far] += 1

    found = {}
    for zone in _zones(conductors, phases):
        wires = np.unique(conductors.wire[[node for at in zone for node in phases[at]]])
        system, zone_v = _supply(conductors, wires)
        is_grounded = not conductors.trace.ungrounded[wires].any()
        # A bus that the earthed phase does not reach has only its own conductors to offer.
        corner_is_a_wire = system == "corner-grounded delta" and any(at in neutrals for at in zone)
        no_load_pu = float(conductors.trace.no_load_pu[wires].max())
        for at in zone:
            nodes = phases[at]
            may_use_ground = is_grounded and (not corner_is_a_wire or returns[at][0] > 0)
            neutral = _neutral(neutrals.get(at, []), returns[at], may_use_ground)
            phase_v = zone_v or max(abs(volts[node]) for node in nodes)
            here = "ungrounded" if neutral is None and len(nodes) > 1 else system
            pairs = _judged_pairs(here, nodes, neutral or 0, volts, phase_v)
            found[at] = BusWiring(here, phase_v, no_load_pu, *pairs)
    return dict(sorted(found.items()))


def multiple_of_phase_voltage(across_v: float, phase_v: float) -> float:
    """Return a nominal voltage per unit of its bus's phase voltage, which is mostly 1, √3 or 2."""
    ratio = across_v / phase_v
    return next((usual for usual in (1.0, ROOT3, 2.0) if _is_about(ratio, usual)), ratio)


def _by_bus(conductors: Conductors, chosen: np.ndarray) -> dict[int, list[int]]:
    """Return the chosen nodes of each bus that has any, in the order of their numbers."""
    nodes = np.flatnonzero(chosen)
    nodes = nodes[np.argsort(conductors.number[nodes], kind="stable")]
    found: dict[int, list[int]] = {}
    for node, bus in zip(nodes.tolist(), conductors.bus[nodes].tolist(), strict=True):
        found.setdefault(bus, []).append(node)
    return found


def _zones(conductors: Conductors, phases: dict[int, list[int]]) -> list[list[int]]:
    """Return the buses of each zone."""
    wire = conductors.wire.tolist()
    shared = {(wire[nodes[0]], wire[node]) for nodes in phases.values() for node in nodes[1:]}
    zone_of_wire = components(max(wire) + 1, shared).tolist()
    zones = defaultdict(list)
    for bus, nodes in phases.items():
        zones[zone_of_wire[wire[nodes[0]]]].append(bus)
    return list(zones.values())


def _supply(conductors: Conductors, wires: np.ndarray) -> tuple[System, float | None]:
    """Return the system that a zone's phases form, and the phase voltage if it is a delta."""
    points = distinct(conductors.trace.volts[wires].tolist())
    pairs = list(combinations(sorted(points, key=abs), 2))
    if conductors.trace.without_neutral[wires].any():
        return "ungrounded", max((abs(a - b) for a, b in pairs), default=0) / ROOT3 or None
    for leg, high in pairs:
        if _is_about(high / leg, 1j * ROOT3) or _is_about(high / leg, -1j * ROOT3):
            return "four-wire delta", abs(leg)
    # The two live corners of a grounded delta are as far from each other as from ground.
    if pairs and len(points) < 3:
        a, b = points
        if _is_about(abs(a), abs(b)) and _is_about(abs(a - b), abs(b)):
            return "corner-grounded delta", abs(a) / ROOT3
    if any(abs((b / a).imag) > _SAME_RATIO for a, b in pairs):
        return "wye", None
    return "split-phase" if any((b / a).real < 0 for a, b in pairs) else "single-phase", None


def _neutral(neutrals: list[int], returns: Counter[int], may_use_ground: bool) -> int | None:
    """Return the node to which a bus's phases are measured, or None if there is no such node.

    `returns` counts the loads at the bus that return on each neutral, or on ground. The neutral
    that most of them use is chosen. Ground serves if they all use it, or if there is no neutral.
    """
    used = [node for node in neutrals if returns[node]]
    usable = [*neutrals, 0] if may_use_ground else neutrals
    return max(used or usable, key=lambda node: returns[node], default=None)


def _judged_pairs(
    system: System, nodes: list[int], neutral: int, volts: list[complex], phase_v: float
) -> tuple[list[Pair], list[Pair]]:
    """Return the pairs of nodes that are judged to the neutral, and those between phases."""
    to_neutral = [(node, neutral) for node in nodes]
    if system == "corner-grounded delta":
        return [], _delta([*nodes, neutral], volts)
    if system == "ungrounded" and (ring := _delta(nodes, volts)):
        return [], ring
    if system == "four-wire delta" and len(nodes) > 1:
        legs = [pair for pair in to_neutral if _is_about(abs(volts[pair[0]]), phase_v)]
        return legs, _delta(nodes, volts) if len(legs) < len(nodes) else []
    return to_neutral, []


def _delta(nodes: list[int], volts: list[complex]) -> list[Pair]:
    """Return the pairs that join each three nodes in a ring, without those of one phase."""
    pairs = []
    for start in range(0, len(nodes) - 1, 3):
        ring = nodes[start : start + 3]
        pairs += list(zip(ring, ring[1:] + ring[:1], strict=True))[: 3 if len(ring) == 3 else 1]
    return [(a, b) for a, b in pairs if abs(volts[a] - volts[b]) > SAME_VOLTS]


def _is_about(value: complex, wanted: complex) -> bool:
    return abs(value - wanted) < _SAME_RATIO * abs(wanted)
