"""Decide from the wiring which of a circuit's nodes are phases, neutrals or dead.

Neither a node's number nor its solved voltage plays any part. A node that is none of the three is a
star point or an earthed conductor that serves no load as its neutral.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dss_models.network.elements import Connection, Element, activated
from dss_models.network.model import BoolArray, ComplexArray, IntArray, Names
from dss_models.network.tracing import SAME_VOLTS, Trace, distinct, trace
from dss_models.network.windings import Leg, source_coils, transformer_legs
from dss_models.network.wires import Pair, Wires, find_wires

# A load between two phases is rated for at least √3 times the phase voltage, and one to neutral for
# about the phase voltage. This ratio lies between the two.
_MOST_TO_NEUTRAL = 1.4


@dataclass(frozen=True)
class Conductors:
    """The part that each node plays. Each array has an entry for each node, ground first."""

    nodes: Names  # without ground
    buses: Names
    bus: IntArray  # -1 for ground
    number: IntArray  # the node's number within its bus
    wire: IntArray  # the index into the arrays of `trace`
    volts: ComplexArray  # the nominal phasor to ground
    phase: BoolArray  # whether it is an energised phase
    neutral: BoolArray  # the earthed phase of a corner-grounded delta also counts as a neutral
    dead: BoolArray
    trace: Trace
    legs: Sequence[Leg]

    def serves(self, port: Pair) -> bool:
        """Return whether the circuit supplies a voltage between a pair of nodes."""
        a, b = port
        return bool((self.phase[a] or self.phase[b]) and not (self.dead[a] or self.dead[b]))


def survey_conductors(
    circuit: Any, elements: Sequence[Element], connections: Sequence[Connection]
) -> Conductors:
    """Return the part that each node of OpenDSS's active circuit plays. It need not be solved.

    `elements` are the sources, branches and shunts, and `connections` the loads and producers.
    """
    nodes = tuple(name.lower() for name in circuit.YNodeOrder)
    buses = tuple(name.lower() for name in circuit.AllBusNames)
    index = {name: position for position, name in enumerate(buses)}
    parts = [name.rpartition(".") for name in nodes]
    bus = np.array([-1, *(index[part[0]] for part in parts)])
    sources = [coil for e in elements if e.is_source for coil in source_coils(circuit, e)]
    transformers = {e.name: e for e in elements if e.rated_kv and not e.is_source}
    legs = [
        leg
        for name in activated(circuit, transformers)
        for leg in transformer_legs(circuit, transformers[name])
    ]
    boosted = [pair for leg in legs for pair in leg.boosted]
    wires = find_wires(elements, bus, [*boosted, *_flow_controller_ends(circuit)])
    traced = trace(wires, sources, legs)
    volts, phase, neutral, dead = _parts_of_nodes(wires, traced, legs, connections)
    number = np.array([0, *(int(part[2]) for part in parts)])
    return Conductors(
        nodes, buses, bus, number, wires.of_node, volts, phase, neutral, dead, traced, legs
    )


def _flow_controller_ends(circuit: Any) -> Iterator[Pair]:
    """Yield the nodes that each UPFC joins. OpenDSS does not list a UPFC among the branches."""
    circuit.SetActiveClass("upfc")
    for name in circuit.ActiveClass.AllNames if circuit.ActiveClass.Count else ():
        circuit.SetActiveElement(f"upfc.{name}")
        if circuit.ActiveCktElement.Enabled:
            yield from zip(*circuit.ActiveCktElement.NodeRef.reshape(2, -1).tolist(), strict=True)


def _parts_of_nodes(
    wires: Wires, traced: Trace, legs: Sequence[Leg], connections: Sequence[Connection]
) -> tuple[ComplexArray, BoolArray, BoolArray, BoolArray]:
    """Return each node's nominal voltage, and whether it is a phase, a neutral and dead."""
    wire, volts = wires.of_node.tolist(), traced.volts.copy()
    phase = traced.reached & ~traced.star & (np.abs(volts) > SAME_VOLTS)
    star, earthed, has_load, has_single_phase_load, has_coil, has_unserved_load = np.zeros(
        (6, wires.count), dtype=bool
    )
    earthed[list(wires.earthed)] = True
    has_coil[[wire[end] for leg in legs for c in leg.coils for end in (c.plus, c.minus)]] = True

    arms = list(wires.star_arms)
    for connection in connections:
        for a, b in ((wire[plus], wire[minus]) for plus, minus in connection.ports):
            line, far = (b, a) if phase[b] else (a, b)
            has_unserved_load[line] |= not phase[line]
            if phase[line] and not phase[far]:
                has_load[far] = True
                has_single_phase_load[far] |= len(connection.ports) == 1
                if connection.port_v < _MOST_TO_NEUTRAL * abs(volts[line]):
                    arms.append((line, far))
    meeting = defaultdict(list)
    for line, far in arms:
        if phase[line] and not traced.reached[far]:
            meeting[far].append(volts[line])
    for far, phasors in meeting.items():
        points = distinct(phasors)
        star[far] = len(points) > 1
        volts[far] = np.mean(points) if len(points) > 2 and not earthed[far] else 0
    star |= traced.star

    is_carried = np.bincount(wires.of_node) > 1
    neutral = ~phase & (
        traced.supplied
        | (earthed & has_load)
        | (star & has_single_phase_load)
        | (traced.reached & has_coil & is_carried)
    )
    dead = ~(traced.reached | neutral | star | (earthed & ~has_unserved_load))
    neutral[0] = False
    return volts[wire], phase[wire], neutral[wire], dead[wire]
