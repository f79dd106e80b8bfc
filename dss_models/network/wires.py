"""Group a circuit's nodes into wires, and find the wires that are earthed.

A wire is a set of nodes that closed conductors join, with no winding in between. It follows one
phase or one neutral along the feeder, whatever its node number is at each bus.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from dss_models.network.elements import Element
from dss_models.network.model import IntArray
from dss_models.network.topology import components

# A reactor between two nodes of one bus is a jumper if it has at least this admittance. With less,
# it is a load. A load of 0.1 ohm would draw over 500 kVA even at 240 V.
_LEAST_JUMPER_SIEMENS = 10.0

Pair = tuple[int, int]


@dataclass(frozen=True)
class Wires:
    """The wires of a circuit. Wire 0 is ground, and holds no other node."""

    of_node: IntArray  # each node's wire, ground first
    earthed: frozenset[int]  # the wires that a line or an earthing reactor joins to ground
    # Each phase of an ungrounded-wye capacitor or reactor, as its wire and its star point's wire.
    star_arms: tuple[Pair, ...]

    @property
    def count(self) -> int:
        return int(self.of_node.max()) + 1


def find_wires(elements: Sequence[Element], node_bus: IntArray, joined: Iterable[Pair]) -> Wires:
    """Return the wires that `elements` form, with the further pairs of nodes in `joined`.

    `node_bus` holds each node's bus, ground first.
    """
    conductors = list(_closed_conductors(elements))
    bus = node_bus.tolist()
    stars = _star_points(conductors, bus)
    joins, arms, earths = list(joined), [], []
    for element, position, a, b in conductors:
        kind = element.name.partition(".")[0]
        if not (a and b):
            if kind == "line" or (kind == "reactor" and _earths_one_node(element)):
                earths.append(a or b)
        elif kind == "line":
            joins.append((a, b))
        elif (b, bus[a]) in stars:
            arms.append((a, b))
        elif bus[a] != bus[b] or (
            kind == "reactor" and abs(element.siemens[position, position]) >= _LEAST_JUMPER_SIEMENS
        ):
            joins.append((a, b))
    of_node = components(len(bus), [pair for pair in joins if all(pair)])
    wire = of_node.tolist()
    return Wires(
        of_node,
        earthed=frozenset(wire[node] for node in earths if node),
        star_arms=tuple((wire[a], wire[b]) for a, b in arms),
    )


def _closed_conductors(elements: Sequence[Element]) -> Iterator[tuple[Element, int, int, int]]:
    """Yield each closed conductor of each element that has two ends and no windings.

    A conductor is given as its element, its position in the element, and its two nodes.
    """
    for element in elements:
        if len(element.buses) == 2 and not element.rated_kv:
            rows = zip(*element.nodes.tolist(), *element.closed.tolist(), strict=True)
            for position, (a, b, near_is_closed, far_is_closed) in enumerate(rows):
                if near_is_closed and far_is_closed:
                    yield element, position, a, b


def _earths_one_node(reactor: Element) -> bool:
    """Return whether a reactor joins just one node to ground. A shunt bank joins several."""
    return len({a or b for a, b in reactor.nodes.T.tolist() if bool(a) != bool(b)}) == 1


def _star_points(conductors: list[tuple[Element, int, int, int]], bus: list[int]) -> set[Pair]:
    """Return the nodes at which capacitors or reactors meet that come from one bus's phases.

    Each is returned together with that bus.
    """
    arriving = defaultdict(set)
    for element, _, a, b in conductors:
        if not element.name.startswith("line."):
            arriving[b, bus[a]].add(a)
    return {key for key, nodes in arriving.items() if len(nodes) > 1}
