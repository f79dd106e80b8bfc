"""Find how a feeder's buses are connected: islands, regulators and distance from the source.

In this module, `index` maps each bus's name to its position.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra

from dss_models.network.elements import Element
from dss_models.network.model import FloatArray, IntArray, Network

ROOT3 = float(np.sqrt(3))


def components(size: int, pairs: Iterable[tuple[int, int]]) -> IntArray:
    """Return a label for each of `size` items. Items that `pairs` join share one.

    The labels count up from 0 in the order in which they first appear.
    """
    graph = _graph(size, dict.fromkeys(pairs, 1.0))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def islands(index: Mapping[str, int], elements: Sequence[Element]) -> IntArray:
    """Return a label for each bus. Buses joined with no transformer in between share one."""
    ends = ((index[e.buses[0]], index[e.buses[-1]]) for e in elements if not e.rated_kv)
    return components(len(index), ends)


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


def regions(network: Network, buses_in_each: int) -> IntArray:
    """Divide the buses into connected regions of about this size, and return each bus's number.

    Regions are cut from the far ends of the feeder. Region 0 is what remains around the source,
    with any buses that are not connected to it. A feeder of under twice that size is one region.
    """
    branches, count = network.branches, len(network.buses.name)
    region = np.zeros(count, dtype=np.int64)
    if count < 2 * buses_in_each:
        return region
    ends = zip(branches.from_bus.tolist(), branches.to_bus.tolist(), strict=True)
    graph = _graph(count, dict.fromkeys(ends, 1.0))
    order, parent = breadth_first_order(graph, network.source_bus, directed=False)
    uncut, cuts = np.ones(count, dtype=np.int64), 0
    for bus in order[:0:-1].tolist():
        if uncut[bus] >= buses_in_each:
            region[bus] = cuts = cuts + 1
        else:
            uncut[parent[bus]] += uncut[bus]
    for bus in order[1:].tolist():
        region[bus] = region[bus] or region[parent[bus]]
    return region


def _graph(size: int, weights: dict[tuple[int, int], float]) -> Any:
    ends = np.array(list(weights), dtype=np.int32).reshape(-1, 2).T
    return coo_array((list(weights.values()), tuple(ends)), shape=(size, size)).tocsr()
