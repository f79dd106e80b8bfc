"""Read EV charging sessions from a charger's log or from EVI-Pro's simulated events."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from scenarios.arrays import FloatArray
from scenarios.errors import ScenarioError
from scenarios.messages import listed
from scenarios.readers import dates
from scenarios.readers.charger_clock import clock_time
from scenarios.readers.column_units import converted, is_units_heading
from scenarios.readers.hints import Hints
from scenarios.readers.numerals import BLANK, matches
from scenarios.readers.sheets import TEXT
from scenarios.readers.tabular import Table, normalised_name
from scenarios.scenario import STAY_H, EvHabits
from scenarios.series import DAY_S, HOUR_S

# This is more than a car's battery holds, so a median session above it is probably in Wh.
MAX_SESSION_KWH = 400
# This is a mile or two of driving, so a log whose largest session is below it is probably in MWh.
MIN_LARGEST_SESSION_KWH = 0.4
_KWH = {"kWh": 1.0, "Wh": 1e-3, "MWh": 1e3}
_SECONDS = {"h": HOUR_S, "min": 60, "s": 1, "ms": 1e-3, "days": DAY_S}
# Patterns for the columns' headings, in order of preference. A car's stay ends when it is
# unplugged, so that time is preferred to the time at which charging ends.
_ARRIVAL = ("plugin|(?<!dis)connect|arriv", "start|begin|created|from")
_DEPARTURE = ("plugout|unplug|disconnect|depart|leave", "^(?!.*charg).*(end|stop)", "end|stop|^to$")
_STAY = ("(total|park|connect|plug|stay|dwell).*(duration|time|hours)", "^duration|^stay")
_NOT_DELIVERED_ENERGY = "capacity|battery|request|price|cost|perkwh|kwhper"
_ENERGY = (
    "kwh.*(deliver|total|charged)|(deliver|energy).*kwh",
    "kwh|^totalcharge$",
    "energy|wh$|^wh(deliver|total|charged)",
)


@dataclass(frozen=True)
class Sessions:
    """The usable stays in a file of charging sessions."""

    habits: EvHabits
    facts: dict[str, Any]  # how the file was read, for the study's summary
    warnings: tuple[str, ...]


def read_sessions(
    path: Path,
    hints: Hints,
    arrival: str | None = None,
    departure: str | None = None,
    energy: str | None = None,
) -> Sessions:
    """Read charging sessions as the daily habits from which simulated cars draw.

    A session is left out, with a warning, if it delivers no energy or its length is outside STAY_H.
    `arrival`, `departure` and `energy` are the columns that the user has named.
    """
    table = hints.table(path)
    for name, preferred in ((departure, "plug-out"), (arrival, "plug-in")):
        if name:  # The column gets the heading and the place that the patterns prefer.
            column, heading = table.need(name), f"{preferred} {name}"
            cells = table.cells[[column, *(c for c in table.columns if c != column)]]
            table = replace(table, cells=cells.rename(columns={column: heading}))
    if table.find("total_charge") and table.find("start_time") and table.find("duration"):
        form, clock = "EVI-Pro events", "minutes after midnight"
        arrival_s = 60 * table.numbers(table.need("start_time"))
        departure_s = arrival_s + 60 * table.numbers(table.need("duration"))
    else:
        form = "session log"
        arrival_s, departure_s, clock = _stays(table, hints)
    kwh = _energy_kwh(table, energy)
    stay_h = (departure_s - arrival_s) / HOUR_S
    kept = (stay_h >= STAY_H[0]) & (stay_h <= STAY_H[1]) & (kwh > 0)
    rule = f"a stay of {STAY_H[0]} to {STAY_H[1]} hours in which energy is taken"
    if not kept.any():
        raise ScenarioError(
            f"{table.source}: none of its {len(table):,} sessions is {rule}, which is what a car "
            "repeats each day. Give a log of home or workplace charging."
        )
    # Sorted, so that the order of the rows does not decide which car draws which stay.
    stays = np.column_stack([arrival_s % DAY_S / HOUR_S, departure_s % DAY_S / HOUR_S, kwh])[kept]
    stays = stays[np.lexsort(stays.T[::-1])]
    total_kwh, left_out = float(np.nansum(kwh)), int((~kept).sum())
    facts = {
        "description": f"{table.source}: {form}; {len(table):,} sessions, of which cars draw from "
        f"{kept.sum():,}; {clock}; {total_kwh:,.2f} kWh in all",
        "rows": len(table),
        "sessions_used": int(kept.sum()),
        "total_kwh": total_kwh,
        "median_kwh": float(np.median(stays[:, 2])),
        "arrivals_by_hour": np.bincount(stays[:, 0].astype(int), minlength=24).tolist(),
        "departures_by_hour": np.bincount(stays[:, 1].astype(int), minlength=24).tolist(),
    }
    warning = (
        f"{table.source}: {left_out:,} of {len(table):,} sessions are left out, being incomplete "
        f"or not {rule}."
    )
    return Sessions(EvHabits(*stays.T), facts, (warning,) if left_out else ())


def _first_matching(columns: list[str], patterns: tuple[str, ...]) -> str | None:
    """Return the first column that matches a pattern, trying the patterns in order."""
    return next((c for p in patterns for c in columns if re.search(p, normalised_name(c))), None)


def _numeric_columns(table: Table) -> list[str]:
    """Return the columns in which most filled cells begin with a number, perhaps before a unit."""

    def is_numeric(column: str) -> bool:
        cells = table.cells[column].iloc[:2000].astype(TEXT).fillna("")
        filled = cells[~matches(cells, BLANK)]
        return bool(2 * matches(filled, r"[-+−(=\"' ]*[.,]?[0-9].*").sum() > len(filled))

    return [c for c in table.columns if not is_units_heading(c) and is_numeric(c)]


def _stays(table: Table, hints: Hints) -> tuple[FloatArray, FloatArray, str]:
    """Return the arrivals and departures in seconds, and a description of how they were read.

    The times are local clock time, because drivers' habits follow the clock.
    """
    dated = [column for column in table.columns if dates.holds_dates(table, column)]
    clocks = [column for column in table.columns if dates.holds_times_of_day(table, column)]
    timestamps = dict(zip(dated, dates.read_dates(table, dated, hints.date_order), strict=True))

    def read_times(patterns: tuple[str, ...]) -> tuple[FloatArray, str] | None:
        """Read the times whose heading matches, from one column or from a date and a time."""
        day, clock = _first_matching(dated, patterns), _first_matching(clocks, patterns)
        if day and np.nanmax(timestamps[day].wall_s % DAY_S) > 0:
            return clock_time(table, day, timestamps[day], hints)
        if not clock:
            return None
        time = dates.read_times_of_day(table, clock)
        midnight_s = timestamps[day or dated[0]].wall_s // DAY_S * DAY_S if dated else 0
        return clock_time(
            table, clock, dates.Timestamps(midnight_s + time.wall_s, time.offset_s), hints
        )

    arrival, departure = read_times(_ARRIVAL), read_times(_DEPARTURE)
    if arrival and departure:
        # If departures have no date, one that is earlier than its arrival is on the next day.
        undated = _first_matching(dated, _DEPARTURE) is None
        next_day = np.where(undated & (departure[0] < arrival[0]), DAY_S, 0)
        return arrival[0], departure[0] + next_day, arrival[1]
    stay = _first_matching([c for c in _numeric_columns(table) if c not in dated], _STAY)
    if arrival and stay:
        return arrival[0], arrival[0] + _duration_s(table, stay), arrival[1]
    if table.find("arrival_hour") and table.find("departure_hour"):
        arrival_h, departure_h = (
            table.numbers(table.need(f"{end}_hour")) for end in ("arrival", "departure")
        )
        return (
            HOUR_S * arrival_h,
            HOUR_S * (arrival_h + (departure_h - arrival_h) % 24),
            "hours by the clock",
        )
    raise ScenarioError(
        f"{table.source} needs the times at which each car comes and goes, and has "
        f"{listed(table.columns)}. Name two columns arrival and departure, as in 2021-05-15 18:30."
    )


def _duration_s(table: Table, column: str) -> FloatArray:
    """Read durations in seconds, from cells such as 10:30:00 or numbers with a unit."""
    if dates.holds_times_of_day(table, column):
        text = table.text(column)
        parts = text.str.extract(r"^(\d+):(\d\d)(?::(\d\d))?$").astype(float).to_numpy(float)
        wrong = np.isnan(parts[:, 0]) & ~matches(text, BLANK)
        table.refuse(wrong, column, "is not a duration. Write it as 10:30:00.")
        return parts[:, 0] * HOUR_S + np.nan_to_num(parts[:, 1:]) @ [60, 1]
    return converted(table, column, _SECONDS)


def _energy_kwh(table: Table, named: str | None) -> FloatArray:
    """Find the column of energy delivered in each session, and return it in kWh."""
    candidates = [
        c
        for c in _numeric_columns(table)
        if not re.search(_NOT_DELIVERED_ENERGY, normalised_name(c))
    ]
    column = _first_matching([c for c in candidates if not dates.holds_dates(table, c)], _ENERGY)
    column = table.need(named) if named else column
    if column is None:
        raise ScenarioError(
            f"{table.source} needs each session's energy, and has {listed(table.columns)}. Name a "
            "column energy_kwh."
        )
    kwh = converted(table, column, _KWH, default="kWh")
    if np.median(kwh[kwh > 0] if (kwh > 0).any() else 0) > MAX_SESSION_KWH:
        raise ScenarioError(
            f"{table.source}: {column} is too large for a car's kWh. If it is in Wh, name it "
            "energy_wh."
        )
    if 0 < np.nanmax(kwh, initial=0) < MIN_LARGEST_SESSION_KWH:
        raise ScenarioError(
            f"{table.source}: {column} is too small for a car's kWh. If it is in MWh, name it "
            "energy_mwh."
        )
    return kwh
