"""Draw the feeder's buses and branches. Every figure that is a map uses this."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection

from cosim.display.bus_positions import bus_positions
from cosim.display.stored_types import Tables

# Lines and dots have their full size on a feeder of up to this many buses, which is about the size
# of IEEE 123. On a larger feeder they shrink, or they would cover each other.
_FULL_SIZE_BUSES = 130


class FeederDrawing:
    """The layout of a feeder, with methods that draw on it. `options` go to Matplotlib."""

    def __init__(self, tables: Tables) -> None:
        self._buses, self.branches = tables["buses"], tables["branches"]
        self.positions = bus_positions(self._buses, self.branches)
        ends = [self.positions.loc[self.branches[end]].to_numpy() for end in ("from_bus", "to_bus")]
        self._segments = np.stack(ends, 1)
        self.dot_scale = min(1.0, _FULL_SIZE_BUSES / len(self._buses))

    def outline(self, axes: Any, title: str) -> None:
        """Draw the branches in grey and mark the source, with no axes."""
        axes.add_collection(LineCollection(list(self._segments), colors="#BBBBBB", linewidths=0.7))
        source = self.positions[self._buses["is_source"].to_numpy()].to_numpy()
        axes.scatter(*source.T, marker="s", s=45, fc="none", ec="black", zorder=4, label="Source")
        axes.set_title(title, size=10)
        axes.set_aspect("equal", adjustable="datalim")
        axes.margins(0.06)
        axes.set_axis_off()

    def lines(self, axes: Any, values: Any, **options: Any) -> Any:
        """Colour the branches that have a value."""
        has_value, width = np.isfinite(values), 0.8 + 1.6 * self.dot_scale**0.5
        lines = LineCollection(
            list(self._segments[has_value]), array=values[has_value], linewidths=width, **options
        )
        return axes.add_collection(lines)

    def dots(self, axes: Any, buses: pd.Index | pd.Series, **options: Any) -> Any:
        """Draw a dot at each of the named buses."""
        xy = self.positions.loc[buses].to_numpy()
        return axes.scatter(*xy.T, **{"lw": 0, "zorder": 3, **options})

    def coloured_dots(self, axes: Any, values: pd.Series, **options: Any) -> Any:
        """Draw a small dot at each bus that has a value, coloured by that value."""
        values = values.dropna()
        return self.dots(axes, values.index, c=values, s=max(22 * self.dot_scale, 2), **options)

    def bubbles(self, axes: Any, kw: pd.Series, **options: Any) -> Any:
        """Draw a dot at each bus, with its colour by the value and its area by the magnitude.

        `options` must have a `norm`.
        """
        kw = kw[kw.abs() > 0].sort_values(key=abs, ascending=False)
        area = 130 * self.dot_scale**0.7 * kw.abs() / options["norm"].vmax
        return self.dots(
            axes, kw.index, c=kw, s=area, ec="#555555", lw=0.3 * self.dot_scale, **options
        )
