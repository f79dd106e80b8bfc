"""Read OpenDSS's lines, transformers, shunts and loads, one element at a time."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dss_models.network.model import (
    Admittance,
    BoolArray,
    ComplexArray,
    FloatArray,
    IntArray,
    Names,
)

# OpenDSS leaves an open conductor with an admittance of 1e-12 S, and a closed one has far more.
_MOST_OPEN_SIEMENS = 2e-12
# A reactor that is defined by its impedance keeps the rating of OpenDSS's default reactor, which is
# the current of 100 kvar at 12.47 kV, on one phase or on three. Such a rating is meaningless, so
# the reactor is treated as unrated.
_REACTOR_DEFAULTS_A = (100 / 12.47, 100 / 12.47 / np.sqrt(3))


@dataclass(frozen=True)
class Element:
    """A voltage source, branch or shunt, as OpenDSS has built it."""

    name: str
    buses: Names  # one for each terminal
    phases: int
    nodes: IntArray  # [terminal, conductor]
    siemens: ComplexArray  # the primitive admittance matrix, as [conductor, conductor]
    ratings_a: FloatArray  # one for each terminal; 0 means unrated
    rated_kv: tuple[float, ...]  # one for each winding, or one for a source; otherwise empty
    deltas: tuple[bool, ...]  # for each entry of `rated_kv`, whether it is connected in delta
    # The index of its first conductor in `PDElements.AllCurrents`, or -1 for a source.
    first_conductor: int

    @property
    def is_source(self) -> bool:
        return self.first_conductor < 0

    @property
    def closed(self) -> BoolArray:
        """Whether each conductor is closed, as [terminal, conductor]."""
        return ~(np.abs(self.siemens.diagonal()) <= _MOST_OPEN_SIEMENS).reshape(self.nodes.shape)

    @property
    def conductors(self) -> IntArray:
        """Each conductor's index in `PDElements.AllCurrents`, as [terminal, conductor].

        The phases of a terminal come first, and any neutral after them. A source has no indices.
        """
        return self.first_conductor + np.arange(self.nodes.size).reshape(self.nodes.shape)


@dataclass(frozen=True)
class Connection:
    """The way in which a load or a producer is wired to its bus."""

    name: str  # with its class
    terminal: str  # bus and nodes, as in `65.1.2`
    delta: bool
    kv: float  # line to line, except that for one phase it is the voltage across the element
    ports: list[tuple[int, int]]  # the two nodes of each phase

    @property
    def port_v(self) -> float:
        """The rated voltage across each port."""
        return 1e3 * self.kv / (1 if self.delta or len(self.ports) == 1 else np.sqrt(3))


def node_voltages(circuit: Any) -> ComplexArray:
    """Return the complex voltage of each node, in volts, with ground first."""
    return np.concatenate(([0], circuit.YNodeVarray.view(complex)))


def activated(circuit: Any, names: Iterable[str]) -> Iterator[str]:
    """Make each of these elements the active one in turn, and yield its name, in lower case.

    This is for many elements, because OpenDSS's own search by name slows as the circuit grows.
    """
    index = {name.lower(): number for number, name in enumerate(circuit.AllElementNames)}
    for name in names:
        circuit.CktElements(index[name])
        yield name


def primitive_admittance(circuit: Any, name: str) -> ComplexArray:
    """Make the named element the active one, and return its primitive admittance matrix."""
    circuit.SetActiveElement(name)
    return _active_admittance(circuit)


def _active_admittance(circuit: Any) -> ComplexArray:
    entries = circuit.ActiveCktElement.Yprim.view(complex)
    return entries.reshape(math.isqrt(entries.size), -1, order="F")


def source_elements(circuit: Any) -> list[Element]:
    """Return every enabled voltage source."""
    names = [f"vsource.{source.Name.lower()}" for source in circuit.Vsources]
    return [_read_element(circuit, name, -1) for name in activated(circuit, names)]


def delivery_elements(circuit: Any) -> list[Element]:
    """Return every enabled power delivery element: lines, transformers, capacitors and so on."""
    listed = circuit.PDElements
    if listed.Count == 0:
        return []
    conductors = listed.AllNumConductors * listed.AllNumTerminals
    names = activated(circuit, [name.lower() for name in listed.AllNames])
    return [
        _read_element(circuit, name, first)
        for name, first in zip(names, (np.cumsum(conductors) - conductors).tolist(), strict=True)
        if circuit.ActiveCktElement.Enabled
    ]


def connections_of(circuit: Any, names: Iterable[str]) -> list[Connection]:
    """Return the connections of those of the named loads and producers that are enabled."""
    found, element = [], circuit.ActiveCktElement
    for name in activated(circuit, names):
        if element.Enabled:
            nodes, delta = element.NodeRef.tolist(), element.Properties("conn").Val == "delta"
            ports = [
                (nodes[phase], nodes[(phase + 1) % len(nodes)] if delta else nodes[-1])
                for phase in range(element.NumPhases)
            ]
            kv = float(element.Properties("kv").Val)
            found.append(Connection(name, element.BusNames[0].lower(), delta, kv, ports))
    return found


def admittance_of(elements: Iterable[Element], nodes: int) -> Admittance:
    """Collect the entries of the elements' admittance matrices. `nodes` counts ground too."""
    elements = list(elements)
    conductor_nodes = np.concatenate([element.nodes.ravel() for element in elements])
    sizes = np.array([element.nodes.size for element in elements])
    owner = np.repeat(np.arange(len(sizes)), sizes**2)
    place = np.arange(len(owner)) - (np.cumsum(sizes**2) - sizes**2)[owner]
    row, column = np.divmod(place, sizes[owner])
    start = (np.cumsum(sizes) - sizes)[owner]
    first = np.array([element.first_conductor for element in elements])[owner]
    return Admittance(
        nodes,
        np.where(first >= 0, first + row, first),  # a source's conductors are not in OpenDSS's list
        conductor_nodes[start + row],
        conductor_nodes[start + column],
        np.concatenate([element.siemens.ravel() for element in elements]),
    )


