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
# A feeder of more buses goes into an SVG as pixels. At this size, each map takes about 1 MB.
_MOST_VECTOR_BUSES = 5000


class FeederDrawing:
    """The layout of a feeder, with methods that draw on it. `options` go to Matplotlib."""

    def __init__(self, tables: Tables) -> None:
        self._buses, self.branches = tables["buses"], tables["branches"]
        self.positions = bus_positions(self._buses, self.branches)
        ends = [self.positions.loc[self.branches[end]].to_numpy() for end in ("from_bus", "to_bus")]
        # Each branch is its two ends and a gap, so that one line can hold many branches.
        self._segments = np.stack([*ends, np.full_like(ends[0], np.nan)], 1)
        self._rasterized = len(self._buses) > _MOST_VECTOR_BUSES
        self.dot_scale = min(1.0, _FULL_SIZE_BUSES / len(self._buses))

    def outline(self, axes: Any, title: str) -> None:
        """Draw the branches in grey and mark the source, with no axes."""
        self._add_lines(axes, [self._segments], colors="#BBBBBB", linewidths=0.7)
        axes.update_datalim(self._segments.reshape(-1, 2))
        source = self.positions[self._buses["is_source"].to_numpy()].to_numpy()
        axes.scatter(*source.T, marker="s", s=45, fc="none", ec="black", zorder=4, label="Source")
        axes.set_title(title, size=10)
        axes.set_aspect("equal", adjustable="datalim")
        axes.margins(0.06)
        axes.set_axis_off()

    def lines(self, axes: Any, values: Any, **options: Any) -> Any:
        """Colour the branches that have a value. `options` must have a `norm` and a `cmap`.

        The branches of each colour are one line, which is far quicker to draw than a line for each.
        """
        has_value, width = np.isfinite(values), 0.8 + 1.6 * self.dot_scale**0.5
        segments, values = self._segments[has_value], values[has_value]
        shades = options["cmap"].N
        shade = np.floor(np.clip(np.asarray(options["norm"](values)) * shades, 0, shades - 1))
        found, first = np.unique(shade, return_index=True)
        groups = [segments[shade == each] for each in found]
        return self._add_lines(axes, groups, array=values[first], linewidths=width, **options)

    def _add_lines(self, axes: Any, groups: list[np.ndarray], **options: Any) -> Any:
        """Draw one line for each group of segments."""
        lines = [group.reshape(-1, 2) for group in groups]
        collection = LineCollection(lines, rasterized=self._rasterized, **options)
        return axes.add_collection(collection, autolim=False)

    def dots(self, axes: Any, buses: pd.Index | pd.Series, **options: Any) -> Any:
        """Draw a dot at each of the named buses."""
        xy = self.positions.loc[buses].to_numpy()
        return axes.scatter(*xy.T, **{"lw": 0, "zorder": 3, **options}, rasterized=self._rasterized)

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
