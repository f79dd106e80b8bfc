"""Where to draw each bus, whether or not the circuit says."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order

from cosim.display.stored_types import Summary


def positions(buses: pd.DataFrame, branches: pd.DataFrame) -> pd.DataFrame:
    """x and y by bus. A bus without them stands at its neighbour; with hardly any, draw a tree."""
    names = pd.Index(buses["bus"])
    ends = tuple(names.get_indexer(pd.Index(branches[end])) for end in ("from_bus", "to_bus"))
    graph = coo_array((np.ones(len(branches)), ends), shape=(len(names),) * 2).tocsr()
    order, parent = depth_first_order(graph, int(buses["is_source"].argmax()), directed=False)
    xy = buses[["x", "y"]].to_numpy(copy=True)
    if len(np.unique(xy[np.isfinite(xy).all(axis=1)], axis=0)) < max(2, len(names) / 10):
        xy = _tree(order, parent)
    for bus in order[:0:-1]:  # the source side takes the place of what it feeds...
        if np.isnan(xy[parent[bus]]).any():
            xy[parent[bus]] = xy[bus]
    for bus in order[1:]:  # ...and a service takes the place of its transformer
        if np.isnan(xy[bus]).any():
            xy[bus] = xy[parent[bus]]
    return pd.DataFrame(xy, index=names, columns=["x", "y"])


def buses_of(violation: Summary, branches: pd.DataFrame) -> list[str]:
    """Both ends of its branch, or else its bus."""
    ends = branches.loc[branches["element"] == violation["element"], ["from_bus", "to_bus"]]
    return ends.iloc[0].tolist() if len(ends) else [violation["bus"]]


def _tree(order: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Depth runs to the right, and each end of a lateral has a row of its own."""
    xy = np.full((len(parent), 2), np.nan)
    xy[order[0]], row = 0, 0
    for before, bus in pairwise(order):
        row += parent[bus] != before
        xy[bus] = xy[parent[bus], 0] + 1, -row
    return xy / np.maximum(np.nanmax(np.abs(xy), axis=0), 1) * (1.3, 1)
