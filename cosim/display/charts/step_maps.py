"""Maps of one step: the state of the feeder, the dispatch, and what differs between cases."""

from collections.abc import Iterator, Mapping
from functools import partial

import pandas as pd
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure

from cosim.config.cases import case_in_sentence, case_label
from cosim.display.case_readings import CaseReadings
from cosim.display.charts import style
from cosim.display.charts.feeder_drawing import FeederDrawing
from cosim.display.stored_types import StoredSettings, Tables
from cosim.display.text.capacity_wording import KIND_LABELS
from cosim.display.text.formatting import format_time
from cosim.display.text.study_wording import caption_ending
from cosim.summary.study import StudySummary


def charts(
    summary: StudySummary, tables: Tables, limits: StoredSettings, time: pd.Timestamp
) -> Iterator[style.Chart]:
    """Yield the maps of the step that starts at `time`."""
    cases = {c: CaseReadings(tables, c, pd.DatetimeIndex([time])) for c in summary.cases}
    when = f"on {format_time(time)}{caption_ending(summary)}"
    yield "state", f"Voltage and loading {when}", partial(_state, tables, cases, limits)
    if len(tables["devices"]):
        yield "dispatch_map", f"Where each kind injects {when}", partial(_dispatch, tables, cases)
    if len(cases) > 1:
        reference = "static" if "static" in cases else next(iter(cases))
        caption = f"Each other case minus the {case_in_sentence(reference)} case {when}"
        yield "changes", caption, partial(_changes, tables, cases, reference, when)


def _state(tables: Tables, cases: Mapping[str, CaseReadings], limits: StoredSettings) -> Figure:
    figure, drawing = style.figure(7.0 if len(cases) > 1 else 4.2), FeederDrawing(tables)
    grid = figure.subplots(2, len(cases)) if len(cases) > 1 else figure.subplots(1, 2)[:, None]
    band = Normalize(limits["v_min_pu"], limits["v_max_pu"])
    rating = Normalize(0, limits["loading_percent"])
    for (voltage, loading), (case, readings) in zip(grid.T, cases.items(), strict=True):
        v_pu = pd.Series(
            readings.voltage_pu((limits["v_min_pu"] + limits["v_max_pu"]) / 2)[0], readings.buses
        )
        for axes in (voltage, loading):
            drawing.outline(axes, case_label(case))
        dots = drawing.coloured_dots(voltage, v_pu, norm=band, cmap=style.SIGNED_COLOURS)
        lines = drawing.lines(
            loading, readings.loading_percent()[0], norm=rating, cmap=style.LOADING_COLOURS
        )
    figure.colorbar(dots, ax=grid[0], label="Worst phase (pu)", extend="both", shrink=0.8)
    figure.colorbar(lines, ax=grid[1], label="Loading (%)", extend="max", shrink=0.8)
    style.one_legend(figure)
    return figure


def _dispatch(tables: Tables, cases: Mapping[str, CaseReadings]) -> Figure:
    kinds, drawing = list(tables["devices"]["kind"].unique()), FeederDrawing(tables)
    figure = style.figure(1.0 + len(cases) * min(9.5 / len(kinds), 4.0))
    grid = figure.subplots(len(cases), len(kinds), squeeze=False)
    for column, kind in zip(grid.T, kinds, strict=True):
        kw = {
            c: pd.Series(readings.injection("p_kw", kind)[0], readings.buses)
            for c, readings in cases.items()
        }
        options = style.signed_colours(pd.concat(kw), least_span=1.0)
        for axes, (case, bus_kw) in zip(column, kw.items(), strict=True):
            total = f"{round(bus_kw.sum()):,} kW"
            drawing.outline(axes, f"{case.capitalize()}: {KIND_LABELS[kind]}\n{total}")
            dots = drawing.bubbles(axes, bus_kw, **options)
        figure.colorbar(dots, ax=column, location="bottom", label="Injection (kW)", shrink=0.85)
    return figure


def _changes(
    tables: Tables, cases: Mapping[str, CaseReadings], reference: str, when: str
) -> Figure:
    """Draw four maps for each case but `reference`, of that case minus `reference`."""
    others = [case for case in cases if case != reference]
    figure, drawing = style.figure(7.8 * len(others)), FeederDrawing(tables)
    for part, case in zip(figure.subfigures(len(others), squeeze=False).flat, others, strict=True):
        difference = f"{case_in_sentence(case)} case minus the {case_in_sentence(reference)} case"
        part.suptitle(f"The {difference} {when}", fontweight="bold", size=11, wrap=True)
        _difference(part, drawing, cases[reference], cases[case])
    style.one_legend(figure)
    return figure


def _difference(
    figure: SubFigure, drawing: FeederDrawing, before: CaseReadings, after: CaseReadings
) -> None:
    voltage, loading, *injections = figure.subplots(2, 2).flat

    by_node = (after.node_voltages_pu() - before.node_voltages_pu()).dropna()
    by_bus = by_node.sort_values(key=abs).groupby("bus").last()
    drawing.outline(voltage, "Voltage, on the phase that changes most")
    dots = drawing.coloured_dots(voltage, by_bus, **style.signed_colours(by_bus, least_span=1e-3))
    figure.colorbar(dots, ax=voltage, label="Change (pu)", shrink=0.8)

    points = after.loading_percent()[0] - before.loading_percent()[0]
    drawing.outline(loading, "Current, on the phase that is loaded most")
    lines = drawing.lines(loading, points, **style.signed_colours(points, least_span=1.0))
    figure.colorbar(lines, ax=loading, label="Change (% of rating)", shrink=0.8)

    powers = (("p_kw", "Real", "kW"), ("q_kvar", "Reactive", "kvar"))
    for axes, (column, power, unit) in zip(injections, powers, strict=True):
        change = pd.Series(after.injection(column)[0] - before.injection(column)[0], after.buses)
        drawing.outline(axes, f"{power} injection of the new devices")
        dots = drawing.bubbles(axes, change, **style.signed_colours(change, least_span=1.0))
        figure.colorbar(dots, ax=axes, label=f"Change ({unit})", shrink=0.8)
