"""The feeder from above, as every map draws it."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection

from cosim.display.bus_positions import positions
from cosim.display.stored_types import Tables

_ROOMY = 130  # buses: beyond that, lines and dots shrink


class Sketch:
    def __init__(self, tables: Tables) -> None:
        self._buses, self.branches = tables["buses"], tables["branches"]
        self.place = positions(self._buses, self.branches)
        ends = [self.place.loc[self.branches[end]].to_numpy() for end in ("from_bus", "to_bus")]
        self._segments = np.stack(ends, 1)
        self.room = min(1.0, _ROOMY / len(self._buses))

    def outline(self, axes: Any, title: str) -> None:
        """Grey branches and the source, with no axes."""
        axes.add_collection(LineCollection(list(self._segments), colors="#BBBBBB", linewidths=0.7))
        source = self.place[self._buses["is_source"].to_numpy()].to_numpy()
        axes.scatter(*source.T, marker="s", s=45, fc="none", ec="black", zorder=4, label="Source")
        axes.set_title(title, size=10)
        axes.set_aspect("equal", adjustable="datalim")
        axes.margins(0.06)
        axes.set_axis_off()

    def lines(self, axes: Any, values: Any, **look: Any) -> Any:
        """Colour the branches that have a value."""
        known, width = np.isfinite(values), 0.8 + 1.6 * self.room**0.5
        lines = LineCollection(
            list(self._segments[known]), array=values[known], linewidths=width, **look
        )
        return axes.add_collection(lines)

    def dots(self, axes: Any, buses: pd.Index | pd.Series, **look: Any) -> Any:
        xy = self.place.loc[buses].to_numpy()
        return axes.scatter(*xy.T, **{"lw": 0, "zorder": 3, **look})

    def coloured_dots(self, axes: Any, values: pd.Series, **look: Any) -> Any:
        values = values.dropna()
        return self.dots(axes, values.index, c=values, s=max(22 * self.room, 2), **look)

    def bubbles(self, axes: Any, kw: pd.Series, **look: Any) -> Any:
        """Coloured by value, with an area by its size. `look` must have a `norm`."""
        kw = kw[kw.abs() > 0].sort_values(key=abs, ascending=False)
        area = 130 * self.room**0.7 * kw.abs() / look["norm"].vmax
        return self.dots(axes, kw.index, c=kw, s=area, ec="#555555", lw=0.3 * self.room, **look)
