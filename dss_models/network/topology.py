"""What is joined to what."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra

from dss_models.network.elements import Element
from dss_models.network.model import BoolArray, FloatArray, IntArray, Network

ROOT3 = float(np.sqrt(3))


def node_numbers(circuit: Any) -> IntArray:
    """Each node's number within its bus, ground first: 1 to 3 are phases."""
    return np.array([0, *(int(name.rsplit(".", 1)[1]) for name in circuit.YNodeOrder)])


def islands(index: Mapping[str, int], elements: Sequence[Element]) -> IntArray:
    """A label for each bus, shared by those that metal joins with no transformer between."""
    wires = {
        (index[element.buses[0]], index[element.buses[-1]]): 1.0
        for element in elements
        if not element.rated_kv
    }
    return connected_components(_graph(len(index), wires), directed=False)[1]


def grounded(index: Mapping[str, int], elements: Sequence[Element], numbers: IntArray) -> BoolArray:
    """Whether metal joins each bus to a source, or to a winding that has a neutral."""
    anchors = []
    for element in elements:
        for bus, nodes, delta in zip(element.buses, element.nodes, element.deltas, strict=False):
            used = numbers[nodes]
            if element.first_conductor < 0 or (not delta and ((used == 0) | (used > 3)).any()):
                anchors.append(index[bus])
    island = islands(index, elements)
    return np.isin(island, island[anchors])


def distances(
    index: Mapping[str, int], branches: Sequence[Element], base_kv: FloatArray, source: int
) -> FloatArray:
    """The least series impedance from the source, per unit of 1 MVA a phase."""
    impedance: dict[tuple[int, int], float] = {}
    for branch in branches:
        width, a = branch.nodes.shape[1], index[branch.buses[0]]
        for end, bus in enumerate(branch.buses[1:], 1):
            b, coupling = index[bus], branch.siemens[:width, end * width : (end + 1) * width]
            if (mva := np.abs(coupling).max() * base_kv[a] * base_kv[b]) > 0:
                impedance[a, b] = min(1 / mva, impedance.get((a, b), np.inf))
    return dijkstra(_graph(len(index), impedance), directed=False, indices=source)


def regulated_voltmeters(network: Network, regulators: Collection[str]) -> IntArray:
    """For each voltmeter, that of its phase just past the last regulator before it; or -1."""
    branches, meters = network.branches, network.voltmeters
    ends = list(zip(branches.from_bus.tolist(), branches.to_bus.tolist(), strict=True))
    tapped = {
        frozenset(pair)
        for pair, name in zip(ends, branches.name, strict=True)
        if name in regulators
    }
    graph = _graph(len(network.buses.name), dict.fromkeys(ends, 1.0))
    order, parent = breadth_first_order(graph, network.source_bus, directed=False)
    held = np.full(len(parent), -1)
    for bus in order[1:]:
        held[bus] = bus if frozenset((bus, parent[bus])) in tapped else held[parent[bus]]
    nodes = [
        name[len(network.buses.name[bus]) :]
        for name, bus in zip(meters.name, meters.bus, strict=True)
    ]
    index = {key: meter for meter, key in enumerate(zip(meters.bus, nodes, strict=True))}
    return np.array([index.get(key, -1) for key in zip(held[meters.bus], nodes, strict=True)])


def _graph(size: int, weights: dict[tuple[int, int], float]) -> Any:
    ends = np.array(list(weights), dtype=np.int32).reshape(-1, 2).T
    return coo_array((list(weights.values()), tuple(ends)), shape=(size, size)).tocsr()
