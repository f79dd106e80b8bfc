"""Decide where to draw each bus, whether or not the circuit gives coordinates."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order

from cosim.summary.hosting import HostingCase
from cosim.summary.study import Case
from cosim.summary.violations import Violation


def bus_positions(buses: pd.DataFrame, branches: pd.DataFrame) -> pd.DataFrame:
    """Return the x and y of each bus, indexed by its name.

    A bus without coordinates takes those of a neighbour. If fewer than a tenth of the buses have
    distinct coordinates, the whole feeder is laid out as a tree.
    """
    names = pd.Index(buses["bus"])
    ends = tuple(names.get_indexer(pd.Index(branches[end])) for end in ("from_bus", "to_bus"))
    graph = coo_array((np.ones(len(branches)), ends), shape=(len(names),) * 2).tocsr()
    order, parent = depth_first_order(graph, int(buses["is_source"].argmax()), directed=False)
    xy = buses[["x", "y"]].to_numpy(copy=True)
    if len(np.unique(xy[np.isfinite(xy).all(axis=1)], axis=0)) < max(2, len(names) / 10):
        xy = _tree(order, parent)
    # `place` is the bus whose coordinates each bus takes, or -1 while it has none.
    place = np.where(np.isnan(xy).any(axis=1), -1, np.arange(len(xy))).tolist()
    fed = list(zip(order[1:].tolist(), parent[order[1:]].tolist(), strict=True))
    # First, a bus without coordinates takes those of a bus that it feeds.
    for bus, feeding in reversed(fed):
        if place[feeding] < 0:
            place[feeding] = place[bus]
    # Any bus that is left, such as a service, takes those of the bus that feeds it.
    for bus, feeding in fed:
        if place[bus] < 0:
            place[bus] = place[feeding]
    xy = np.vstack([xy, [np.nan, np.nan]])[place]
    return pd.DataFrame(xy, index=names, columns=["x", "y"])


def marked_violation(case: Case) -> Violation | None:
    """Return what a map marks: the limit of a hosting capacity, or else the worst violation.

    Return None if that has no place on the feeder.
    """
    marked = case.limit if isinstance(case, HostingCase) else case.worst_violation
    return marked if isinstance(marked, Violation) and marked.bus else None


def buses_of(violation: Violation, branches: pd.DataFrame) -> list[str]:
    """Return both ends of the violation's branch, or its bus if its element is no branch."""
    ends = branches.loc[branches["element"] == violation.element, ["from_bus", "to_bus"]]
    return ends.iloc[0].tolist() if len(ends) else [violation.bus]


def _tree(order: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Lay the buses out with the source at the left, and a new row for each lateral.

    `order` is the depth-first order of the buses, and `parent` is the bus that feeds each.
    """
    xy = np.full((len(parent), 2), np.nan)
    xy[order[0]], row = 0, 0
    for before, bus in pairwise(order):
        row += parent[bus] != before
        xy[bus] = xy[parent[bus], 0] + 1, -row
    return xy / np.maximum(np.nanmax(np.abs(xy), axis=0), 1) * (1.3, 1)
