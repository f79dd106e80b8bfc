"""What a sweep's cells say together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from scenarios.arrays import BoolArray
from scenarios.devices.base import Devices

_LEVELS = ["across_percent", "up_percent", "capacity_percent"]


def describe(cells: pd.DataFrame, *kinds: str) -> dict[str, Any]:
    """`kinds` are the one across, the one up, and the one that was maximised."""
    largest = cells.loc[cells["feasible"], _LEVELS].max()
    return {
        "volume": volume(cells),
        "feasible_cells": cells["feasible"].sum(),
        "largest_percent": dict(zip(kinds, largest, strict=True)),
    }


def volume(cells: pd.DataFrame) -> float:
    """Under the surface of capacities, by trapezoids, with each level as a share of 100 %."""
    surface = cells.pivot(index="up_percent", columns="across_percent", values="capacity_percent")
    rows = np.trapezoid(surface.to_numpy(float), surface.columns.to_numpy(float))
    return float(np.trapezoid(rows, surface.index.to_numpy(float)) / 100**3)


def is_pareto(cells: pd.DataFrame, axes: Sequence[type[Devices]]) -> BoolArray:
    """The feasible cells that no other betters in one level without being worse in another.

    Each cell is an ε-constraint problem. More is better, except of a kind that has no capacity of
    its own: batteries are a cost.
    """
    good = cells[_LEVELS].to_numpy() * [*(1 if kind.design_start else -1 for kind in axes), 1]
    feasible = cells["feasible"].to_numpy(bool)
    ahead = good[feasible][:, None] - good
    return np.asarray(feasible & ~((ahead >= 0).all(axis=2) & (ahead > 0).any(axis=2)).any(axis=0))
