"""Charts of a comparison: voltage on the left, current on the right."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cosim.config.cases import case_colour
from cosim.display.charts import style
from cosim.display.stored_types import Summary, Tables
from cosim.display.text.comparison_wording import UNITS

_A, _B = "#555555", "#0072B2"


def figures(summary: Summary, tables: Tables) -> Iterator[style.Chart]:
    both = (summary, tables)
    yield "differences", "Each node and conductor at its worst step", partial(_by_meter, *both)
    if summary["steps"] > 1:
        yield "time_series", "Differences through the period", partial(_by_step, *both)
        yield "worst", "The worst node and conductor, on both sides", partial(_worst_series, *both)


def _by_meter(summary: Summary, tables: Tables) -> Figure:
    figure = style.figure(4.2)
    for axes, quantity, unit in _panels(figure, summary):
        rows = tables[f"{quantity}_differences"].sort_values("a")
        size = 22 if len(rows) < 500 else 6
        for beyond, colour, label in ((False, _B, "Within"), (True, style.ALARM, "Beyond")):
            dots = rows[(rows["beyond"] > 0) == beyond]
            label = f"{label} tolerance" if len(dots) else ""
            axes.scatter(dots["a"], dots["difference"], s=size, c=colour, lw=0, label=label)
        allowed = rows["tolerance"]
        if quantity == "current":  # as it is for a B that equals A, which draws a smooth line
            tolerances = summary["tolerances"]
            allowed = (rows["a"] * tolerances["current_percent"] / 100).clip(
                tolerances["current_a"]
            )
        axes.plot(rows["a"], allowed, label="Tolerance", **style.LIMIT_LINE)
        axes.plot(rows["a"], -allowed, **style.LIMIT_LINE)
        axes.set(title=quantity.capitalize(), xlabel=f"A ({unit})", ylabel=f"B − A ({unit})")
    style.one_legend(figure)
    return figure


def _by_step(summary: Summary, tables: Tables) -> Figure:
    figure = style.figure(3.8)
    for axes, quantity, unit in _panels(figure, summary):
        for case, steps in tables["steps"].groupby("case", sort=False):
            several, x = len(summary["cases"]) > 1, _step_axis(axes, steps)
            colour = case_colour(case, summary["cases"]) if several else _B
            for key, label, dashes in (("largest", "Largest", "-"), ("rms", "RMS", "--")):
                label += f", {case}" if several else ""
                values = steps[f"{key}_{unit.lower()}"]
                shade = colour if several or key == "largest" else _A
                axes.plot(x, values, dashes, color=shade, label=label, **_dots(steps))
        axes.set(title=quantity.capitalize(), ylabel=f"Difference ({unit})")
        axes.set_ylim(bottom=0)
    style.one_legend(figure)
    return figure


def _worst_series(summary: Summary, tables: Tables) -> Figure:
    figure, series = style.figure(3.8), tables["worst_series"]
    for axes, quantity, unit in _panels(figure, summary):
        worst = summary[quantity]["worst"][0]
        rows = series[(series["quantity"] == quantity) & (series["case"] == worst["case"])]
        x = _step_axis(axes, rows)
        axes.plot(x, rows["a"], color=_A, lw=4, alpha=0.4, label="A", **_dots(rows))
        axes.plot(x, rows["b"], color=_B, lw=1.2, label="B", **_dots(rows))
        axes.set(title=rows["name"].iloc[0][:60], ylabel=f"{quantity.capitalize()} ({unit})")
    style.one_legend(figure)
    return figure


def _panels(figure: Figure, summary: Summary) -> Iterator[tuple[Any, str, str]]:
    compared = [quantity for quantity in UNITS if summary[quantity]["compared"]]
    for axes, name in zip(
        figure.subplots(1, len(compared), squeeze=False)[0], compared, strict=True
    ):
        yield axes, name, UNITS[name]


def _step_axis(axes: Any, rows: pd.DataFrame) -> pd.Series:
    if rows["time"].notna().all():
        style.time_axis(axes, rows["time"].dt.tz)
        return rows["time"]
    if rows["hour"].notna().all():
        axes.set_xlabel("Hour at the end of the step")
        return rows["hour"]
    axes.set_xlabel("Step")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return rows["step"]


def _dots(rows: pd.DataFrame) -> dict[str, Any]:
    """A reading between two steps that have none shows only as a dot."""
    return {"marker": "o", "markersize": 3 if len(rows) < 100 else 1, "clip_on": False}
