"""Read OpenDSS's lines, transformers and shunts, one element at a time."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dss_models.network import Admittance, ComplexArray, FloatArray, IntArray, Names


@dataclass(frozen=True)
class Element:
    name: str
    buses: Names  # one a terminal
    phases: int
    nodes: IntArray  # [terminal, conductor]
    siemens: ComplexArray  # the element's own admittance matrix
    ratings_a: FloatArray  # one a terminal
    deltas: tuple[bool, ...]  # one a winding; empty for anything but a transformer
    first_conductor: int  # its place in `PDElements.AllCurrents`; -1 for the source

    @property
    def is_transformer(self) -> bool:
        return bool(self.deltas)


def node_voltages(circuit: Any) -> ComplexArray:
    """Volts at each node, ground first."""
    return np.concatenate(([0], circuit.YNodeVarray.view(complex)))


def own_admittance(circuit: Any, name: str) -> ComplexArray:
    circuit.SetActiveElement(name)
    entries = circuit.ActiveCktElement.Yprim.view(complex)
    return entries.reshape(round(np.sqrt(entries.size)), -1, order="F")


def source_element(circuit: Any) -> Element:
    return _read(circuit, "vsource.source", -1)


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


def admittance_of(elements: Iterable[Element]) -> Admittance:
    columns: list[list[Any]] = [[], [], [], []]
    for element in elements:
        nodes = element.nodes.ravel()
        conductor = element.first_conductor + np.arange(nodes.size) * (element.first_conductor >= 0)
        columns[0].append(np.repeat(conductor, nodes.size))
        columns[1].append(np.repeat(nodes, nodes.size))
        columns[2].append(np.tile(nodes, nodes.size))
        columns[3].append(element.siemens.ravel())
    return Admittance(*(np.concatenate(column) for column in columns))


def _read(circuit: Any, name: str, first_conductor: int) -> Element:
    siemens = own_admittance(circuit, name)
    element = circuit.ActiveCktElement
    buses = tuple(bus.split(".")[0].lower() for bus in element.BusNames)
    phases, nodes = element.NumPhases, element.NodeRef.astype(np.int64).reshape(len(buses), -1)
    ratings_a = np.full(len(buses), 0.0 if first_conductor < 0 else element.NormalAmps)
    deltas = []
    if name.startswith("transformer."):
        transformer = circuit.Transformers
        transformer.Name = name.split(".", 1)[1]
        normal_kva = float(element.Properties("normhkva").Val)
        kva, kv = np.zeros((2, len(buses)))
        for winding in range(len(buses)):
            transformer.Wdg = winding + 1
            kva[winding], kv[winding] = transformer.kVA, transformer.kV
            deltas.append(bool(transformer.IsDelta))
        amps_per_kva = 1 / kv if phases == 1 else np.sqrt(3) / (phases * kv)
        ratings_a = normal_kva * kva / kva[0] * amps_per_kva
    return Element(name, buses, phases, nodes, siemens, ratings_a, tuple(deltas), first_conductor)
