"""Charts of a sample of scenarios."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from cosim.config.cases import case_colour, case_label
from cosim.display.charts import style
from cosim.display.stored_types import StoredSettings, Tables
from cosim.display.text.capacity_wording import penetration_unit
from cosim.display.text.limit_wording import limit_name
from cosim.summary.ensemble import EnsembleSummary

_READINGS = {
    "v_max_pu": "Highest voltage (pu)",
    "v_mean_pu": "Mean voltage (pu)",
    "loading_max_percent": "Highest loading (%)",
    "loading_mean_percent": "Mean loading (%)",
}
_MOST_LIMITS = 8  # bars in the chart of limiting elements; the table `limit_shares` has them all


def charts(
    summary: EnsembleSummary, tables: Tables, settings: StoredSettings
) -> Iterator[style.Chart]:
    """Yield the charts of the sample. They leave out any scenario that failed to run."""
    scenarios = tables["scenarios"]
    by_case = scenarios[scenarios["cause"] == ""].groupby("case", sort=False)
    finished = {str(case): rows for case, rows in by_case}
    step = settings["hca"]["step_percent"]
    yield (
        "capacities",
        "Capacity over the scenarios",
        partial(_capacities, summary, tables, finished, step),
    )
    yield "convergence", "How the estimates settle", partial(_convergence, summary, tables)
    yield (
        "readings",
        "Voltage and loading, each scenario at its capacity",
        partial(_readings, finished),
    )
    yield "limits", "How often each element is the limit", partial(_limits, tables)


def _capacities(summary: EnsembleSummary, tables: Tables, finished: Tables, step: float) -> Figure:
    """Draw the capacities' histograms and those of each other case's gain over the static one.

    `finished` has each case's rows of the table `scenarios`. `step` is that of the search.
    """
    others = [case for case in finished if case != "static"] if "static" in finished else []
    figure = style.figure(max(4.2, 1.8 * len(others)))
    grid = figure.add_gridspec(max(len(others), 1), 2, width_ratios=[2, 1])
    axes = figure.add_subplot(grid[:, 0] if others else grid[:, :])
    for case, rows in finished.items():
        colour = case_colour(case, summary.cases)
        curve = tables["density"].query("case == @case")
        values = rows["capacity_percent"].to_numpy()
        label = case_label(case)
        axes.hist(values, _bins(values, step), density=True, color=colour, alpha=0.45, label=label)
        axes.plot(curve["capacity_percent"], curve["density"], color=colour)
        axes.axvline(summary.cases[case].at_risk.capacity_percent, color=colour, ls="--")
    risk = summary.scenarios.risk_percent
    axes.plot([], [], color="grey", label="Kernel density")
    axes.plot([], [], color="grey", ls="--", label=f"At {risk:g} % risk")
    axes.set(xlabel=f"Capacity ({penetration_unit(summary)})", ylabel="Density")
    for row, case in enumerate(others):
        panel = figure.add_subplot(grid[row, 1])
        gain = np.subtract(*(finished[c]["capacity_percent"].to_numpy() for c in (case, "static")))
        panel.hist(gain, _bins(gain, step), color=case_colour(case, summary.cases), alpha=0.6)
        panel.set(title=case_label(case), xlabel="Gain over static (points)", ylabel="Scenarios")
        panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    style.one_legend(figure)
    return figure


def _bins(values: np.ndarray, step: float) -> list[float]:
    """Return the edges of about 20 bins at most.

    Each bin is a whole number of search steps wide. Otherwise some bins would span more of the
    possible capacities than others.
    """
    width = step * max(np.ceil(np.ptp(values) / step / 20), 1)
    return list(np.arange(values.min() - step / 2, values.max() + width, width))


def _convergence(summary: EnsembleSummary, tables: Tables) -> Figure:
    figure, sample = style.figure(3.8), summary.scenarios
    by_case = tables["convergence"].groupby("case", sort=False)
    for axes, (case, rows) in zip(
        figure.subplots(1, len(by_case), squeeze=False)[0], by_case, strict=True
    ):
        # With fewer than four scenarios, the interval is so wide that it would set the scale.
        count, shown = rows["scenarios"], rows[rows["scenarios"] >= 4]
        interval = f"Its {sample.confidence_percent:g} % interval"
        axes.plot(count, rows["mean"], color="black", label="Mean")
        axes.fill_between(
            shown["scenarios"], shown["mean_low"], shown["mean_high"], fc="#DDDDDD", label=interval
        )
        risk = f"At {sample.risk_percent:g} % risk"
        axes.step(count, rows["at_risk"], where="post", color="#009E73", ls="--", label=risk)
        axes.step(count, rows["min"], where="post", color=style.ALARM, lw=1, label="Worst")
        axes.set(title=case_label(case), xlabel="Scenarios", ylabel="Capacity (%)")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.one_legend(figure)
    return figure


def _readings(finished: Tables) -> Figure:
    figure = style.figure(5.6)
    for axes, (column, label) in zip(figure.subplots(2, 2).flat, _READINGS.items(), strict=True):
        # A study that judges no branch has no loadings.
        readings = np.concatenate([rows[column].dropna() for rows in finished.values()]).astype(
            float
        )
        bins = np.histogram_bin_edges(readings, 30)
        for case, rows in finished.items():
            options = {"color": case_colour(case, finished), "label": case_label(case)}
            axes.hist(rows[column].dropna().astype(float), bins, alpha=0.55, **options)
        axes.set(xlabel=label, ylabel="Scenarios")
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    style.one_legend(figure)
    return figure


def _limits(tables: Tables) -> Figure:
    by_case = tables["limit_shares"].groupby("case", sort=False)
    most = min(by_case.size().max(), _MOST_LIMITS)
    figure = style.figure(1.3 + 0.35 * most)
    for axes, (case, rows) in zip(
        figure.subplots(1, len(by_case), squeeze=False)[0], by_case, strict=True
    ):
        rows = rows.head(_MOST_LIMITS)
        labels = list(map(limit_name, rows["kind"], rows["element"]))
        axes.barh(
            labels, rows["share"], color=case_colour(case, tables["scenarios"]["case"].unique())
        )
        axes.set(title=case_label(case), xlim=(0, 1), ylim=(most - 0.4, -0.6))
        axes.set_xlabel("Share of scenarios")
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    return figure
