"""Charts of a plan: where it puts things, and the scenarios that it was made for."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cosim.config.cases import case_label
from cosim.display.charts import style, sweep_charts
from cosim.display.charts.sketch import Sketch
from cosim.display.stored_types import Summary, Tables
from cosim.display.text import wording

_SERIES = {
    "solar_pu": "Sun (pu)",
    "load_kw": "Load (kW)",
    "outdoor_c": "Outdoors (°C)",
    "price_per_mwh": "Price ($/MWh)",
}
_SIGNIFICANT = 0.05
_MOST_DRAWN = 300  # scenarios


def figures(summary: Summary, tables: Tables) -> Iterator[style.Chart]:
    if "sweep" in summary:
        yield from sweep_charts.figures(summary, tables)
    if len(tables["devices"]):
        which = " in the best cell" * ("sweep" in summary)
        yield (
            "siting",
            f"Where each kind goes{which} (area by kW)",
            partial(_siting, summary, tables),
        )
    if "colocation" in tables and tables["colocation"]["spearman"].notna().any():
        caption = f"Co-location: Spearman's correlation of sizes (* marks p < {_SIGNIFICANT})"
        yield "colocation", caption, partial(_colocation, tables)
    if "reduction" in tables:
        yield (
            "representatives",
            "The scenarios that stand for all",
            partial(_representatives, tables),
        )
        if len(tables["elbow"]) > 1:
            yield "elbow", "Variation left within the clusters", partial(_elbow, summary, tables)


def _siting(summary: Summary, tables: Tables) -> Figure:
    devices, sketch = tables["devices"], Sketch(tables)
    kinds = list(devices["kind"].unique())
    kw = devices.groupby(["case", "kind", "bus"])["kw"].sum().reset_index()
    per_kw = 170 * sketch.room / kw["kw"].max()
    figure = style.figure(2.9 * len(summary["cases"]))
    grid = figure.subplots(len(summary["cases"]), len(kinds), squeeze=False)
    for row, case in zip(grid, summary["cases"], strict=True):
        for axes, kind in zip(row, kinds, strict=True):
            own = kw[(kw["case"] == case) & (kw["kind"] == kind)]
            sizes = f"{own['kw'].sum():,.0f} kW at {len(own)} buses"
            sketch.outline(axes, f"{case.capitalize()}: {wording.KIND_LABELS[kind]}\n{sizes}")
            look = {"c": style.KIND_COLOURS[kind], "alpha": 0.8, "ec": "#333333", "lw": 0.3}
            sketch.dots(axes, own["bus"], s=per_kw * own["kw"], **look)
    style.one_legend(figure)
    return figure


def _colocation(tables: Tables) -> Figure:
    by_case = tables["colocation"].groupby("case", sort=False)
    figure = style.figure(3.8)
    panels = figure.subplots(1, len(by_case), squeeze=False)[0]
    for axes, (case, pairs) in zip(panels, by_case, strict=True):
        kinds = list(dict.fromkeys([*pairs["kind_a"], *pairs["kind_b"]]))
        matrix = np.full((len(kinds) - 1,) * 2, np.nan)
        for a, b, value, p in pairs[["kind_a", "kind_b", "spearman", "p_value"]].to_numpy():
            matrix[at := (kinds.index(b) - 1, kinds.index(a))] = value
            words = "no spread" if np.isnan(value) else f"{value:.2f}{'*' * (p < _SIGNIFICANT)}"
            colour = "white" if abs(value) > 0.6 else "black"
            axes.text(at[1], at[0], words, ha="center", va="center", color=colour)
        image = axes.imshow(matrix, cmap="PuOr", vmin=-1, vmax=1, aspect="auto")
        labels = [wording.KIND_LABELS[kind] for kind in kinds]
        axes.set_xticks(range(len(matrix)), labels[:-1])
        axes.set_yticks(range(len(matrix)), labels[1:])
        axes.set_title(case_label(case))
        axes.grid(False)
    figure.colorbar(image, ax=panels, label="Rank correlation over sites")
    return figure


def _representatives(tables: Tables) -> Figure:
    figure, rows = style.figure(6.0), tables["reduction"]
    kept = rows["scenario"] == rows["stands_for"]
    layers = (
        ("All", rows.head(_MOST_DRAWN), {"color": "#CCCCCC", "lw": 0.6}),
        ("Representative", rows[kept & ~rows["extreme"]], {"color": "#0072B2", "lw": 0.9}),
        ("Extreme", rows[rows["extreme"]], {"color": style.ALARM, "lw": 1.1}),
    )
    for axes, (column, label) in zip(figure.subplots(2, 2).flat, _SERIES.items(), strict=True):
        wide = tables["scenario_inputs"].pivot(index="time", columns="scenario", values=column)
        for name, chosen, look in layers:
            for line in axes.plot(wide.index, wide[chosen["scenario"]].to_numpy(), **look)[:1]:
                line.set_label(name)
        style.time_axis(axes, tables["inputs"]["time"].dt.tz)
        axes.set_ylabel(label)
    style.one_legend(figure)
    return figure


def _elbow(summary: Summary, tables: Tables) -> Figure:
    figure, curve = style.figure(3.4), tables["elbow"]
    axes = figure.subplots()
    axes.plot(curve["clusters"], 100 * curve["within"], marker="o", color="#0072B2")
    axes.axvline(summary["plan"]["clusters"], label="Clusters used", **style.LIMIT_LINE)
    axes.set(xlabel="Clusters, besides the extremes", ylabel="Variation (% of the whole)")
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.one_legend(figure)
    return figure
