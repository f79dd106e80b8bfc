"""Summarise a sweep: the volume of its feasible space, and its Pareto front.

A sweep's table has a row for each cell of a grid. The cell fixes the penetrations of two kinds of
device, called *across* and *up*, and holds the capacity found for a third.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cosim.summary.sizing import (
    SizedCase,
    SweepCase,
)
from scenarios.arrays import BoolArray
from scenarios.devices.base import Devices

_PENETRATION_COLUMNS = ["across_percent", "up_percent", "capacity_percent"]


def describe(best: SizedCase, cells: pd.DataFrame, *kinds: str) -> SweepCase:
    """Return the summary of a case: that of its `best` cell, with the figures of all its `cells`.

    `kinds` names the kind across, the kind up, and the kind that was maximised.
    """
    largest = cells.loc[cells["feasible"], _PENETRATION_COLUMNS].max()
    return SweepCase(
        **best.given_fields(),
        volume=volume(cells),
        feasible_cells=cells["feasible"].sum(),
        largest_percent=dict(zip(kinds, largest, strict=True)),
    )


def volume(cells: pd.DataFrame) -> float:
    """Return the volume under the surface of capacities, by trapezoids. 100 % counts as 1."""
    surface = cells.pivot(index="up_percent", columns="across_percent", values="capacity_percent")
    rows = np.trapezoid(surface.to_numpy(float), surface.columns.to_numpy(float))
    return float(np.trapezoid(rows, surface.index.to_numpy(float)) / 100**3)


def is_pareto(cells: pd.DataFrame, axes: Sequence[type[Devices]]) -> BoolArray:
    """Return which cells are feasible and are not dominated by another feasible cell.

    A cell dominates another if it is better in one penetration and worse in none. More is better,
    except for a kind that has no hosting capacity of its own: batteries count as a cost. `axes`
    holds the kinds across and up.
    """
    merit = cells[_PENETRATION_COLUMNS].to_numpy() * [
        *(1 if kind.design_start else -1 for kind in axes),
        1,
    ]
    feasible = cells["feasible"].to_numpy(bool)
    advantage = merit[feasible][:, None] - merit
    dominates = (advantage >= 0).all(axis=2) & (advantage > 0).any(axis=2)  # [feasible cell, cell]
    return np.asarray(feasible & ~dominates.any(axis=0))
