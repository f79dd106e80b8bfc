"""How much of the searched DER stands at each bus."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cosim.config.cases import case_colour
from cosim.display.case_readings import CaseReadings
from cosim.display.charts import style
from cosim.display.charts.sketch import Sketch
from cosim.display.stored_types import Summary, Tables
from cosim.display.text import wording


def nodal_sizes(summary: Summary, tables: Tables) -> Figure:
    """Histograms, and beside them a map of the last case's sizes less the first's."""
    times, label = pd.DatetimeIndex(tables["inputs"]["time"]), wording.KIND_LABELS[summary["der"]]
    sizes = {c: CaseReadings(tables, c, times).size_kw(summary["der"]) for c in summary["cases"]}
    figure = style.figure(4.4)
    axes, *beside = figure.subplots(1, min(len(sizes), 2), squeeze=False)[0]
    bins = np.linspace(0, max(kw.max() for kw in sizes.values()), 25)
    held = {case: kw[kw > 0] for case, kw in sizes.items()}
    colours = [case_colour(case, summary["cases"]) for case in held]
    words = [f"{case.capitalize()}: {len(kw):,} buses" for case, kw in held.items()]
    axes.hist(list(held.values()), bins, color=colours, label=words)
    for kw, colour in zip(held.values(), colours, strict=True):
        axes.axvline(kw.mean(), color=colour, ls="--", lw=1)
    axes.plot([], [], color="grey", ls="--", label="Mean")
    axes.set(xlabel=f"Size of {label} at a bus (kW)", ylabel="Buses")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    for panel in beside:
        (first, *_, last), sketch = sizes, Sketch(tables)
        change_kw = sizes[last] - sizes[first]
        sketch.outline(panel, f"{last.capitalize()} less {first}")
        dots = sketch.bubbles(panel, change_kw, **style.signed(change_kw, least=1.0))
        figure.colorbar(dots, ax=panel, label="Change in size (kW)", shrink=0.8)
    style.one_legend(figure)
    return figure
