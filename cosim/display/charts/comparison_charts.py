"""Charts of a comparison: voltage on the left, current on the right."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cosim.config.cases import case_colour
from cosim.display.charts import style
from cosim.display.stored_types import Tables
from cosim.display.text.comparison_wording import Quantity, quantities
from cosim.summary.comparison import ComparisonSummary

_GREY, _BLUE = "#555555", "#0072B2"


def charts(summary: ComparisonSummary, tables: Tables) -> Iterator[style.Chart]:
    """Yield the charts of a comparison."""
    caption = "Each node and conductor at its worst step"
    yield "differences", caption, partial(_by_meter, summary, tables)
    if summary.steps > 1:
        yield "time_series", "Differences through the period", partial(_by_step, summary, tables)
        caption = "The worst node and conductor, on both sides"
        yield "worst", caption, partial(_worst_series, summary, tables)


def _by_meter(summary: ComparisonSummary, tables: Tables) -> Figure:
    figure = style.figure(4.2)
    for axes, quantity in _panels(figure, summary):
        rows = tables[f"{quantity.name}_differences"].sort_values("a")
        size = 22 if len(rows) < 500 else 6
        for beyond, colour, label in ((False, _BLUE, "Within"), (True, style.ALARM, "Beyond")):
            dots = rows[(rows["beyond"] > 0) == beyond]
            label = f"{label} tolerance" if len(dots) else ""
            axes.scatter(dots["a"], dots["difference"], s=size, c=colour, lw=0, label=label)
        allowed = rows["tolerance"]
        if quantity.name == "current":  # draw the tolerance for B equal to A, which is smooth
            tolerances = summary.tolerances
            allowed = (rows["a"] * tolerances.current_percent / 100).clip(tolerances.current_a)
        axes.plot(rows["a"], allowed, label="Tolerance", **style.LIMIT_LINE)
        axes.plot(rows["a"], -allowed, **style.LIMIT_LINE)
        axes.set(
            title=quantity.name.capitalize(),
            xlabel=f"A ({quantity.unit})",
            ylabel=f"B − A ({quantity.unit})",
        )
    style.one_legend(figure)
    return figure


def _by_step(summary: ComparisonSummary, tables: Tables) -> Figure:
    figure = style.figure(3.8)
    for axes, quantity in _panels(figure, summary):
        for case, steps in tables["steps"].groupby("case", sort=False):
            several, x = len(summary.cases) > 1, _step_axis(axes, steps)
            colour = case_colour(case, summary.cases) if several else _BLUE
            for key, label, dashes in (("largest", "Largest", "-"), ("rms", "RMS", "--")):
                label += f", {case}" if several else ""
                values = steps[f"{key}_{quantity.unit.lower()}"]
                shade = colour if several or key == "largest" else _GREY
                axes.plot(x, values, dashes, color=shade, label=label, **_markers(steps))
        axes.set(title=quantity.name.capitalize(), ylabel=f"Difference ({quantity.unit})")
        axes.set_ylim(bottom=0)
    style.one_legend(figure)
    return figure


def _worst_series(summary: ComparisonSummary, tables: Tables) -> Figure:
    figure, series = style.figure(3.8), tables["worst_series"]
    for axes, quantity in _panels(figure, summary):
        worst = quantity.agreement.worst[0]
        rows = series[(series["quantity"] == quantity.name) & (series["case"] == worst.case)]
        x = _step_axis(axes, rows)
        axes.plot(x, rows["a"], color=_GREY, lw=4, alpha=0.4, label="A", **_markers(rows))
        axes.plot(x, rows["b"], color=_BLUE, lw=1.2, label="B", **_markers(rows))
        axes.set(
            title=rows["name"].iloc[0][:60],
            ylabel=f"{quantity.name.capitalize()} ({quantity.unit})",
        )
    style.one_legend(figure)
    return figure


def _panels(figure: Figure, summary: ComparisonSummary) -> Iterator[tuple[Any, Quantity]]:
    """Return a panel for each quantity of which any reading was compared."""
    compared = [quantity for quantity in quantities(summary) if quantity.agreement.compared]
    return zip(figure.subplots(1, len(compared), squeeze=False)[0], compared, strict=True)


def _step_axis(axes: Any, rows: pd.DataFrame) -> pd.Series:
    """Label the horizontal axis by time, hour or step, whichever is known. Return its values."""
    if rows["time"].notna().all():
        style.time_axis(axes, rows["time"].dt.tz)
        return rows["time"]
    if rows["hour"].notna().all():
        axes.set_xlabel("Hour at the end of the step")
        return rows["hour"]
    axes.set_xlabel("Step")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return rows["step"]


def _markers(rows: pd.DataFrame) -> dict[str, Any]:
    """Return the options for markers. Without them, a reading between two gaps would not show."""
    return {"marker": "o", "markersize": 3 if len(rows) < 100 else 1, "clip_on": False}