def _read_element(circuit: Any, name: str, first_conductor: int) -> Element:
    """Read the active element."""
    siemens = _active_admittance(circuit)
    element = circuit.ActiveCktElement
    buses = tuple(bus.split(".")[0].lower() for bus in element.BusNames)
    phases, nodes = element.NumPhases, element.NodeRef.astype(np.int64).reshape(len(buses), -1)
    ratings_a = np.full(len(buses), 0.0 if first_conductor < 0 else element.NormalAmps)
    kind, kv, connections = name.partition(".")[0], [], []
    if kind == "vsource":
        kv, connections = [float(element.Properties("basekv").Val)], ["wye"]
    elif kind in ("transformer", "autotrans"):
        kva, kv = ([float(v) for v in array_property(element, key)] for key in ("kvas", "kvs"))
        connections = array_property(element, "conns")
        normal_kva = float(element.Properties("normhkva").Val)
        amps_per_kva = (1 if phases == 1 else np.sqrt(3) / phases) / np.array(kv)
        ratings_a = normal_kva * np.array(kva) / kva[0] * amps_per_kva
    elif kind == "reactor" and np.isclose(ratings_a[0], _REACTOR_DEFAULTS_A).any():
        ratings_a[:] = 0
    deltas = tuple(connection in ("delta", "ll") for connection in connections)
    return Element(
        name, buses, phases, nodes, siemens, ratings_a, tuple(kv), deltas, first_conductor
    )


def array_property(element: Any, key: str) -> list[str]:
    """Return the entries of an array property of the active element, in lower case."""
    return element.Properties(key).Val.lower().strip("[] ").replace(",", " ").split()


def node_order(circuit: Any, nodes: Sequence[str]) -> IntArray:
    """Return the index in `node_voltages` of ground, and then of each of these nodes.

    OpenDSS may renumber its nodes whenever it compiles. A node that it lacks reads as ground.
    """
    now = {name.lower(): index for index, name in enumerate(circuit.YNodeOrder, 1)}
    return np.array([0, *(now.get(name, 0) for name in nodes)])
