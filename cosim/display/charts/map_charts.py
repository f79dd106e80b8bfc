"""Charts of each bus's capacity, and of the projects' envelopes."""

import calendar
from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from cosim.config.cases import case_colour, case_label
from cosim.display.charts import style
from cosim.display.charts.feeder_drawing import FeederDrawing
from cosim.display.charts.series_charts import step_edges
from cosim.display.stored_types import Tables
from cosim.display.text.map_wording import USE_LABELS
from cosim.summary.bus_map import MapSummary

_DIRECTIONS = {"export_kw": "Export", "import_kw": "Import"}


def charts(summary: MapSummary, tables: Tables) -> Iterator[style.Chart]:
    """Yield the charts of a map. A use for which no bus has any capacity gets none."""
    uses = [use for use in USE_LABELS if tables["map"].get(f"{use}_kw", np.zeros(0)).any()]
    for use in uses:
        yield (
            f"map_{use}",
            f"Capacity for {USE_LABELS[use]}",
            partial(_capacity_map, summary, tables, use),
        )
    if uses:
        yield "histograms", "How many buses have each capacity", partial(_histograms, tables, uses)
    if "envelopes" in tables:
        chart = _heat_maps if summary.map.period == "month-hour" else _envelopes
        yield (
            "envelopes",
            "What each project may export and import",
            partial(chart, summary, tables),
        )
        yield "curtailment", "Size against energy curtailed", partial(_curtailment, summary, tables)


def _capacity_map(summary: MapSummary, tables: Tables, use: str) -> Figure:
    """Colour each bus by its capacity, and each branch by the lower capacity of its two ends."""
    drawing, norm = (
        FeederDrawing(tables),
        LogNorm(*style.log_scale_ends(tables["map"][f"{use}_kw"]), clip=True),
    )
    colours = colormaps["viridis"]
    figure = style.figure(4.8 if len(summary.cases) > 1 else 6.5)
    panels = figure.subplots(1, len(summary.cases), squeeze=False)[0]
    for axes, (case, rows) in zip(panels, tables["map"].groupby("case", sort=False), strict=True):
        kw = rows.set_index("bus")[f"{use}_kw"].dropna().clip(norm.vmin)
        ends = (kw.reindex(drawing.branches[end]).to_numpy() for end in ("from_bus", "to_bus"))
        drawing.outline(axes, case_label(case))
        drawing.lines(axes, np.minimum(*ends), norm=norm, cmap=colours)
        area = 22 * min(1.0, 130 / max(len(kw), 1))
        dots = drawing.dots(axes, kw.index, c=kw, norm=norm, cmap=colours, s=area)
    ticks = LogLocator(subs=(1, 2, 5))
    bar = figure.colorbar(
        dots, ax=panels, label="Capacity (kW)", shrink=0.8, ticks=ticks, extend="both"
    )
    bar.ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    style.one_legend(figure)
    return figure


def _histograms(tables: Tables, uses: list[str]) -> Figure:
    figure, table = style.figure(3.5), tables["map"]
    panels = figure.subplots(1, len(uses), squeeze=False, sharey=True)[0]
    for axes, use in zip(panels, uses, strict=True):
        kw = table[f"{use}_kw"].dropna()
        # The axis leaves out the top 5 %, or a few strong buses would squeeze the rest into a bar.
        top = kw.quantile(0.95) or kw[kw > 0].median()
        for case, rows in kw.groupby(table["case"], sort=False):
            options = {
                "color": case_colour(case, table["case"].unique()),
                "label": case_label(case),
            }
            axes.hist(np.minimum(rows, top), np.linspace(0, top, 25), alpha=0.55, **options)
        axes.set_xlabel(f"kW of {USE_LABELS[use]}\n(last bar: or more)")
    panels[0].set_ylabel("Buses")
    style.one_legend(figure)
    return figure


def _envelopes(summary: MapSummary, tables: Tables) -> Figure:
    by_bus, edges = tables["envelopes"].groupby("bus", sort=False), step_edges(summary, tables)
    figure = style.figure(1.0 + 2.2 * len(by_bus))
    panels = figure.subplots(len(by_bus), squeeze=False, sharex=True)[:, 0]
    profile = tables["inputs"]["solar_pu"].to_numpy()  # the injection of 1 kW of the project
    if summary.map.project_use != "pv":
        profile = np.full(len(profile), -1.0 if summary.map.project_use == "load" else 1.0)
    for axes, (bus, rows), project in zip(panels, by_bus, summary.map.projects or (), strict=True):
        style.band(
            axes, -rows["import_kw"], rows["export_kw"], edges, fc="#BFDCEC", label="Envelope"
        )
        style.stairs(
            axes,
            project.kw * profile,
            edges,
            color=style.ALARM,
            label="The project, uncurtailed",
        )
        axes.set(title=f"Bus {bus}", ylabel="Injection (kW)")
    style.time_axis(panels[-1], edges.tz)
    style.one_legend(figure)
    return figure


def _heat_maps(summary: MapSummary, tables: Tables) -> Figure:
    """Draw each envelope by month and hour. A cell is the lower of the month's two days."""
    by_bus = tables["envelopes"].groupby("bus", sort=False)
    figure = style.figure(3.3 * len(by_bus))
    for row, (bus, rows) in zip(
        figure.subplots(len(by_bus), 2, squeeze=False), by_bus, strict=True
    ):
        for axes, (column, direction) in zip(row, _DIRECTIONS.items(), strict=True):
            kw = rows[column].to_numpy().reshape(12, 2, 24).min(axis=1)
            image = axes.imshow(kw, aspect="auto", norm=Normalize(), extent=(0, 24, 11.5, -0.5))
            axes.set_yticks(range(12), calendar.month_abbr[1:])
            axes.set(
                title=f"{direction} at bus {bus}", xlabel="Hour of the day", xticks=range(0, 25, 3)
            )
            axes.grid(False)
            figure.colorbar(image, ax=axes, label="kW")
    return figure


def _curtailment(summary: MapSummary, tables: Tables) -> Figure:
    figure = style.figure(3.8)
    axes, by_bus = figure.subplots(), tables["curtailment"].groupby("bus", sort=False)
    for (bus, rows), project, colour in zip(
        by_bus, summary.map.projects or (), style.SERIES, strict=False
    ):
        axes.plot(rows["kw"], rows["curtailed_percent"], color=colour, label=f"Bus {bus}")
        axes.plot(project.kw, project.curtailed_percent, "o", color=colour)
    axes.plot([], [], "o", color="grey", label="As proposed")
    axes.set(xlabel="Size (kW)", ylabel="Energy curtailed (%)")
    style.one_legend(figure)
    return figure
