"""Read OpenDSS's lines, transformers and shunts, one element at a time."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dss_models.network.model import Admittance, ComplexArray, FloatArray, IntArray, Names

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
    def conductors(self) -> IntArray:
        """Each conductor's index in `PDElements.AllCurrents`, as [terminal, conductor].

        The phases of a terminal come first, and any neutral after them. A source has no indices.
        """
        return self.first_conductor + np.arange(self.nodes.size).reshape(self.nodes.shape)


def node_voltages(circuit: Any) -> ComplexArray:
    """Return the complex voltage of each node, in volts, with ground first."""
    return np.concatenate(([0], circuit.YNodeVarray.view(complex)))


def primitive_admittance(circuit: Any, name: str) -> ComplexArray:
    """Make the named element the active one, and return its primitive admittance matrix."""
    circuit.SetActiveElement(name)
    entries = circuit.ActiveCktElement.Yprim.view(complex)
    return entries.reshape(round(np.sqrt(entries.size)), -1, order="F")


def source_elements(circuit: Any) -> list[Element]:
    """Return every enabled voltage source."""
    names = [f"vsource.{source.Name.lower()}" for source in circuit.Vsources]
    return [_read_element(circuit, name, -1) for name in names]


def delivery_elements(circuit: Any) -> list[Element]:
    """Return every enabled power delivery element: lines, transformers, capacitors and so on."""
    listed = circuit.PDElements
    if listed.Count == 0:
        return []
    conductors = listed.AllNumConductors * listed.AllNumTerminals
    elements = []
    for name, first in zip(listed.AllNames, np.cumsum(conductors) - conductors, strict=True):
        circuit.SetActiveElement(name)
        if circuit.ActiveCktElement.Enabled:
            elements.append(_read_element(circuit, name.lower(), int(first)))
    return elements


def admittance_of(elements: Iterable[Element], nodes: int) -> Admittance:
    """Collect the entries of the elements' admittance matrices. `nodes` counts ground too."""
    columns: list[list[Any]] = [[], [], [], []]
    for element in elements:
        element_nodes = element.nodes.ravel()
        if element.first_conductor >= 0:
            conductor = element.first_conductor + np.arange(element_nodes.size)
        else:  # a source's conductors are not in OpenDSS's list
            conductor = np.full(element_nodes.size, element.first_conductor)
        columns[0].append(np.repeat(conductor, element_nodes.size))
        columns[1].append(np.repeat(element_nodes, element_nodes.size))
        columns[2].append(np.tile(element_nodes, element_nodes.size))
        columns[3].append(element.siemens.ravel())
    return Admittance(nodes, *(np.concatenate(column) for column in columns))


def _read_element(circuit: Any, name: str, first_conductor: int) -> Element:
    siemens = primitive_admittance(circuit, name)
    element = circuit.ActiveCktElement
    buses = tuple(bus.split(".")[0].lower() for bus in element.BusNames)
    phases, nodes = element.NumPhases, element.NodeRef.astype(np.int64).reshape(len(buses), -1)
    ratings_a = np.full(len(buses), 0.0 if first_conductor < 0 else element.NormalAmps)
    kind, kv, connections = name.partition(".")[0], [], []
    if kind == "vsource":
        kv, connections = [float(element.Properties("basekv").Val)], ["wye"]
    elif kind in ("transformer", "autotrans"):
        kva, kv = ([float(v) for v in _array_property(element, key)] for key in ("kvas", "kvs"))
        connections = _array_property(element, "conns")
        normal_kva = float(element.Properties("normhkva").Val)
        amps_per_kva = (1 if phases == 1 else np.sqrt(3) / phases) / np.array(kv)
        ratings_a = normal_kva * np.array(kva) / kva[0] * amps_per_kva
    elif kind == "reactor" and np.isclose(ratings_a[0], _REACTOR_DEFAULTS_A).any():
        ratings_a[:] = 0
    deltas = tuple(connection in ("delta", "ll") for connection in connections)
    return Element(
        name, buses, phases, nodes, siemens, ratings_a, tuple(kv), deltas, first_conductor
    )


def _array_property(element: Any, key: str) -> list[str]:
    return element.Properties(key).Val.lower().strip("[] ").replace(",", " ").split()
