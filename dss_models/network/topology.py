"""Find how a feeder's buses are connected: islands, grounding and distance from the source.

In this module, `index` maps each bus's name to its position.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra

from dss_models.network.elements import Element
from dss_models.network.model import BoolArray, FloatArray, IntArray, Network

ROOT3 = float(np.sqrt(3))


def node_numbers(circuit: Any) -> IntArray:
    """Return each node's number within its bus, ground first. The numbers 1 to 3 are phases."""
    return np.array([0, *(int(name.rsplit(".", 1)[1]) for name in circuit.YNodeOrder)])


def islands(index: Mapping[str, int], elements: Sequence[Element]) -> IntArray:
    """Return a label for each bus. Buses joined with no transformer in between share one."""
    wires = {
        (index[element.buses[0]], index[element.buses[-1]]): 1.0
        for element in elements
        if not element.rated_kv
    }
    return connected_components(_graph(len(index), wires), directed=False)[1]


def grounded(index: Mapping[str, int], elements: Sequence[Element], numbers: IntArray) -> BoolArray:
    """Return whether each bus is in the same island as a source or a winding with a neutral.

    `numbers` is the result of `node_numbers`.
    """
    grounded_buses = []
    for element in elements:
        for bus, nodes, delta in zip(element.buses, element.nodes, element.deltas, strict=False):
            used = numbers[nodes]
            if element.first_conductor < 0 or (not delta and ((used == 0) | (used > 3)).any()):
                grounded_buses.append(index[bus])
    island = islands(index, elements)
    return np.isin(island, island[grounded_buses])


def distances(
    index: Mapping[str, int], branches: Sequence[Element], base_kv: FloatArray, source: int
) -> FloatArray:
    """Return each bus's least series impedance from the source, per unit of 1 MVA per phase."""
    impedance: dict[tuple[int, int], float] = {}
    for branch in branches:
        width, a = branch.nodes.shape[1], index[branch.buses[0]]
        for end, bus in enumerate(branch.buses[1:], 1):
            b, coupling = index[bus], branch.siemens[:width, end * width : (end + 1) * width]
            if (mva := np.abs(coupling).max() * base_kv[a] * base_kv[b]) > 0:
                impedance[a, b] = min(1 / mva, impedance.get((a, b), np.inf))
    return dijkstra(_graph(len(index), impedance), directed=False, indices=source)


def regulated_voltmeters(network: Network, regulators: Collection[str]) -> IntArray:
    """Return, for each voltmeter, the voltmeter at the output of the nearest regulator upstream.

    The two voltmeters are on the same phase. The index is -1 where there is no such voltmeter.
    `regulators` holds the names of the regulated transformers.
    """
    branches, meters = network.branches, network.voltmeters
    ends = list(zip(branches.from_bus.tolist(), branches.to_bus.tolist(), strict=True))
    tapped = {
        frozenset(pair)
        for pair, name in zip(ends, branches.name, strict=True)
        if name in regulators
    }
    graph = _graph(len(network.buses.name), dict.fromkeys(ends, 1.0))
    order, parent = breadth_first_order(graph, network.source_bus, directed=False)
    regulator_bus = np.full(len(parent), -1)
    for bus in order[1:]:
        regulator_bus[bus] = (
            bus if frozenset((bus, parent[bus])) in tapped else regulator_bus[parent[bus]]
        )
    phase_suffixes = [
        name[len(network.buses.name[bus]) :]
        for name, bus in zip(meters.name, meters.bus, strict=True)
    ]
    index = {key: meter for meter, key in enumerate(zip(meters.bus, phase_suffixes, strict=True))}
    return np.array(
        [index.get(key, -1) for key in zip(regulator_bus[meters.bus], phase_suffixes, strict=True)]
    )


def _graph(size: int, weights: dict[tuple[int, int], float]) -> Any:
    ends = np.array(list(weights), dtype=np.int32).reshape(-1, 2).T
    return coo_array((list(weights.values()), tuple(ends)), shape=(size, size)).tocsr()
