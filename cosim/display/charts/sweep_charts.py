"""Charts of a sweep: the feasible space, static beside dynamic."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cosim.config.cases import case_colour, case_label
from cosim.display.charts import style
from cosim.display.stored_types import Tables
from cosim.display.text.capacity_wording import KIND_LABELS
from cosim.display.text.formatting import capitalised, format_number
from cosim.summary.sizing import SweepSummary
from scenarios.devices import kind_named

_READINGS = {
    "v_min_pu": "Lowest voltage (pu)",
    "v_max_pu": "Highest voltage (pu)",
    "loading_max_percent": "Highest loading (%)",
}
# The smallest range of a colour scale, by unit. Cells that are all at one limit differ only by
# noise, which must not fill the scale.
_LEAST_SPAN = {"pu": 0.01, "percent": 1.0}


def charts(summary: SweepSummary, tables: Tables) -> Iterator[style.Chart]:
    """Yield the charts of a sweep. It has none if no cell is feasible."""
    cells = tables["sweep"]
    if not cells["feasible"].any():
        return
    most = {"capacity_percent": _penetration_label(summary.der)}
    yield (
        "contours",
        "The most that each pair of levels allows",
        partial(_contours, summary, cells, most, 4.6),
    )
    yield "space", "The feasible space lies under each surface", partial(_surfaces, summary, cells)
    caption = "Voltage and loading over each cell's scenarios, at its capacity"
    yield "cell_readings", caption, partial(_contours, summary, cells, _READINGS, 3.1)
    yield "pareto", "The trade-off between the kinds", partial(_pareto, summary, cells)


def _penetration_label(kind: str) -> str:
    label = KIND_LABELS[kind]
    share = "homes" if kind_named(kind).counted_in_homes else "load"
    return f"{capitalised(label)} (% of {share})"


def _surface(cells: pd.DataFrame, column: str) -> tuple[Any, Any, Any]:
    """Return the grid's two axes and the column's values, masked where a cell is not feasible."""
    shown = cells.assign(value=cells[column].where(cells["feasible"]))
    wide = shown.pivot(index="up_percent", columns="across_percent", values="value")
    return wide.columns.to_numpy(), wide.index.to_numpy(), np.ma.masked_invalid(wide.to_numpy())


def _axes_labels(summary: SweepSummary) -> dict[str, str]:
    return {
        "xlabel": _penetration_label(summary.sweep.across),
        "ylabel": _penetration_label(summary.sweep.up),
    }


def _contours(
    summary: SweepSummary, cells: pd.DataFrame, columns: dict[str, str], height: float
) -> Figure:
    figure = style.figure(height * len(columns))
    by_case = cells.groupby("case", sort=False)
    grid = figure.subplots(len(columns), len(by_case), squeeze=False, sharex=True, sharey=True)
    for row, (column, label) in zip(grid, columns.items(), strict=True):
        values = cells.loc[cells["feasible"], column]
        lowest = min(values.min(), values.max() - _LEAST_SPAN[column.rpartition("_")[2]])
        contours = np.round(MaxNLocator(12).tick_values(lowest, values.max()), 9)
        for axes, (case, rows) in zip(row, by_case, strict=True):
            filled = axes.contourf(*_surface(rows, column), levels=list(contours), cmap="viridis")
            x, y, feasible = rows["across_percent"], rows["up_percent"], rows["feasible"]
            options = {
                "c": rows.loc[feasible, column],
                "cmap": filled.cmap,
                "norm": filled.norm,
                "ec": "white",
            }
            axes.scatter(x[feasible], y[feasible], s=28, clip_on=False, zorder=3, **options)
            if not feasible.all():
                axes.scatter(
                    x[~feasible],
                    y[~feasible],
                    marker="x",
                    c=style.ALARM,
                    clip_on=False,
                    label="No plan",
                )
            axes.set(title=case_label(case), **_axes_labels(summary))
            axes.label_outer()
        figure.colorbar(filled, ax=row, label=label)
    if not cells["feasible"].all():
        style.one_legend(figure)
    return figure


def _surfaces(summary: SweepSummary, cells: pd.DataFrame) -> Figure:
    figure, by_case = style.figure(5.0), cells.groupby("case", sort=False)
    panels = figure.subplots(1, len(by_case), squeeze=False, subplot_kw={"projection": "3d"})[0]
    for axes, (case, rows) in zip(panels, by_case, strict=True):
        x, y, z = _surface(rows, "capacity_percent")
        options = {
            "color": case_colour(case, summary.cases),
            "alpha": 0.75,
            "ec": "white",
            "lw": 0.5,
        }
        axes.plot_surface(*np.meshgrid(x, y), z.filled(0), shade=False, **options)
        volume = format_number(summary.cases[str(case)].volume, ".3f")
        axes.set(title=f"{case_label(case)}: volume {volume}", **_axes_labels(summary))
        axes.set(
            zlabel=_penetration_label(summary.der),
            zlim=(0, max(cells["capacity_percent"].max(), 1)),
        )
        axes.set_box_aspect(None, zoom=0.88)
    return figure


def _pareto(summary: SweepSummary, cells: pd.DataFrame) -> Figure:
    figure, by_case = style.figure(4.4), cells.groupby("case", sort=False)
    percents = cells["across_percent"].unique()
    across = KIND_LABELS[summary.sweep.across]
    shades = colormaps["viridis"](np.linspace(0, 0.9, len(percents)))
    colours = dict(zip(percents, shades, strict=True))
    panels = figure.subplots(1, len(by_case), squeeze=False, sharex=True, sharey=True)[0]
    for axes, (case, rows) in zip(panels, by_case, strict=True):
        for percent, line in rows[rows["feasible"]].groupby("across_percent"):
            options = {"color": colours[percent], "marker": ".", "label": f"{percent:g} % {across}"}
            axes.plot(line["up_percent"], line["capacity_percent"], **options)
        front = rows[rows["pareto"]]
        options = {"s": 70, "fc": "none", "ec": "black", "label": "Pareto front"}
        axes.scatter(front["up_percent"], front["capacity_percent"], **options)
        axes.set(title=case_label(case), xlabel=_penetration_label(summary.sweep.up))
    panels[0].set_ylabel(_penetration_label(summary.der))
    style.one_legend(figure)
    return figure
