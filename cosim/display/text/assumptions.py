"""What a study took for granted, as rows of a label and some words."""

from collections.abc import Mapping
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from cosim.config.input_settings import BUNDLED
from cosim.display.case_readings import with_voltage_limits
from cosim.display.stored_types import Summary, Tables
from cosim.display.text import wording
from cosim.limits.lookup import OPTIONAL

Rows = list[tuple[str, str]]

_INPUT_LABELS = {"weather": "Weather", "prices": "Prices", "load": "Load", "ev_sessions": "Driving"}
# ANSI C84.1 range A, for service voltage. Its floor is higher above 600 V.
_RANGE_A_TOP_PU, _RANGE_A_FLOOR_PU, _MEDIUM_VOLTAGE_FLOOR_PU = 1.05, 0.95, 0.975
_LOW_VOLTAGE_KV = 0.6
_SUBSTATION = {"import_kw": "kW", "export_kw": "kW", "import_kvar": "kvar", "export_kvar": "kvar"}


def decisive(summary: Summary, tables: Tables, settings: Mapping[str, Any]) -> Rows:
    """Those on which the answer hangs most."""
    if summary["command"] == "compare":
        return [*_stated(summary), ("Not compared", "angles, powers, losses and taps")]
    rows = [
        ("Regulators", _regulators(summary["feeder"])),
        ("Ratings", _ratings(tables, settings)),
        ("Limits", _limits(settings["limits"], tables)),
        ("Period", f"{wording.period(summary)} ({tables['inputs']['time'].dt.tz})"),
        ("Inputs", _sources(settings["inputs"])),
        *_fleets(summary),
        ("Solver", _solver(summary, settings)),
    ]
    if days := summary["period"].get("critical_days"):
        words = f"Levels were run on {len(days)} critical days ({', '.join(days)}), and each "
        rows.append(("Search", words + "capacity was then confirmed over the whole period."))
    elif skipped := [
        n for n, case in summary["cases"].items() if not case.get("every_level_run", 1)
    ]:
        words = f"For the {' and '.join(skipped)} case, levels between those that were run are "
        rows.append(("Search", words + 'taken to pass. hca.search = "stepwise" runs them all.'))
    return [*rows, ("Not assessed", "protection, flicker and harmonics")]


def further(summary: Summary, settings: Mapping[str, Any]) -> Rows:
    if summary["command"] == "compare":
        return []
    placement = "by the plan" if "plan" in summary else settings["fleet"]["placement"]
    placed = ("Placement", f"{placement}, seed {settings['seed']}")
    return [*described_inputs(summary), placed, *_stated(summary)]


def described_inputs(summary: Summary) -> Rows:
    return [
        (_INPUT_LABELS.get(key, key.capitalize()), facts["description"])
        for key, facts in summary["inputs"].items()
    ]


def _stated(summary: Summary) -> Rows:
    sentences = summary.get("assumptions", [])
    return [("" if index else "Assumed", sentence) for index, sentence in enumerate(sentences)]


def _sources(inputs: Mapping[str, Any]) -> str:
    names = {label: PureWindowsPath(inputs[key]).name for key, label in _INPUT_LABELS.items()}
    given = [f"{label.lower()}: {name}" for label, name in names.items() if name != BUNDLED]
    if not given:
        return "bundled design days for northern California, not this feeder's own"
    return "; ".join(given + ["the rest is bundled"] * (len(given) < len(names)))


def _fleets(summary: Summary) -> Rows:
    fleets = {
        name: "; ".join(
            f"{wording.KIND_LABELS[kind]} {kw:,.0f} kW" for kind, kw in case["fleet_kw"].items()
        )
        or "no new devices"
        for name, case in summary["cases"].items()
    }
    if len(distinct := set(fleets.values())) == 1:
        return [("Fleet", distinct.pop())]
    return [(f"Fleet, {name}", words) for name, words in fleets.items()]


def _ratings(tables: Tables, settings: Mapping[str, Any]) -> str:
    branches = tables["branches"]
    counted = (
        branches["judged"] & np.isfinite(branches["rating_a"]) & (branches["rating_a"] > 0)
    ).sum()
    source = "the circuit's normal ratings (OpenDSS's defaults where it gives none)"
    if settings["feeder"].get("ratings"):
        source = f"feeder.ratings, and otherwise {source}"
    if counted == len(branches):
        return f"{source}, for all {counted:,} branches"
    return f"{source}; {len(branches) - counted:,} of {len(branches):,} branches do not count"


def _regulators(feeder: Summary) -> str:
    taps = ", ".join(f"{name} {tap:+d}" for name, tap in feeder["start_taps"].items())
    if taps and feeder["regulators"] == "setpoint":
        return "setpoint: each holds the centre of its band, with a continuous tap"
    return f"{feeder['regulators']}; first taps {taps}" if taps else "none"


def _voltage_bands(limits: Mapping[str, Any], tables: Tables) -> list[str]:
    """Each band with its voltage levels, and how it compares with the standard."""
    buses = with_voltage_limits(tables["buses"], limits)
    buses = buses[buses["judged"] & (buses["base_kv"] > 0)]
    bands, words = buses.groupby(["v_min_pu", "v_max_pu"], sort=False), []
    for _, own in bands:
        low, high = own["v_min_pu"].iloc[0], own["v_max_pu"].iloc[0]
        kv = np.sqrt(3) * own["base_kv"].to_numpy()
        band = f"{low:g} to {high:g} pu"
        if bands.ngroups > 1:
            band += f" at {', '.join(dict.fromkeys(f'{level:.4g}' for level in kv))} kV"
        if low < _RANGE_A_FLOOR_PU or high > _RANGE_A_TOP_PU:
            band += f", wider than ANSI C84.1's range A of {_RANGE_A_FLOOR_PU} to {_RANGE_A_TOP_PU}"
        elif low < _MEDIUM_VOLTAGE_FLOOR_PU and (kv.round(3) > _LOW_VOLTAGE_KV).any():
            band += (
                f" (above 600 V, ANSI C84.1's range A has a floor of {_MEDIUM_VOLTAGE_FLOOR_PU})"
            )
        words.append(band)
    return words


def _limits(limits: Mapping[str, Any], tables: Tables) -> str:
    words = _voltage_bands(limits, tables)
    words.append(f"{limits['loading_percent']:g} % of ratings")
    words += [
        f"{key.split('_')[0]} up to {limits[key]:,g} {unit}"
        for key, unit in _SUBSTATION.items()
        if key in limits
    ]
    words += [
        f"{kind.quantity} up to {limits[kind.setting]:,g} {kind.unit}"
        for kind in OPTIONAL.values()
        if kind.setting in limits
    ]
    if not limits["strict"]:
        words.append("what breaks one with no new DER may get no worse")
    return "; ".join(words)


def _solver(summary: Summary, settings: Mapping[str, Any]) -> str:
    solvers = dict.fromkeys(
        c["solver"] for c in summary["cases"].values() if c.get("solver", "none") != "none"
    )
    if not solvers:
        return "OpenDSS alone: no dispatch was optimised"
    forecast, dispatch = settings.get("forecast", {}), settings["dispatch"]
    given = [f"{k} = {v:g}" for k, v in forecast.items() if v and ("error" in k or "margin" in k)]
    if not any("error" in words for words in given):
        given.insert(0, "the coordinator knows each horizon's weather, load and prices exactly")
    model = f"{', '.join(solvers)}, on the {dispatch.get('network', 'three-phase')} model"
    return "; ".join([model, *given])
