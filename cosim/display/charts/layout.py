"""Lay out a figure once, so that it can be drawn in several formats with little further work.

Left to itself, Matplotlib chooses an axis's ticks and measures their labels several times in each
pass of the layout, and again in each drawing. That takes longer than the drawing does. Here the
ticks are chosen and measured once, and the constrained layout is given only the room they need.
"""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import FixedFormatter, FixedLocator
from matplotlib.transforms import Bbox, ScaledTranslation

# A tick counts as within its axis up to this share of the axis's length. Matplotlib allows as much.
_TICK_TOLERANCE = 1e-10
# As an axis shortens, its last label moves out towards the panel's corner. Down to this share of
# the length at which it was measured, the label stays within the layout's padding.
_SHORTEST_UNMEASURED = 0.85


def fix_layout(figure: Figure, renderer: Any) -> None:
    """Fix the panels, ticks and axis labels in place. The figure must not be changed afterwards."""
    engine: Any = figure.get_layout_engine()
    # A three-dimensional panel places its own ticks, and a map has none.
    panels = [axes for axes in figure.axes if axes.axison and axes.name == "rectilinear"]
    rooms = [_AxisRoom(axis) for axes in panels for axis in (axes.xaxis, axes.yaxis)]
    # Panels that share an axis share one set of ticks.
    ticks = {id(room.axis.major): _Ticks(room.axis) for room in rooms}
    for axes in panels:
        axes.spines[:].set_in_layout(False)

    def choose_ticks() -> bool:
        """Suit the ticks to the panels' sizes, and return whether any needs other margins now."""
        changed = {key for key, each in ticks.items() if each.choose()}
        resized = [
            room.measure(renderer)
            for room in rooms
            if id(room.axis.major) in changed or room.has_shrunk()
        ]
        return any(resized)

    choose_ticks()
    engine.execute(figure)
    if choose_ticks():
        engine.execute(figure)
    for room in rooms:
        room.remove()
        room.axis.set_visible(True)
    figure.set_layout_engine("none")


class _Ticks:
    """The major ticks of an axis, which change only when `choose` is called."""

    def __init__(self, axis: Any) -> None:
        self._axis = axis
        self._locator, self._formatter = axis.get_major_locator(), axis.get_major_formatter()
        self._positions: np.ndarray | None = None

    def choose(self) -> bool:
        """Give the axis the ticks that suit its present length. Return whether they changed."""
        positions = np.asarray(self._locator(), dtype=float)
        if self._positions is not None and np.array_equal(positions, self._positions):
            return False
        self._positions = positions
        labels = self._formatter.format_ticks(positions)
        low, high = sorted(self._axis.get_view_interval())
        slack = _TICK_TOLERANCE * (high - low)
        shown = np.flatnonzero((low - slack <= positions) & (positions <= high + slack))
        formatter = FixedFormatter([labels[tick] for tick in shown])
        formatter.set_offset_string(self._formatter.get_offset())
        self._axis.set_major_locator(FixedLocator(positions[shown].tolist()))
        self._axis.set_major_formatter(formatter)
        return True


class _AxisRoom(Artist):
    """Stands in for an axis in the layout, as a margin around its panel."""

    def __init__(self, axis: Any) -> None:
        super().__init__()
        self.axis = axis
        self._margins = np.full(4, np.nan)  # in pixels, from the panel's x0, y0, x1 and y1
        self._measured_length = 0.0
        self._along = ("x", "y").index(axis.axis_name)
        axis.axes.add_artist(self)
        self.set_clip_on(False)

    def has_shrunk(self) -> bool:
        """Return whether the axis is much shorter than when it was measured."""
        length = self.axis.axes.bbox.size[self._along]
        return bool(length < _SHORTEST_UNMEASURED * self._measured_length)

    def measure(self, renderer: Any) -> bool:
        """Place the axis's label and hide the axis. Return whether it needs other margins now."""
        axis, panel = self.axis, self.axis.axes.bbox.frozen()
        self._measured_length = panel.size[self._along]
        axis.set_label_coords(0.5, 0.5)  # The ticks are measured with the label out of the way.
        axis.set_visible(True)
        labelled = axis.label.get_visible() and bool(axis.label.get_text())
        axis.label.set_visible(False)
        room = Bbox.union([panel, axis.get_tightbbox(renderer) or panel]).extents - panel.extents
        axis.set_visible(False)
        # The tick marks, which are below or on the left, need room even if they have no labels.
        marks = axis.get_tick_padding() * axis.axes.figure.dpi / 72
        room[1 - self._along] = min(room[1 - self._along], -marks)
        if labelled:
            axis.label.set_visible(True)
            self._place_label(room, renderer)
        before, self._margins = self._margins, room
        return not np.allclose(before, room, atol=1)

    def _place_label(self, margins: np.ndarray, renderer: Any) -> None:
        """Put the label just beyond the `margins`, and widen them to hold it."""
        axis, axes = self.axis, self.axis.axes
        side = ("left", "bottom", "right", "top").index(axis.get_label_position())
        outward, across = (1 if side >= 2 else -1), side % 2
        place, offset_in = [0.5, 0.5], [0.0, 0.0]
        place[across] = float(side >= 2)
        offset_in[across] = margins[side] / axes.figure.dpi + outward * axis.labelpad / 72
        offset = ScaledTranslation(offset_in[0], offset_in[1], axes.figure.dpi_scale_trans)
        axis.set_label_coords(*place, transform=axes.transAxes + offset)
        margins[side] = (axis.label.get_window_extent(renderer).extents - axes.bbox.extents)[side]

    def get_tightbbox(self, renderer: Any = None) -> Bbox:
        return Bbox.from_extents(*(self.axis.axes.bbox.extents + self._margins))
