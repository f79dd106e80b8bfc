"""Prepare the data of the report's interactive map, which templates/explorer.js draws.

A frame is one position of the map's time slider. The first frame is the worst of the whole period.
"""

import math
from base64 import b64encode
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import Colormap, to_hex

from cosim.config.cases import case_label
from cosim.display.bus_positions import bus_positions, buses_of, marked_violation
from cosim.display.case_readings import CaseReadings, step_times
from cosim.display.charts import style
from cosim.display.stored_types import StoredSettings, Tables
from cosim.display.text.capacity_wording import KIND_LABELS
from cosim.display.text.formatting import format_time
from cosim.display.text.limit_wording import describe_violation
from cosim.display.text.map_wording import USE_LABELS
from cosim.summary.bus_map import MapSummary
from cosim.summary.comparison import ComparisonSummary
from cosim.summary.parsing import AnySummary
from cosim.summary.study import Case, StudySummary
from cosim.summary.violations import Limit
from scenarios.arrays import FloatArray

# This many values take 8 MB of the page. If there are more, a frame is the worst of several steps.
_MOST_VALUES = 1_500_000
_SHADES = 32  # the colours in each layer's scale


@dataclass(frozen=True)
class Layer:
    """A quantity that can colour the map."""

    label: str
    unit: str
    digits: int  # the decimals that are shown
    values: Mapping[str, FloatArray]  # by case: [frame, bus or branch], with one frame if timeless
    span: tuple[float, float]  # the values at the two ends of the colour scale
    colours: Colormap
    on: str = "buses"  # or "branches"
    drawn: str = "lines"  # or "bubbles", qualifier area is the value
    limited: bool = False  # true if the ends of the span are limits
    logarithmic: bool = False
    notes: Mapping[str, list[str]] = field(default_factory=dict)  # by case, for each bus


def explorer_data(
    summary: AnySummary, tables: Tables, settings: StoredSettings
) -> dict[str, Any] | None:
    """Return the JSON that explorer.js reads, or None if the results have no feeder to draw."""
    if "buses" not in tables:
        return None
    buses, branches, cases = tables["buses"], tables["branches"], summary.cases
    positions = bus_positions(buses, branches)
    if isinstance(summary, ComparisonSummary):
        frames, layers = [], list(_difference_layers(summary, tables))
        marks = dict.fromkeys(cases)
    else:
        times = step_times(tables)
        # The layers of voltage, kW and kvar have a value for each bus, and loading for each branch.
        values = len(times) * len(cases) * (3 * len(buses) + len(branches))
        stride = math.ceil(values / _MOST_VALUES)  # the steps in a frame
        frames = _frame_labels(times, stride)
        layers = list(_capacity_layers(summary, tables))
        layers += _reading_layers(summary, tables, settings["limits"], stride)
        marks = {name: _mark(case, tables) for name, case in summary.cases.items()}
    # Survey coordinates are too large for single precision, so the origin is moved to the corner.
    xy = positions.to_numpy() - positions.min().to_numpy()
    return {
        "buses": buses["bus"].tolist(),
        "branches": branches["element"].tolist(),
        "xy": _packed(xy),
        "ends": [
            positions.index.get_indexer(pd.Index(branches[end])).tolist()
            for end in ("from_bus", "to_bus")
        ],
        "source": int(buses["is_source"].argmax()),
        "ignored": {
            name: np.flatnonzero(~tables[name]["judged"]).tolist() if "judged" in buses else []
            for name in ("buses", "branches")
        },
        "frames": frames,
        "cases": [{"label": case_label(name), "mark": mark} for name, mark in marks.items()],
        "layers": [_layer_json(layer, list(cases)) for layer in layers],
    }


def _frame_labels(times: pd.DatetimeIndex, stride: int) -> list[str]:
    prefix = "" if stride == 1 else f"The worst of {stride:,} steps from "
    labels = (f"{prefix}{format_time(time)} {time:%Z}" for time in times[::stride])
    return ["The worst of the whole period", *labels]


def _frames(values: FloatArray, centre: float, stride: int) -> FloatArray:
    """Reduce [step, item] to [frame, item], keeping the reading that is furthest from `centre`.

    The first frame covers the whole period, and each other frame covers `stride` steps.
    """

    def furthest(steps: int) -> FloatArray:
        starts = np.arange(0, len(values), steps)
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        return np.where(high - centre >= centre - low, high, low)

    return np.concatenate([furthest(len(values)), furthest(stride)])


