"""The feeder from above: its loading, its devices, and the element that limits it."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from cosim.config.cases import case_label
from cosim.display.bus_positions import buses_of
from cosim.display.case_readings import CaseReadings, step_times
from cosim.display.charts import style
from cosim.display.charts.sketch import Sketch
from cosim.display.stored_types import Summary, Tables
from cosim.display.text import wording


def feeder_map(summary: Summary, tables: Tables) -> Figure:
    sketch = Sketch(tables)
    dots = {case: _dots(summary, tables, case) for case in summary["cases"]}
    largest_kw = max((kw.max() for _, kw in dots.values() if len(kw)), default=1.0)

    figure = style.figure(5.0 if len(dots) > 1 else 7.0)
    panels = figure.subplots(1, len(dots), squeeze=False)[0]
    for axes, (name, case) in zip(panels, summary["cases"].items(), strict=True):
        loading = CaseReadings(tables, name, step_times(tables)).loading_percent()
        peak = pd.Series(np.fmax.reduce(loading, axis=0), tables["branches"]["element"])
        level = f": {wording.capacity(case)}" if "capacity_percent" in case else ""
        sketch.outline(axes, case_label(name) + level)
        lines = sketch.lines(
            axes,
            peak.reindex(sketch.branches["element"]).to_numpy(float),
            cmap=style.LOADING_COLOURS,
            norm=Normalize(0, 100),
        )
        label, kw = dots[name]
        area = 220 * sketch.room * kw / largest_kw
        sketch.dots(axes, kw.index, s=area, c="#E69F0070", zorder=1, label=label)
        _mark(axes, case.get("limit") or case["worst_violation"], sketch)
    figure.colorbar(lines, ax=panels, label="Highest loading (%)", shrink=0.7, extend="max")
    style.one_legend(figure)
    return figure


def _dots(summary: Summary, tables: Tables, case: str) -> tuple[str, pd.Series]:
    """What the dots stand for, and its kW by bus."""
    devices = tables["devices"][tables["devices"]["case"] == case]
    if "der" in summary:
        label = f"New {wording.KIND_LABELS[summary['der']]}"
        devices = devices[devices["kind"] == summary["der"]]
    elif len(devices):
        label = "New devices"
    else:
        load_kw = tables["buses"].set_index("bus")["load_kw"]
        return "Load (area by kW)", load_kw[load_kw > 0]
    return f"{label} (area by kW)", devices.groupby("bus")["kw"].sum()


def _mark(axes: Any, limit: Any, sketch: Sketch) -> None:
    if not limit or not limit.get("bus"):
        return
    place = sketch.place
    x, y = place.loc[buses_of(limit, sketch.branches)].mean()
    label = "Limiting element" if "level_percent" in limit else "Worst violation"
    axes.scatter(x, y, s=260, fc="none", ec=style.ALARM, lw=2.5, zorder=4, label=label)
    inward = 1 if x < place["x"].mean() else -1
    axes.annotate(
        f"{limit['element']}\n{limit['kind'].replace('_', ' ')}",
        (x, y),
        xytext=(-8 * inward, -14),
        textcoords="offset points",
        ha="left" if inward > 0 else "right",
        va="top",
        color=style.ALARM,
        fontweight="bold",
        bbox={"fc": "#FFFFFF80", "ec": "none", "pad": 1.5},
    )
