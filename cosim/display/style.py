"""One look for every figure. The colours follow Okabe and Ito, for colour-blind readers."""

from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from cosim.study.cases import CASES
from scenarios.devices import KINDS

CASE_COLOURS = {**{name: case.colour for name, case in CASES.items()}, "base": "#555555"}
KIND_COLOURS = {kind.kind: kind.colour for kind in KINDS}
LOADING_COLOURS = LinearSegmentedColormap.from_list("loading", ["#B5C9D6", "#0072B2", "#3B0A57"])
SERIES = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442")
ALARM = "#D55E00"
LIMIT_LINE: dict[str, Any] = {"color": "#333333", "linestyle": ":", "linewidth": 1.2}

RC: Any = {
    "figure.constrained_layout.use": True,
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#E6E6E6",
    "legend.frameon": False,
    "text.parse_math": False,  # a $ in a bus name is text
}
WIDTH_IN = 11.0
_ZERO_FORMATS = ["", "%Y", "%b", "%d\n%b", "%H:%M", "%H:%M"]


def time_axis(axes: Any, zone: Any) -> None:
    locator = AutoDateLocator(tz=zone, maxticks=9)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(
        ConciseDateFormatter(locator, zone, zero_formats=_ZERO_FORMATS, show_offset=False)
    )
    axes.set_xlabel(f"Time ({zone})")
    axes.margins(x=0)


def stairs(axes: Any, values: Any, edges: Any, **look: Any) -> None:
    """Matplotlib's own `stairs` takes minutes over a year of steps."""
    axes.plot(edges, _held(values), drawstyle="steps-post", **look)


def band(axes: Any, low: Any, high: Any, edges: Any, **look: Any) -> None:
    axes.fill_between(edges, _held(low), _held(high), step="post", lw=0, **look)


def _held(values: Any) -> Any:
    return np.pad(np.asarray(values, dtype=float), (0, 1), "edge")


def one_legend(figure: Figure) -> None:
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=min(len(entries), 6))


def png(figure: Figure) -> bytes:
    buffer = BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return buffer.getvalue()
