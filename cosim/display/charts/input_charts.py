"""Charts of a study's inputs, in which a shifted time zone or a wrong unit can be seen."""

import textwrap
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cosim.display.charts import style
from cosim.display.charts.series_charts import MOST_HOURS_BY_STEP, step_edges, time_axis
from cosim.display.stored_types import Tables
from cosim.display.text.study_wording import is_month_hour
from cosim.results.piecewise import frames_of
from cosim.summary.study import StudySummary

# For each column that is drawn: its label, its colour, and the key of the input that it comes from.
_PANELS = {
    "solar_pu": ("Sun (kW per kW of PV)", "#B87800", "weather"),
    "outdoor_c": ("Outdoors (°C)", style.SERIES[2], "weather"),
    "price_per_mwh": ("Price ($/MWh)", style.SERIES[3], "prices"),
    "load_kw": ("Feeder's load (kW)", style.SERIES[0], "load"),
}
_SUN_COLOUR = "#FBEBC8"
# Over more hours than this, the time of day cannot be read from the period's axis.
_MOST_HOURS_WITHOUT_MEAN_DAY = 48
_CAPTION_CHARACTERS = 135  # fill the width of a figure


def charts(summary: StudySummary, tables: Tables) -> Iterator[style.Chart]:
    """Yield the chart of the inputs over the period, and that of any file of EV sessions."""
    yield (
        "inputs",
        "The inputs over the period, as they were read",
        partial(inputs, summary, tables),
    )
    sessions = summary.inputs["ev_sessions"].to_dict() if "ev_sessions" in summary.inputs else {}
    if "arrivals_by_hour" in sessions:
        caption = "When the cars in the file of sessions come and go"
        yield "ev_sessions", caption, partial(ev_sessions, sessions)


def inputs(summary: StudySummary, tables: Tables) -> Figure:
    """Draw the sun, temperature, price and load, each under the description of its source.

    A period of more than two days also has each input by the hour of the day.
    """
    table, edges = tables["inputs"], step_edges(summary, tables)
    load_kw = pd.concat(rows.groupby("time")["kw"].sum() for rows in frames_of(tables, "loads"))
    table = table.assign(load_kw=load_kw.reindex(table["time"], fill_value=0).to_numpy())
    by_hour = summary.period.hours > _MOST_HOURS_WITHOUT_MEAN_DAY
    by_day = summary.period.hours > MOST_HOURS_BY_STEP and not is_month_hour(summary)
    figure = style.figure(9.0)
    grid = figure.subplots(
        len(_PANELS),
        1 + by_hour,
        sharex="col",
        sharey="row",
        squeeze=False,
        width_ratios=[3, 1] if by_hour else None,
    )
    described = None
    for (period, *day), (column, (label, colour, key)) in zip(grid, _PANELS.items(), strict=True):
        if by_day:
            steps = round(24 * 60 / summary.period.step_minutes)
            _each_day(period, table[column], edges, steps, colour)
        else:
            _sun_behind(period, table["solar_pu"], edges)
            style.stairs(period, table[column], edges, color=colour, lw=1.0 if by_hour else 1.8)
        for axes in day:
            _by_hour_of_day(axes, table, column, colour)
        period.set_ylabel(label)
        if key != described and key in summary.inputs:
            _describe(period, key, summary.inputs[key].description)
        described = key
    grid[0, 0].set_ylim(0, 1.05 * max(table["solar_pu"].max(), 1))
    _mark_nameplate(grid[-1, 0], summary.feeder.nameplate_kw)
    time_axis(grid[-1, 0], summary, edges)
    legend = grid[-1, -1]
    legend.fill_between([], [], fc=_SUN_COLOUR, label="The sun is up")
    if by_hour:
        legend.set_xlabel("Hour of the day")
        legend.plot([], [], color="grey", label="Mean of each day or hour" if by_day else "Mean")
        legend.fill_between([], [], fc="grey", alpha=0.25, label="Lowest to highest")
    style.one_legend(figure)
    return figure


def ev_sessions(facts: dict[str, Any]) -> Figure:
    """Draw how many of the usable sessions start and end in each hour of the day."""
    figure, hours = style.figure(3.6), np.arange(24)
    axes = figure.subplots()
    for name, offset, colour in zip(
        ("arrivals", "departures"), (0.3, 0.7), style.SERIES, strict=False
    ):
        axes.bar(hours + offset, facts[f"{name}_by_hour"], 0.4, fc=colour, label=name.capitalize())
    axes.set(xlim=(0, 24), xticks=range(0, 25, 3), ylabel="Sessions")
    axes.set_xlabel("Hour of the day, by the chargers' clock")
    median = f"the median session takes {facts['median_kwh']:,.1f} kWh"
    _describe(axes, "ev_sessions", f"{facts['description']}; {median}")
    style.one_legend(figure)
    return figure


def _describe(axes: Any, key: str, description: str) -> None:
    caption = textwrap.fill(f"inputs.{key}: {description}", _CAPTION_CHARACTERS, max_lines=4)
    axes.set_title(caption, loc="left", fontsize=9)


def _sun_behind(axes: Any, solar_pu: pd.Series, edges: Any) -> None:
    """Shade the steps in which the sun is up, over the whole height of a panel."""
    up = (solar_pu > 0).to_numpy(float)
    style.band(
        axes, 0 * up, up, edges, fc=_SUN_COLOUR, zorder=0, transform=axes.get_xaxis_transform()
    )


def _each_day(
    axes: Any, values: pd.Series, edges: pd.DatetimeIndex, steps: int, colour: str
) -> None:
    """Draw the mean and the range of each day, which has this many `steps`."""
    days = values.groupby(np.arange(len(values)) // steps)
    day_edges = edges[[*range(0, len(values), steps), -1]]
    style.band(axes, days.min(), days.max(), day_edges, fc=colour, alpha=0.25)
    style.stairs(axes, days.mean(), day_edges, color=colour, lw=1.2)


def _by_hour_of_day(axes: Any, table: pd.DataFrame, column: str, colour: str) -> None:
    """Draw the mean and the range of a column at each hour of the study's clock."""
    by_hour = table.groupby(table["time"].dt.hour)
    hours = by_hour[column]
    edges = [*hours.mean().index, 24]
    _sun_behind(axes, by_hour["solar_pu"].median(), edges)
    style.band(axes, hours.min(), hours.max(), edges, fc=colour, alpha=0.25)
    style.stairs(axes, hours.mean(), edges, color=colour, lw=1.8)
    axes.set(xlim=(0, 24), xticks=range(0, 25, 6))


def _mark_nameplate(axes: Any, nameplate_kw: float) -> None:
    """Draw zero and the loads' nameplate, between which a load in the right unit mostly lies."""
    axes.axhline(0, color="#333333", lw=0.6)
    axes.axhline(nameplate_kw, label="Nameplate of the loads", **style.LIMIT_LINE)
