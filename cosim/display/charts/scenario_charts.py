"""Charts of a sample of scenarios."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from cosim.config.cases import case_colour, case_label
from cosim.display.charts import style
from cosim.display.stored_types import Summary, Tables
from cosim.display.text import wording

_READINGS = {
    "v_max_pu": "Highest voltage (pu)",
    "v_mean_pu": "Mean voltage (pu)",
    "loading_max_percent": "Highest loading (%)",
    "loading_mean_percent": "Mean loading (%)",
}
_MOST_LIMITS = 8


def figures(summary: Summary, tables: Tables, settings: Mapping[str, Any]) -> Iterator[style.Chart]:
    every = tables["scenarios"]
    rows = {str(case): own for case, own in every[every["cause"] == ""].groupby("case", sort=False)}
    step = settings["hca"]["step_percent"]
    yield (
        "capacities",
        "Capacity over the scenarios",
        partial(_capacities, summary, tables, rows, step),
    )
    yield "convergence", "How the estimates settle", partial(_convergence, summary, tables)
    yield "readings", "Voltage and loading, each scenario at its capacity", partial(_readings, rows)
    yield "limits", "How often each element is the limit", partial(_limits, tables)


def _capacities(summary: Summary, tables: Tables, rows: Tables, step: float) -> Figure:
    figure, paired = style.figure(4.2), {"static", "dynamic"} <= set(rows)
    axes, *gain = figure.subplots(1, 1 + paired, squeeze=False, width_ratios=[2, 1][: 1 + paired])[
        0
    ]
    for case, own in rows.items():
        colour, curve = (
            case_colour(case, summary["cases"]),
            tables["density"].query("case == @case"),
        )
        values = own["capacity_percent"].to_numpy()
        label = case_label(case)
        axes.hist(values, _bins(values, step), density=True, color=colour, alpha=0.45, label=label)
        axes.plot(curve["capacity_percent"], curve["density"], color=colour)
        axes.axvline(summary["cases"][case]["at_risk"]["capacity_percent"], color=colour, ls="--")
    risk = summary["scenarios"]["risk_percent"]
    axes.plot([], [], color="grey", label="Kernel density")
    axes.plot([], [], color="grey", ls="--", label=f"At {risk:g} % risk")
    axes.set(xlabel=f"Capacity ({wording.basis(summary)})", ylabel="Density")
    for panel in gain:
        values = np.subtract(
            *(rows[c]["capacity_percent"].to_numpy() for c in ("dynamic", "static"))
        )
        panel.hist(values, _bins(values, step), color="#009E73", alpha=0.6)
        panel.set(xlabel="Gain from coordination (points)", ylabel="Scenarios")
        panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    style.one_legend(figure)
    return figure


def _bins(values: np.ndarray, step: float) -> np.ndarray:
    """A whole number of steps wide, or some bars would hold more levels than others."""
    width = step * max(np.ceil(np.ptp(values) / step / 20), 1)
    return np.arange(values.min() - step / 2, values.max() + width, width)


def _convergence(summary: Summary, tables: Tables) -> Figure:
    figure, sample = style.figure(3.8), summary["scenarios"]
    by_case = tables["convergence"].groupby("case", sort=False)
    for axes, (case, own) in zip(
        figure.subplots(1, len(by_case), squeeze=False)[0], by_case, strict=True
    ):
        count, shown = own["scenarios"], own[own["scenarios"] >= 4]  # before that it is very wide
        interval = f"Its {sample['confidence_percent']:g} % interval"
        axes.plot(count, own["mean"], color="black", label="Mean")
        axes.fill_between(
            shown["scenarios"], shown["mean_low"], shown["mean_high"], fc="#DDDDDD", label=interval
        )
        risk = f"At {sample['risk_percent']:g} % risk"
        axes.step(count, own["at_risk"], where="post", color="#009E73", ls="--", label=risk)
        axes.step(count, own["min"], where="post", color=style.ALARM, lw=1, label="Worst")
        axes.set(title=case_label(case), xlabel="Scenarios", ylabel="Capacity (%)")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.one_legend(figure)
    return figure


def _readings(rows: Tables) -> Figure:
    figure = style.figure(5.6)
    for axes, (column, label) in zip(figure.subplots(2, 2).flat, _READINGS.items(), strict=True):
        # A study that judges no branch has no loadings.
        known = np.concatenate([own[column].dropna() for own in rows.values()]).astype(float)
        bins = np.histogram_bin_edges(known, 30)
        for case, own in rows.items():
            look = {"color": case_colour(case, rows), "label": case_label(case)}
            axes.hist(own[column].dropna().astype(float), bins, alpha=0.55, **look)
        axes.set(xlabel=label, ylabel="Scenarios")
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    style.one_legend(figure)
    return figure


def _limits(tables: Tables) -> Figure:
    by_case = tables["limit_shares"].groupby("case", sort=False)
    most = min(by_case.size().max(), _MOST_LIMITS)
    figure = style.figure(1.3 + 0.35 * most)
    for axes, (case, own) in zip(
        figure.subplots(1, len(by_case), squeeze=False)[0], by_case, strict=True
    ):
        own = own.head(_MOST_LIMITS)
        labels = [wording.limit_name(row) for row in own.to_dict("records")]
        axes.barh(
            labels, own["share"], color=case_colour(case, tables["scenarios"]["case"].unique())
        )
        axes.set(title=case_label(case), xlim=(0, 1), ylim=(most - 0.4, -0.6))
        axes.set_xlabel("Share of scenarios")
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    return figure
