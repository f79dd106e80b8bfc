"""The saved figures are laid out as Matplotlib's own layout would, and are valid files."""

from io import BytesIO

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from cosim.display.charts import style
from cosim.display.charts.layout import fix_layout
from cosim.display.charts.png import png_file


def shared_times():
    figure = style.figure(5)
    edges = pd.date_range("2021-05-15", periods=25, freq="h", tz="America/Los_Angeles")
    grid = figure.subplots(2, 2, sharex=True, sharey="row")
    for power, axes in enumerate(grid.flat):
        style.stairs(axes, np.linspace(-1, 1, 24) * 30**power, edges, label="Load")
        axes.set(title="A title", ylabel="Power (kW)")
    for axes in grid[-1]:
        style.time_axis(axes, edges.tz)
    style.one_legend(figure)
    return figure


def long_names():
    """The names squeeze the panel, so that its last tick's label passes the panel's edge."""
    figure = style.figure(3)
    axes = figure.subplots()
    axes.barh(["overload of " + "a_long_name_" * 8, "b"], [1, 2])
    axes.set(xlim=(0, 2.1), xlabel="Share")
    axes.set_xticks([0, 2], ["0", "2,000,000"])
    return figure


def colour_bars():
    figure = style.figure(5)
    for axes, location in zip(figure.subplots(1, 2), ("right", "bottom"), strict=True):
        dots = axes.scatter([0, 1], [0, 1], c=[-0.004, 0.004])
        figure.colorbar(dots, ax=axes, location=location, label="Change (pu)", extend="both")
    return figure


def tick_labels(axis):
    low, high = sorted(axis.get_view_interval())
    labels = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=False)
    return [label for place, label in labels if low <= place <= high]


@pytest.mark.parametrize("draw", [shared_times, long_names, colour_bars])
def test_the_fixed_layout_is_matplotlibs_own_and_clips_nothing(draw):
    fixed, own = style.drawn(draw), style.drawn(draw)
    FigureCanvasAgg(own).draw()
    canvas = FigureCanvasAgg(fixed)
    fix_layout(fixed, canvas.get_renderer())
    canvas.draw()
    for ours, theirs in zip(fixed.axes, own.axes, strict=True):
        assert ours.bbox.extents == pytest.approx(theirs.bbox.extents, abs=10)
        assert all(fixed.bbox.contains(*corner) for corner in ours.get_tightbbox().corners())
        for axis, other in ((ours.xaxis, theirs.xaxis), (ours.yaxis, theirs.yaxis)):
            labels = tick_labels(axis)
            assert [t.get_text() for t in labels] == [t.get_text() for t in tick_labels(other)]
            if axis.label.get_text():
                box = axis.label.get_window_extent()
                assert not box.count_overlaps([label.get_window_extent() for label in labels])


def test_another_reader_finds_the_same_pixels_in_the_png():
    pixels = np.random.default_rng(0).integers(256, size=(5, 7, 4), dtype=np.uint8)
    file = png_file(pixels, 130)
    Image.open(BytesIO(file)).verify()
    image = Image.open(BytesIO(file))
    assert np.array_equal(np.asarray(image), pixels)
    assert image.info["dpi"] == pytest.approx((130, 130), abs=0.02)
