"""Charts of the prices at the sites, and of the convergence of distributed dispatch."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from cosim.config.cases import CASES
from cosim.display.case_readings import step_times
from cosim.display.charts import style
from cosim.display.charts.series_charts import step_edges, time_axis
from cosim.display.stored_types import StoredSettings, Tables
from cosim.results.piecewise import frames_of
from cosim.summary.study import StudySummary

_PART_COLOURS = {"losses": "#555555", "congestion": "#D55E00", "voltage": "#009E73"}


def prices(summary: StudySummary, tables: Tables) -> Figure:
    """Draw the range of the sites' prices through the period, and the parts of those prices."""
    figure, edges = style.figure(6.4), step_edges(summary, tables)
    case = next(frames_of(tables, "prices"))["case"].iloc[0]
    by_time = pd.concat(
        rows.select_dtypes(float).groupby(rows["time"]).agg(["min", "max"])
        for rows in frames_of(tables, "prices", case)
    ).reindex(step_times(tables))

    def band(axes: Any, column: str, colour: str, label: str) -> None:
        low, high = (by_time[column][end] for end in ("min", "max"))
        style.band(axes, low, high, edges, fc=colour, alpha=0.35, label=label)
        for side in (low, high):
            style.stairs(axes, side, edges, color=colour, lw=0.8)

    grid = figure.subplots(2, 2, sharex=True)
    for (whole, parts), power, unit in zip(grid.T, "pq", ("MWh", "Mvarh"), strict=True):
        band(whole, f"{power}_per_{unit.lower()}", "#0072B2", "Lowest to highest site")
        for part, colour in _PART_COLOURS.items():
            band(parts, f"{power}_{part}_per_{unit.lower()}", colour, part.capitalize())
        whole.set(
            title=f"{'Real' if power == 'p' else 'Reactive'} power", ylabel=f"Price ($/{unit})"
        )
        parts.set_ylabel(f"Of which ($/{unit})")
        time_axis(parts, summary, edges)
    wholesale = by_time["p_energy_per_mwh"]["min"]
    style.stairs(grid[0, 0], wholesale, edges, color="black", lw=1.2, label="Wholesale")
    for axes in grid.flat:
        axes.use_sticky_edges = False
        axes.margins(x=0)
    style.one_legend(figure)
    return figure


def residuals(tables: Tables, settings: StoredSettings) -> Figure:
    """Draw the agents' disagreement at each iteration, for the schedule that took the most.

    `settings` is the study's [dispatch] section, which has the tolerances.
    """
    figure, table = style.figure(3.8), tables["residuals"]
    table = table[table["time"] == table["time"].value_counts().idxmax()]
    iteration = np.arange(1, len(table) + 1)
    labels = {
        "mismatch_kw": "Largest mismatch (kW)",
        "price_error_per_mwh": "Largest price error ($/MWh)",
    }
    for axes, (column, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        axes.semilogy(iteration, table[column].clip(lower=1e-9), color=CASES["dynamic"].colour)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.axhline(settings[column], label="Tolerance", **style.LIMIT_LINE)
        for start in iteration[table["iteration"] == 1][1:]:
            axes.axvline(
                start - 0.5, color="#999999", lw=0.8, label="New round, after a trial power flow"
            )
        axes.set(xlabel="Iteration", ylabel=label)
    style.one_legend(figure)
    return figure
