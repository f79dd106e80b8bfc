"""Read OpenDSS's lines, transformers and shunts, one element at a time."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dss_models.network.model import Admittance, ComplexArray, FloatArray, IntArray, Names

# What 100 kvar draws at 12.47 kV: the rating left on a reactor that is given by its impedance.
_REACTOR_DEFAULTS_A = (100 / 12.47, 100 / 12.47 / np.sqrt(3))


@dataclass(frozen=True)
class Element:
    name: str
    buses: Names  # one a terminal
    phases: int
    nodes: IntArray  # [terminal, conductor]
    siemens: ComplexArray  # the element's own admittance matrix
    ratings_a: FloatArray  # one a terminal
    rated_kv: tuple[float, ...]  # one a winding, or one for a source; otherwise empty
    deltas: tuple[bool, ...]  # likewise
    first_conductor: int  # its place in `PDElements.AllCurrents`; -1 for the source


def node_voltages(circuit: Any) -> ComplexArray:
    """Volts at each node, ground first."""
    return np.concatenate(([0], circuit.YNodeVarray.view(complex)))


def own_admittance(circuit: Any, name: str) -> ComplexArray:
    circuit.SetActiveElement(name)
    entries = circuit.ActiveCktElement.Yprim.view(complex)
    return entries.reshape(round(np.sqrt(entries.size)), -1, order="F")


def source_elements(circuit: Any) -> list[Element]:
    names = [f"vsource.{source.Name.lower()}" for source in circuit.Vsources]
    return [_read(circuit, name, -1) for name in names]


def delivery_elements(circuit: Any) -> list[Element]:
    """Every enabled element that carries power rather than making or using it."""
    listed = circuit.PDElements
    if listed.Count == 0:
        return []
    conductors = listed.AllNumConductors * listed.AllNumTerminals
    elements = []
    for name, first in zip(listed.AllNames, np.cumsum(conductors) - conductors, strict=True):
        circuit.SetActiveElement(name)
        if circuit.ActiveCktElement.Enabled:
            elements.append(_read(circuit, name.lower(), int(first)))
    return elements


def admittance_of(elements: Iterable[Element], nodes: int) -> Admittance:
    columns: list[list[Any]] = [[], [], [], []]
    for element in elements:
        own = element.nodes.ravel()
        conductor = element.first_conductor + np.arange(own.size) * (element.first_conductor >= 0)
        columns[0].append(np.repeat(conductor, own.size))
        columns[1].append(np.repeat(own, own.size))
        columns[2].append(np.tile(own, own.size))
        columns[3].append(element.siemens.ravel())
    return Admittance(nodes, *(np.concatenate(column) for column in columns))


def _read(circuit: Any, name: str, first_conductor: int) -> Element:
    siemens = own_admittance(circuit, name)
    element = circuit.ActiveCktElement
    buses = tuple(bus.split(".")[0].lower() for bus in element.BusNames)
    phases, nodes = element.NumPhases, element.NodeRef.astype(np.int64).reshape(len(buses), -1)
    ratings_a = np.full(len(buses), 0.0 if first_conductor < 0 else element.NormalAmps)
    kind, kv, connections = name.partition(".")[0], [], []
    if kind == "vsource":
        kv, connections = [float(element.Properties("basekv").Val)], ["wye"]
    elif kind in ("transformer", "autotrans"):
        kva, kv = ([float(v) for v in _entries(element, key)] for key in ("kvas", "kvs"))
        connections = _entries(element, "conns")
        normal_kva = float(element.Properties("normhkva").Val)
        amps_per_kva = (1 if phases == 1 else np.sqrt(3) / phases) / np.array(kv)
        ratings_a = normal_kva * np.array(kva) / kva[0] * amps_per_kva
    elif kind == "reactor" and np.isclose(ratings_a[0], _REACTOR_DEFAULTS_A).any():
        ratings_a[:] = 0
    deltas = tuple(connection in ("delta", "ll") for connection in connections)
    return Element(
        name, buses, phases, nodes, siemens, ratings_a, tuple(kv), deltas, first_conductor
    )


def _entries(element: Any, key: str) -> list[str]:
    return element.Properties(key).Val.lower().strip("[] ").replace(",", " ").split()
