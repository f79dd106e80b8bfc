"""What the report's interactive map shows. templates/explorer.js draws it."""

from base64 import b64encode
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import Colormap, to_hex

from cosim.config.cases import case_label
from cosim.display.bus_positions import buses_of, positions
from cosim.display.case_readings import CaseReadings
from cosim.display.charts import style
from cosim.display.stored_types import Summary, Tables
from cosim.display.text import wording
from cosim.display.text.map_wording import USES
from scenarios.arrays import FloatArray

_MOST_VALUES = 1_500_000  # 8 MB of the page. Beyond that, a frame is the worst of several steps.
_SHADES = 32


@dataclass(frozen=True)
class Layer:
    """A quantity that can colour the map."""

    label: str
    unit: str
    digits: int
    values: Mapping[str, FloatArray]  # by case: [frame, bus or branch], with one frame if timeless
    span: tuple[float, float]  # of the colours
    colours: Colormap
    on: str = "buses"
    drawn: str = "lines"  # or bubbles, whose area is the value
    limited: bool = False  # the ends of the span are limits
    logarithmic: bool = False
    notes: Mapping[str, list[str]] = field(default_factory=dict)  # by case, for each bus


def content(summary: Summary, tables: Tables, settings: Mapping[str, Any]) -> dict[str, Any] | None:
    if "buses" not in tables:
        return None
    buses, branches, cases = tables["buses"], tables["branches"], summary["cases"]
    place = positions(buses, branches)
    if summary["command"] == "compare":
        frames, layers = [], list(_differences(summary, tables))
    else:
        times = pd.DatetimeIndex(tables["inputs"]["time"])
        values = len(times) * len(cases) * (3 * len(buses) + len(branches))
        stride = -(-values // _MOST_VALUES)
        frames = _frame_labels(times, stride)
        layers = list(_capacities(summary, tables))
        layers += _readings(summary, tables, settings["limits"], stride)
    xy = place.to_numpy() - place.min().to_numpy()  # single precision cannot hold a survey's offset
    return {
        "buses": buses["bus"].tolist(),
        "branches": branches["element"].tolist(),
        "xy": _packed(xy),
        "ends": [
            place.index.get_indexer(pd.Index(branches[e])).tolist() for e in ("from_bus", "to_bus")
        ],
        "source": int(buses["is_source"].argmax()),
        "ignored": {
            name: np.flatnonzero(~tables[name]["judged"]).tolist() if "judged" in buses else []
            for name in ("buses", "branches")
        },
        "frames": frames,
        "cases": [
            {"label": case_label(name), "mark": _mark(case, tables)} for name, case in cases.items()
        ],
        "layers": [_plain(layer, list(cases)) for layer in layers],
    }


def _frame_labels(times: pd.DatetimeIndex, stride: int) -> list[str]:
    each = "" if stride == 1 else f"The worst of {stride:,} steps from "
    labels = (f"{each}{wording.moment(time.isoformat())} {time:%Z}" for time in times[::stride])
    return ["The worst of the whole period", *labels]


def _frames(values: FloatArray, centre: float, stride: int) -> FloatArray:
    """The reading furthest from the centre: over the whole period, then over each stride."""

    def furthest(steps: int) -> FloatArray:
        starts = np.arange(0, len(values), steps)
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        return np.where(high - centre >= centre - low, high, low)

    return np.concatenate([furthest(len(values)), furthest(stride)])


def _readings(
    summary: Summary, tables: Tables, limits: Mapping[str, Any], stride: int
) -> Iterator[Layer]:
    times = pd.DatetimeIndex(tables["inputs"]["time"])
    cases = {case: CaseReadings(tables, case, times) for case in summary["cases"]}
    whose = " with the fleet alone" if "map" in summary else ""
    band = (limits["v_min_pu"], limits["v_max_pu"])
    centre = sum(band) / 2
    v_pu = {c: _frames(own.voltage_pu(centre), centre, stride) for c, own in cases.items()}
    yield Layer(f"Voltage{whose}", "pu", 4, v_pu, band, style.SIGNED_COLOURS, limited=True)
    loading = {c: _frames(own.loading_percent(), 0, stride) for c, own in cases.items()}
    rating = (0, limits["loading_percent"])
    yield Layer(
        f"Loading{whose}", "%", 1, loading, rating, style.LOADING_COLOURS, "branches", limited=True
    )
    if not len(tables["devices"]):
        return
    for column, power, unit in (("p_kw", "Real", "kW"), ("q_kvar", "Reactive", "kvar")):
        found = {c: _frames(own.injection(column), 0, stride) for c, own in cases.items()}
        span = (-_largest(found), _largest(found))
        label = f"{power} injection of new devices"
        yield Layer(label, unit, 1, found, span, style.SIGNED_COLOURS, drawn="bubbles")
    for kind in tables["devices"]["kind"].unique():
        kw = {c: own.size_kw(kind).to_numpy()[None] for c, own in cases.items()}
        label = f"Size of {wording.KIND_LABELS[kind]}"
        yield Layer(label, "kW", 1, kw, (0, _largest(kw)), style.LOADING_COLOURS, drawn="bubbles")


def _capacities(summary: Summary, tables: Tables) -> Iterator[Layer]:
    for use, label in USES.items():
        if f"{use}_kw" not in tables.get("map", ()):
            continue
        rows = {
            case: tables["map"][tables["map"]["case"] == case]
            .set_index("bus")
            .reindex(tables["buses"]["bus"])
            for case in summary["cases"]
        }
        kw = {case: own[f"{use}_kw"].to_numpy(float)[None] for case, own in rows.items()}
        causes = [f"{use}_{column}" for column in ("limit", "element", "time")]
        notes = {c: [_cause(*row) for row in own[causes].to_numpy()] for c, own in rows.items()}
        span = style.decades(tables["map"][f"{use}_kw"])
        title, colours = f"Capacity for {label}", colormaps["viridis"]
        yield Layer(title, "kW", 1, kw, span, colours, logarithmic=True, notes=notes)


def _cause(kind: Any, element: Any, time: Any) -> str:
    if pd.isna(kind):
        return ""
    if kind == "ceiling":
        return "or more"
    when = "" if pd.isna(time) else f", {wording.moment(time.isoformat())}"
    return f"{kind.replace('_', ' ')} at {element}{when}"


def _differences(summary: Summary, tables: Tables) -> Iterator[Layer]:
    """Each bus's and branch's difference that uses most of its tolerance, which is its first."""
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
        found = {
            case: worst["difference"][worst["case"] == case].reindex(names).to_numpy(float)[None]
            for case in summary["cases"]
        }
        most = _largest(found, summary["tolerances"]["voltage_pu" if unit == "pu" else "current_a"])
        if len(table):
            yield Layer(
                f"{label}, B − A", unit, digits, found, (-most, most), style.SIGNED_COLOURS, on
            )


def _largest(by_case: Mapping[str, FloatArray], least: float = 1.0) -> float:
    sizes = (np.fmax.reduce(np.abs(values), axis=None, initial=0) for values in by_case.values())
    return float(max(*sizes, least, 1e-6))


def _mark(case: Summary, tables: Tables) -> dict[str, Any] | None:
    """What stops a case, or else its worst violation."""
    found = case.get("limit") or case.get("worst_violation")
    if not found or not found.get("bus"):
        return None
    level = f"At {found['level_percent']:g} %" if "level_percent" in found else "Worst violation"
    buses = buses_of(found, tables["branches"])
    return {"buses": buses, "words": f"{level}: {wording.violation(found)}"}


def _plain(layer: Layer, cases: list[str]) -> dict[str, Any]:
    return vars(layer) | {
        "values": [_packed(layer.values[case]) for case in cases],
        "notes": [layer.notes.get(case, []) for case in cases],
        "colours": [to_hex(colour) for colour in layer.colours(np.linspace(0, 1, _SHADES))],
    }


def _packed(values: FloatArray) -> str:
    return b64encode(np.ascontiguousarray(values, "<f4").tobytes()).decode()