def _reading_layers(
    summary: StudySummary, tables: Tables, limits: StoredSettings, stride: int
) -> Iterator[Layer]:
    """Yield the layers of voltage and loading, and those of the new devices' power and size."""
    times = step_times(tables)
    cases = {case: CaseReadings(tables, case, times) for case in summary.cases}
    qualifier = " with the fleet alone" if isinstance(summary, MapSummary) else ""
    band = (limits["v_min_pu"], limits["v_max_pu"])
    centre = sum(band) / 2
    v_pu = {
        c: _frames(readings.voltage_pu(centre), centre, stride) for c, readings in cases.items()
    }
    yield Layer(f"Voltage{qualifier}", "pu", 4, v_pu, band, style.SIGNED_COLOURS, limited=True)
    loading = {c: _frames(readings.loading_percent(), 0, stride) for c, readings in cases.items()}
    rating = (0, limits["loading_percent"])
    yield Layer(
        f"Loading{qualifier}",
        "%",
        1,
        loading,
        rating,
        style.LOADING_COLOURS,
        "branches",
        limited=True,
    )
    if not len(tables["devices"]):
        return
    for column, power, unit in (("p_kw", "Real", "kW"), ("q_kvar", "Reactive", "kvar")):
        values = {
            c: _frames(readings.injection(column), 0, stride) for c, readings in cases.items()
        }
        span = (-_largest(values), _largest(values))
        label = f"{power} injection of new devices"
        yield Layer(label, unit, 1, values, span, style.SIGNED_COLOURS, drawn="bubbles")
    for kind in tables["devices"]["kind"].unique():
        kw = {c: readings.size_kw(kind).to_numpy()[None] for c, readings in cases.items()}
        label = f"Size of {KIND_LABELS[kind]}"
        yield Layer(label, "kW", 1, kw, (0, _largest(kw)), style.LOADING_COLOURS, drawn="bubbles")


def _capacity_layers(summary: StudySummary, tables: Tables) -> Iterator[Layer]:
    """Yield a layer of the buses' capacities for each use that `cosim map` has mapped."""
    for use, label in USE_LABELS.items():
        if f"{use}_kw" not in tables.get("map", ()):
            continue
        rows = {
            case: tables["map"][tables["map"]["case"] == case]
            .set_index("bus")
            .reindex(tables["buses"]["bus"])
            for case in summary.cases
        }
        kw = {case: table[f"{use}_kw"].to_numpy(float)[None] for case, table in rows.items()}
        causes = [f"{use}_{column}" for column in ("limit", "element", "time")]
        notes = {
            case: [_cause(*row) for row in table[causes].to_numpy()] for case, table in rows.items()
        }
        span = style.log_scale_ends(tables["map"][f"{use}_kw"])
        title, colours = f"Capacity for {label}", colormaps["viridis"]
        yield Layer(title, "kW", 1, kw, span, colours, logarithmic=True, notes=notes)


def _cause(kind: Any, element: Any, time: Any) -> str:
    """Return the note beside a bus's capacity, which says what limits it."""
    if pd.isna(kind):
        return ""
    if kind == "ceiling":
        return "or more"
    when = "" if pd.isna(time) else f", {format_time(time)}"
    return f"{kind.replace('_', ' ')} at {element}{when}"


def _difference_layers(summary: ComparisonSummary, tables: Tables) -> Iterator[Layer]:
    """Yield layers of the difference at each bus and branch that uses most of its tolerance.

    The tables are sorted worst first, so that is the first row of each bus or branch.
    """
    volts, amps = tables["voltage_differences"], tables["current_differences"]
    buses = volts["node"].astype("string").str.replace(r"\..*", "", regex=True)
    for label, unit, digits, table, on, names in (
        ("Voltage", "pu", 6, volts.assign(item=buses), "buses", tables["buses"]["bus"]),
        (
            "Current",
            "A",
            3,
            amps.assign(item=amps["element"]),
            "branches",
            tables["branches"]["element"],
        ),
    ):
        worst = table.drop_duplicates(["case", "item"]).set_index("item")
        values = {
            case: worst["difference"][worst["case"] == case].reindex(names).to_numpy(float)[None]
            for case in summary.cases
        }
        tolerance = summary.tolerances.voltage_pu if unit == "pu" else summary.tolerances.current_a
        most = _largest(values, tolerance)
        if len(table):
            yield Layer(
                f"{label}, B − A", unit, digits, values, (-most, most), style.SIGNED_COLOURS, on
            )


def _largest(by_case: Mapping[str, FloatArray], least: float = 1.0) -> float:
    """Return the largest magnitude in any case. It is at least `least`, and never zero."""
    sizes = (np.fmax.reduce(np.abs(values), axis=None, initial=0) for values in by_case.values())
    return float(max(*sizes, least, 1e-6))


def _mark(case: Case, tables: Tables) -> dict[str, Any] | None:
    """Return the buses to ring for a case's limit or worst violation, and a description of it."""
    violation = marked_violation(case)
    if violation is None:
        return None
    label = "Worst violation"
    if isinstance(violation, Limit):
        label = f"At {violation.level_percent:g} %"
    buses = buses_of(violation, tables["branches"])
    return {"buses": buses, "words": f"{label}: {describe_violation(violation)}"}


def _layer_json(layer: Layer, cases: list[str]) -> dict[str, Any]:
    return vars(layer) | {
        "values": [_packed(layer.values[case]) for case in cases],
        "notes": [layer.notes.get(case, []) for case in cases],
        "colours": [to_hex(colour) for colour in layer.colours(np.linspace(0, 1, _SHADES))],
    }


def _packed(values: FloatArray) -> str:
    """Return the values as base64 text of single-precision numbers, for a Float32Array."""
    return b64encode(np.ascontiguousarray(values, "<f4").tobytes()).decode()
