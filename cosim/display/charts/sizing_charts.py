"""Charts of a plan: where it puts the devices, and the scenarios that it was made for."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cosim.config.cases import case_label
from cosim.display.charts import style, sweep_charts
from cosim.display.charts.feeder_drawing import FeederDrawing
from cosim.display.stored_types import Tables
from cosim.display.text.capacity_wording import KIND_LABELS
from cosim.summary.sizing import PlanSummary, SizingSummary, SweepSummary

_SERIES = {
    "solar_pu": "Sun (pu)",
    "load_kw": "Load (kW)",
    "outdoor_c": "Outdoors (°C)",
    "price_per_mwh": "Price ($/MWh)",
}
_SIGNIFICANT = 0.05  # the customary p-value below which a correlation is taken to be real
_MOST_SCENARIOS = 300  # drawn in grey; more lines would only make the files larger


def charts(summary: SizingSummary, tables: Tables) -> Iterator[style.Chart]:
    """Yield the charts of a plan, after those of the sweep if the plan is a sweep's best cell."""
    if isinstance(summary, SweepSummary):
        yield from sweep_charts.charts(summary, tables)
    if len(tables["devices"]):
        which = " in the best cell" if isinstance(summary, SweepSummary) else ""
        yield (
            "siting",
            f"Where each kind goes{which} (area by kW)",
            partial(_siting, summary, tables),
        )
    if "colocation" in tables and tables["colocation"]["spearman"].notna().any():
        caption = f"Co-location: Spearman's correlation of sizes (* marks p < {_SIGNIFICANT})"
        yield "colocation", caption, partial(_colocation, tables)
    if isinstance(summary, PlanSummary) and "reduction" in tables:
        yield (
            "representatives",
            "The scenarios that stand for all",
            partial(_representatives, tables),
        )
        if len(tables["elbow"]) > 1:
            yield "elbow", "Variation left within the clusters", partial(_elbow, summary, tables)


def _siting(summary: SizingSummary, tables: Tables) -> Figure:
    devices, drawing = tables["devices"], FeederDrawing(tables)
    kinds = list(devices["kind"].unique())
    kw = devices.groupby(["case", "kind", "bus"])["kw"].sum().reset_index()
    per_kw = 170 * drawing.dot_scale / kw["kw"].max()
    figure = style.figure(2.9 * len(summary.cases))
    grid = figure.subplots(len(summary.cases), len(kinds), squeeze=False)
    for row, case in zip(grid, summary.cases, strict=True):
        for axes, kind in zip(row, kinds, strict=True):
            rows = kw[(kw["case"] == case) & (kw["kind"] == kind)]
            sizes = f"{rows['kw'].sum():,.0f} kW at {len(rows)} buses"
            drawing.outline(axes, f"{case.capitalize()}: {KIND_LABELS[kind]}\n{sizes}")
            options = {"c": style.KIND_COLOURS[kind], "alpha": 0.8, "ec": "#333333", "lw": 0.3}
            drawing.dots(axes, rows["bus"], s=per_kw * rows["kw"], **options)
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
            row, column = kinds.index(b) - 1, kinds.index(a)
            matrix[row, column] = value
            star = "*" if p < _SIGNIFICANT else ""
            text = "no spread" if np.isnan(value) else f"{value:.2f}{star}"
            colour = "white" if abs(value) > 0.6 else "black"
            axes.text(column, row, text, ha="center", va="center", color=colour)
        image = axes.imshow(matrix, cmap="PuOr", vmin=-1, vmax=1, aspect="auto")
        labels = [KIND_LABELS[kind] for kind in kinds]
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
        ("All", rows.head(_MOST_SCENARIOS), {"color": "#CCCCCC", "lw": 0.6}),
        ("Representative", rows[kept & ~rows["extreme"]], {"color": "#0072B2", "lw": 0.9}),
        ("Extreme", rows[rows["extreme"]], {"color": style.ALARM, "lw": 1.1}),
    )
    for axes, (column, label) in zip(figure.subplots(2, 2).flat, _SERIES.items(), strict=True):
        wide = tables["scenario_inputs"].pivot(index="time", columns="scenario", values=column)
        for name, chosen, options in layers:
            for line in axes.plot(wide.index, wide[chosen["scenario"]].to_numpy(), **options)[:1]:
                line.set_label(name)
        style.time_axis(axes, tables["inputs"]["time"].dt.tz)
        axes.set_ylabel(label)
    style.one_legend(figure)
    return figure


def _elbow(summary: PlanSummary, tables: Tables) -> Figure:
    figure, curve = style.figure(3.4), tables["elbow"]
    axes = figure.subplots()
    axes.plot(curve["clusters"], 100 * curve["within"], marker="o", color="#0072B2")
    if summary.plan.clusters is not None:
        axes.axvline(summary.plan.clusters, label="Clusters used", **style.LIMIT_LINE)
    axes.set(xlabel="Clusters, besides the extremes", ylabel="Variation (% of the whole)")
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.one_legend(figure)
    return figure
