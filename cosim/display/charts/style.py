"""The style that all figures share. The colours follow Okabe and Ito, for colour-blind readers."""

import gc
from collections.abc import Callable
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from cosim.display.charts.layout import fix_layout
from cosim.display.charts.png import png_file
from cosim.garbage import collection_paused
from scenarios.devices import KINDS

Chart = tuple[str, str, Callable[[], Figure]]  # its name, its caption, and what draws it

KIND_COLOURS = {kind.kind: kind.colour for kind in KINDS}
LOADING_COLOURS = LinearSegmentedColormap.from_list("loading", ["#B5C9D6", "#0072B2", "#3B0A57"])
SIGNED_COLOURS = LinearSegmentedColormap.from_list(
    "signed", ["#003F6B", "#56B4E9", "#D9D9D9", "#E69F00", "#8C3B00"]
)
SERIES = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442")
ALARM = "#D55E00"
LIMIT_LINE: dict[str, Any] = {"color": "#333333", "linestyle": ":", "linewidth": 1.2}

_RC: Any = {
    "figure.constrained_layout.use": True,
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.titley": 1.0,  # Matplotlib would otherwise measure both axes to place each title.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 12),  # A factor such as 1e6 could collide with a title.
    "grid.color": "#E6E6E6",
    "legend.frameon": False,
    "text.parse_math": False,  # a $ in a bus name is text
    "svg.fonttype": "none",  # text stays text
    "svg.hashsalt": "cosim",
}
# A band of more steps goes into an SVG as pixels, which keeps the file small.
_MOST_VECTOR_STEPS = 2000
_WIDTH_IN = 11.0
_DOTS_PER_INCH = 130
# The label of a tick that starts a larger unit of time, for ticks in years, months, days and so on.
_ZERO_FORMATS = ["", "%Y", "%b", "%d\n%b", "%H:%M", "%H:%M"]


def time_axis(axes: Any, zone: Any) -> None:
    """Label the horizontal axis with dates and times in the time zone `zone`."""
    locator = AutoDateLocator(tz=zone, maxticks=9)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(
        ConciseDateFormatter(locator, zone, zero_formats=_ZERO_FORMATS, show_offset=False)
    )
    axes.set_xlabel(f"Time ({zone})")
    axes.margins(x=0)


def stairs(axes: Any, values: Any, edges: Any, **options: Any) -> None:
    """Draw one value for each step between `edges`.

    Matplotlib's own `stairs` does the same, but takes minutes over a year of steps.
    """
    axes.plot(edges, _held(values), drawstyle="steps-post", **options)


def band(axes: Any, low: Any, high: Any, edges: Any, **options: Any) -> None:
    """Fill the area from `low` to `high`, which have one value for each step between `edges`."""
    long = len(edges) > _MOST_VECTOR_STEPS
    axes.fill_between(edges, _held(low), _held(high), step="post", lw=0, rasterized=long, **options)


def _held(values: Any) -> Any:
    """Repeat the last value, so that there is one for each edge and the last step is drawn."""
    return np.pad(np.asarray(values, dtype=float), (0, 1), "edge")


def one_legend(figure: Figure) -> None:
    """Put one legend under the figure, with each label of its panels once."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=min(len(entries), 6))


def signed_colours(values: Any, least_span: float) -> dict[str, Any]:
    """Return the `norm` and `cmap` of a colour scale that is symmetric and grey at zero.

    The scale reaches at least `least_span` each way, so that rounding errors cannot fill it.
    """
    most = np.fmax.reduce(np.abs(np.asarray(values, dtype=float)), initial=least_span)
    return {"norm": Normalize(-most, most), "cmap": SIGNED_COLOURS}


def log_scale_ends(values: Any) -> tuple[float, float]:
    """Return the ends of a logarithmic scale of at most three decades.

    The highest 1 % of the values lie beyond it. Otherwise one strong bus at the source would leave
    all the others with the same colour.
    """
    finite = np.asarray(values, dtype=float)
    finite = finite[np.isfinite(finite)]
    if not len(finite):
        finite = np.zeros(1)
    high = max(float(np.quantile(finite, 0.99)), 1.0)
    return min(max(finite.min(), high / 1e3, 0.1), high / 2), high


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Let a notebook show the figure, which it otherwise does only after importing pyplot."""
        png = BytesIO()
        with rc_context(_RC):
            self.savefig(png, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
        return png.getvalue()


def figure(height_in: float) -> Figure:
    return _Figure(figsize=(_WIDTH_IN, height_in))


def drawn(draw: Callable[[], Figure]) -> Figure:
    """Call a chart's function with the shared style in force."""
    with rc_context(_RC):
        return draw()


def files_of(draw: Callable[[], Figure]) -> tuple[bytes, bytes]:
    """Call a chart's function, and return the figure as a PNG and as an SVG."""
    with collection_paused():
        files = png_and_svg(drawn(draw))
        gc.collect(0)  # This searches only the newest objects, which are the figure's.
    return files


def warm_up() -> None:
    """Draw a small figure, so that Matplotlib loads its fonts and the modules that it defers."""

    def draw() -> Figure:
        small = figure(2.0)
        axes = small.subplots()
        small.colorbar(axes.scatter([0], [0], c=[0], label="0"))
        one_legend(small)
        return small

    files_of(draw)


def png_and_svg(figure: Figure) -> tuple[bytes, bytes]:
    """Return the content of a figure's two files. The figure is of no further use afterwards.

    The files have no date or version, so equal results give equal files.
    """
    with rc_context(_RC):
        figure.set_dpi(_DOTS_PER_INCH)
        canvas, svg = FigureCanvasAgg(figure), BytesIO()
        fix_layout(figure, canvas.get_renderer())
        # The canvases are used directly, because `savefig` draws each figure twice.
        canvas.draw()
        png = png_file(np.asarray(canvas.buffer_rgba()), _DOTS_PER_INCH)
        FigureCanvasSVG(figure).print_svg(svg, metadata={"Date": None})
    return png, svg.getvalue()
