"""The feeder from above: its loading, its devices, and the element that limits it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from cosim.display import style, wording
from cosim.display.layout import positions


def feeder_map(summary: wording.Summary, tables: Mapping[str, pd.DataFrame]) -> Figure:
    buses, branches = tables["buses"], tables["branches"]
    place = positions(buses, branches)
    segments = np.stack([place.loc[branches[end]].to_numpy() for end in ("from_bus", "to_bus")], 1)
    dots = {case: _dots(summary, tables, case) for case in summary["cases"]}
    largest_kw = max((kw.max() for _, kw in dots.values() if len(kw)), default=1.0)
    crowding = min(1.0, (130 / len(buses)) ** 0.5)

    figure = Figure(figsize=(style.WIDTH_IN, 5.0 if len(dots) > 1 else 7.0))
    panels = figure.subplots(1, len(dots), squeeze=False)[0]
    for axes, (name, case) in zip(panels, summary["cases"].items(), strict=True):
        loadings = tables["loadings"][tables["loadings"]["case"] == name]
        peak = loadings.groupby("element")["loading_percent"].max().reindex(branches["element"])
        lines = LineCollection(
            list(segments), cmap=style.LOADING_COLOURS, linewidths=0.7 + 1.6 * crowding
        )
        lines.set_array(peak.fillna(0).to_numpy())
        lines.set_clim(0, 100)
        axes.add_collection(lines)
        label, kw = dots[name]
        area = 220 * crowding**2 * kw / largest_kw
        axes.scatter(*place.loc[kw.index].to_numpy().T, s=area, c="#E69F0070", lw=0, label=label)
        source = place.loc[buses.loc[buses["is_source"], "bus"]].to_numpy()
        axes.scatter(*source.T, marker="s", s=55, c="black", zorder=3, label="Source")
        _mark(axes, case.get("limit") or case["worst_violation"], place, branches)
        level = f": {wording.capacity(case)}" if "capacity_percent" in case else ""
        axes.set_title(wording.CASE_LABELS[name] + level)
        axes.set_aspect("equal", adjustable="datalim")
        axes.margins(0.06)
        axes.set_axis_off()
    figure.colorbar(lines, ax=panels, label="Highest loading (%)", shrink=0.7, extend="max")
    style.one_legend(figure)
    return figure


def _dots(
    summary: wording.Summary, tables: Mapping[str, pd.DataFrame], case: str
) -> tuple[str, pd.Series]:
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


def _mark(axes: Any, limit: Any, place: pd.DataFrame, branches: pd.DataFrame) -> None:
    if not limit or not limit.get("bus"):
        return
    ends = branches.loc[branches["element"] == limit["element"], ["from_bus", "to_bus"]]
    x, y = place.loc[ends.iloc[0] if len(ends) else [limit["bus"]]].mean()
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
