"""Draw a map of the feeder with its loading, its devices and the element that limits it."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from cosim.config.cases import case_label
from cosim.display.bus_positions import buses_of, marked_violation
from cosim.display.case_readings import CaseReadings, step_times
from cosim.display.charts import style
from cosim.display.charts.feeder_drawing import FeederDrawing
from cosim.display.stored_types import Tables
from cosim.display.text.capacity_wording import KIND_LABELS, describe_capacity
from cosim.summary.hosting import CapacityCase, CapacitySummary
from cosim.summary.study import StudySummary
from cosim.summary.violations import Limit, Violation


def feeder_map(summary: StudySummary, tables: Tables) -> Figure:
    """Draw a panel for each case, with each branch coloured by its highest loading."""
    drawing = FeederDrawing(tables)
    dots = {case: _dots(summary, tables, case) for case in summary.cases}
    largest_kw = max((kw.max() for _, kw in dots.values() if len(kw)), default=1.0)

    figure = style.figure(5.0 if len(dots) > 1 else 7.0)
    panels = figure.subplots(1, len(dots), squeeze=False)[0]
    for axes, (name, case) in zip(panels, summary.cases.items(), strict=True):
        loading = CaseReadings(tables, name, step_times(tables)).loading_percent()
        peak = pd.Series(np.fmax.reduce(loading, axis=0), tables["branches"]["element"])
        gap = " " if len(dots) <= 2 else "\n"  # More panels are too narrow for a title of one line.
        capacity = f":{gap}{describe_capacity(case)}" if isinstance(case, CapacityCase) else ""
        drawing.outline(axes, case_label(name) + capacity)
        lines = drawing.lines(
            axes,
            peak.reindex(drawing.branches["element"]).to_numpy(float),
            cmap=style.LOADING_COLOURS,
            norm=Normalize(0, 100),
        )
        label, kw = dots[name]
        area = 220 * drawing.dot_scale * kw / largest_kw
        drawing.dots(axes, kw.index, s=area, c="#E69F0070", zorder=1, label=label)
        if violation := marked_violation(case):
            _mark(axes, violation, drawing)
    figure.colorbar(lines, ax=panels, label="Highest loading (%)", shrink=0.7, extend="max")
    style.one_legend(figure)
    return figure


def _dots(summary: StudySummary, tables: Tables, case: str) -> tuple[str, pd.Series]:
    """Return the label of a case's dots, and the kW that each bus's dot stands for."""
    devices = tables["devices"][tables["devices"]["case"] == case]
    if isinstance(summary, CapacitySummary):
        label = f"New {KIND_LABELS[summary.der]}"
        devices = devices[devices["kind"] == summary.der]
    elif len(devices):
        label = "New devices"
    else:
        load_kw = tables["buses"].set_index("bus")["load_kw"]
        return "Load (area by kW)", load_kw[load_kw > 0]
    return f"{label} (area by kW)", devices.groupby("bus")["kw"].sum()


def _mark(axes: Any, violation: Violation, drawing: FeederDrawing) -> None:
    """Ring the violation's element, and name it below the map, where the text covers no branch."""
    x, y = drawing.positions.loc[buses_of(violation, drawing.branches)].mean()
    label = "Limiting element" if isinstance(violation, Limit) else "Worst violation"
    axes.scatter(x, y, s=260, fc="none", ec=style.ALARM, lw=2.5, zorder=4, label=label)
    axes.text(
        0.5,
        0,
        f"{violation.element}\n{violation.kind.replace('_', ' ')}",
        transform=axes.transAxes,
        ha="center",
        va="top",
        color=style.ALARM,
        fontweight="bold",
    )
