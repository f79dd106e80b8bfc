"""Which figures some results have, in the report's order."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from functools import partial
from typing import Any

from cosim.display.charts import (
    comparison_charts,
    map_charts,
    market_charts,
    scenario_charts,
    series_charts,
    sizing_charts,
    step_maps,
)
from cosim.display.charts.feeder_map import feeder_map
from cosim.display.charts.nodal_charts import nodal_sizes
from cosim.display.charts.style import Chart
from cosim.display.chosen_step import chosen_step
from cosim.display.stored_types import Summary, Tables
from cosim.display.text.wording import shown
from cosim.errors import InputError
from cosim.results.piecewise import frames_of


def catalogue(
    summary: Summary, tables: Tables, settings: Mapping[str, Any], time: str | datetime | None
) -> list[Chart]:
    """Nothing is drawn until a chart's function is called."""
    if summary["command"] not in ("compare", "map"):
        return list(_of_runs(summary, tables, settings, time))
    if time is not None:
        raise InputError(
            f"No figure of cosim {summary['command']} shows a single step. Leave out the time."
        )
    return list((map_charts if "map" in summary else comparison_charts).figures(summary, tables))


def _of_runs(
    summary: Summary, tables: Tables, settings: Mapping[str, Any], time: str | datetime | None
) -> Iterator[Chart]:
    limits, which, both = settings["limits"], shown(summary), (summary, tables)
    if "scenarios" in summary:
        yield from scenario_charts.figures(*both, settings)
    if "plan" in summary:
        yield from sizing_charts.figures(*both)
    yield "feeder", f"The feeder{which}", partial(feeder_map, *both)
    if "levels" in tables:
        caption = "Voltage and loading at each level that was run"
        yield "penetration", caption, partial(series_charts.penetration, *both, limits)
    if "der" in summary and (tables["devices"]["kind"] == summary["der"]).any():
        yield "nodal_sizes", f"Sizes at the buses{which}", partial(nodal_sizes, *both)
    caption = f"Voltage and loading through the period{which}"
    yield "time_series", caption, partial(series_charts.through_time, *both, limits)
    if len(tables["devices"]):
        yield "dispatch", f"The dispatch{which}", partial(series_charts.dispatch, *both)
    yield from step_maps.figures(*both, limits, chosen_step(*both, time), which)
    yield (
        "inputs",
        "How sun, load, temperature and price coincide",
        partial(series_charts.inputs, *both),
    )
    if "prices" in tables:
        cleared = all(rows["cleared"].all() for rows in frames_of(tables, "prices"))
        unpriced = "" if cleared else "; not every step cleared"
        caption = f"Prices at the sites, in the coordinated case{unpriced}"
        yield "prices", caption, partial(market_charts.prices, *both)
    if "residuals" in tables:
        caption = "How the distributed agents came to agree"
        yield "residuals", caption, partial(market_charts.residuals, tables, settings["dispatch"])
