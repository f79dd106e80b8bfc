"""Draw how much of the DER under study each bus has."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cosim.config.cases import case_colour
from cosim.display.case_readings import CaseReadings, step_times
from cosim.display.charts import style
from cosim.display.charts.feeder_drawing import FeederDrawing
from cosim.display.stored_types import Tables
from cosim.display.text.capacity_wording import KIND_LABELS
from cosim.summary.hosting import CapacitySummary


def nodal_sizes(summary: CapacitySummary, tables: Tables) -> Figure:
    """Draw a histogram of the sizes, and a map of the last case's sizes less the first case's."""
    times, label = step_times(tables), KIND_LABELS[summary.der]
    sizes = {c: CaseReadings(tables, c, times).size_kw(summary.der) for c in summary.cases}
    figure = style.figure(4.4)
    axes, *beside = figure.subplots(1, min(len(sizes), 2), squeeze=False)[0]
    bins = np.linspace(0, max(kw.max() for kw in sizes.values()), 25)
    nonzero = {case: kw[kw > 0] for case, kw in sizes.items()}
    colours = [case_colour(case, summary.cases) for case in nonzero]
    labels = [f"{case.capitalize()}: {len(kw):,} buses" for case, kw in nonzero.items()]
    axes.hist(list(nonzero.values()), bins, color=colours, label=labels)
    for kw, colour in zip(nonzero.values(), colours, strict=True):
        axes.axvline(kw.mean(), color=colour, ls="--", lw=1)
    axes.plot([], [], color="grey", ls="--", label="Mean")
    axes.set(xlabel=f"Size of {label} at a bus (kW)", ylabel="Buses")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    for panel in beside:
        (first, *_, last), drawing = sizes, FeederDrawing(tables)
        change_kw = sizes[last] - sizes[first]
        drawing.outline(panel, f"{last.capitalize()} less {first}")
        dots = drawing.bubbles(panel, change_kw, **style.signed_colours(change_kw, least_span=1.0))
        figure.colorbar(dots, ax=panel, label="Change in size (kW)", shrink=0.8)
    style.one_legend(figure)
    return figure
