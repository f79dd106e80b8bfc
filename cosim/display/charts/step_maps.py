"""Maps of one step: the state of the feeder, the dispatch, and what differs between cases."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from cosim.config.cases import case_label
from cosim.display.case_readings import CaseReadings
from cosim.display.charts import style
from cosim.display.charts.sketch import Sketch
from cosim.display.stored_types import Summary, Tables
from cosim.display.text import wording


def figures(
    summary: Summary, tables: Tables, limits: Mapping[str, Any], time: pd.Timestamp, which: str
) -> Iterator[style.Chart]:
    cases = {c: CaseReadings(tables, c, pd.DatetimeIndex([time])) for c in summary["cases"]}
    when = f"on {wording.moment(time.isoformat())}{which}"
    yield "state", f"Voltage and loading {when}", partial(_state, tables, cases, limits)
    if len(tables["devices"]):
        yield "dispatch_map", f"Where each kind injects {when}", partial(_dispatch, tables, cases)
    if len(cases) > 1:
        first, *_, last = cases
        caption = f"The {last} case less the {first} case {when}"
        yield "changes", caption, partial(_changes, tables, cases[first], cases[last])


def _state(tables: Tables, cases: Mapping[str, CaseReadings], limits: Mapping[str, Any]) -> Figure:
    figure, sketch = style.figure(7.0 if len(cases) > 1 else 4.2), Sketch(tables)
    grid = figure.subplots(2, len(cases)) if len(cases) > 1 else figure.subplots(1, 2)[:, None]
    band = Normalize(limits["v_min_pu"], limits["v_max_pu"])
    rating = Normalize(0, limits["loading_percent"])
    for (voltage, loading), (case, own) in zip(grid.T, cases.items(), strict=True):
        v_pu = pd.Series(
            own.voltage_pu((limits["v_min_pu"] + limits["v_max_pu"]) / 2)[0], own.buses
        )
        for axes in (voltage, loading):
            sketch.outline(axes, case_label(case))
        dots = sketch.coloured_dots(voltage, v_pu, norm=band, cmap=style.SIGNED_COLOURS)
        lines = sketch.lines(
            loading, own.loading_percent()[0], norm=rating, cmap=style.LOADING_COLOURS
        )
    figure.colorbar(dots, ax=grid[0], label="Worst phase (pu)", extend="both", shrink=0.8)
    figure.colorbar(lines, ax=grid[1], label="Loading (%)", extend="max", shrink=0.8)
    style.one_legend(figure)
    return figure


def _dispatch(tables: Tables, cases: Mapping[str, CaseReadings]) -> Figure:
    kinds, sketch = list(tables["devices"]["kind"].unique()), Sketch(tables)
    figure = style.figure(1.0 + len(cases) * min(9.5 / len(kinds), 4.0))
    grid = figure.subplots(len(cases), len(kinds), squeeze=False)
    for column, kind in zip(grid.T, kinds, strict=True):
        kw = {c: pd.Series(own.injection("p_kw", kind)[0], own.buses) for c, own in cases.items()}
        look = style.signed(pd.concat(kw), least=1.0)
        for axes, (case, own) in zip(column, kw.items(), strict=True):
            total = f"{round(own.sum()):,} kW"
            sketch.outline(axes, f"{case.capitalize()}: {wording.KIND_LABELS[kind]}\n{total}")
            dots = sketch.bubbles(axes, own, **look)
        figure.colorbar(dots, ax=column, location="bottom", label="Injection (kW)", shrink=0.85)
    return figure


def _changes(tables: Tables, before: CaseReadings, after: CaseReadings) -> Figure:
    figure, sketch = style.figure(7.6), Sketch(tables)
    voltage, loading, *injections = figure.subplots(2, 2).flat

    by_node = (after.node_voltages_pu() - before.node_voltages_pu()).dropna()
    by_bus = by_node.sort_values(key=abs).groupby("bus").last()
    sketch.outline(voltage, "Voltage, on the phase that changes most")
    dots = sketch.coloured_dots(voltage, by_bus, **style.signed(by_bus, least=1e-3))
    figure.colorbar(dots, ax=voltage, label="Change (pu)", shrink=0.8)

    points = after.loading_percent()[0] - before.loading_percent()[0]
    sketch.outline(loading, "Current, on the phase that is loaded most")
    lines = sketch.lines(loading, points, **style.signed(points, least=1.0))
    figure.colorbar(lines, ax=loading, label="Change (% of rating)", shrink=0.8)

    powers = (("p_kw", "Real", "kW"), ("q_kvar", "Reactive", "kvar"))
    for axes, (column, power, unit) in zip(injections, powers, strict=True):
        change = pd.Series(after.injection(column)[0] - before.injection(column)[0], after.buses)
        sketch.outline(axes, f"{power} injection of the new devices")
        dots = sketch.bubbles(axes, change, **style.signed(change, least=1.0))
        figure.colorbar(dots, ax=axes, label=f"Change ({unit})", shrink=0.8)
    style.one_legend(figure)
    return figure
