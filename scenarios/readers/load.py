"""Read a load file: a ResStock, Green Button or NEM12 home, or a table of homes or meters.

A table may be wide, with a column for each series, or long, with one column of readings and a key
column that says which series each row belongs to.
"""

import re
from dataclasses import dataclass, replace
from datetime import timedelta, timezone
from pathlib import Path
from typing import Any

import numpy as np

from scenarios.arrays import FloatArray, Names
from scenarios.errors import ScenarioError
from scenarios.messages import listed
from scenarios.readers.clock_changes import rows_that_happen
from scenarios.readers.common_sense import check_load
from scenarios.readers.green_button import green_button_table, is_xml
from scenarios.readers.hints import Hints
from scenarios.readers.intervals import Intervals, read_intervals
from scenarios.readers.layout import by_interval
from scenarios.readers.load_columns import (
    LoadUnit,
    in_kw,
    load_readings,
    several_columns,
    unit_of,
    units_in,
    without_bad_readings,
    without_unit,
)
from scenarios.readers.load_series import (
    LongTable,
    Naming,
    check_sum,
    load_rows,
    long_table,
    series_that_are_no_totals,
    with_channels_joined,
)
from scenarios.readers.nem12 import NEM_TIME, is_nem12, nem12_table
from scenarios.readers.sheets import sheets_in
from scenarios.readers.stamps import Stamps, read_stamps
from scenarios.readers.tabular import Table, normalised_name
from scenarios.readers.text import decode, read_bytes
from scenarios.series import Series
from scenarios.zones import standard_offset

_RESSTOCK_TOTAL = r"outelectricitytotalenergyconsumption(kwh)?"
_EASTERN = timedelta(hours=-5)


@dataclass(frozen=True)
class Load:
    """The contents of a load file."""

    series: Series  # in kW, or per unit
    naming: Naming  # whether the series are named after homes, loads or buses
    per_unit: bool
    facts: dict[str, Any]  # how the file was read, for the study's summary
    warnings: tuple[str, ...]


def read_load(
    path: Path,
    hints: Hints,
    unit: LoadUnit | None = None,
    column: str | Names | None = None,
    of_feeder: bool = False,
) -> Load:
    """Read a load file, and convert its readings to kW unless they are per unit.

    `unit` and `column` are the settings inputs.load_unit and inputs.load_column. Where they are
    None, they are inferred from the file. `of_feeder` says that the series will be added up.
    """
    table, form = _table_and_form(path, hints)
    rows, stamps, chosen = len(table), None, (column,) if isinstance(column, str) else column or ()
    table, long = long_table(load_rows(table), hints.id_column)
    naming: Naming = "home" if form != "load table" else long.naming if long else "unknown"
    if form == "ResStock":
        readings, unit = _resstock_readings(table, chosen), unit or "kWh"
        stamps = _resstock_stamps(table, hints)
    else:
        keys, single = long.columns if long else (), bool(long) or form == "Green Button"
        readings = load_readings(table, chosen[: 1 if long else None], keys, single)
        readings = _to_be_added(table, readings, of_feeder and not chosen)
        is_empty = np.logical_and.reduce([np.isnan(each) for each in readings.values()])
        kept = rows_that_happen(table, hints, is_empty)
        table, readings = table.rows(kept), {name: each[kept] for name, each in readings.items()}
        long = replace(long, key=long.key[kept]) if long else None
    interval_hints = replace(hints, zone=None) if form == "ResStock" else hints
    intervals = read_intervals(table, interval_hints, long.key if long else None, stamps)
    warnings, totals = list(intervals.warnings), []
    readings = without_bad_readings(table, readings, warnings)
    series, units = _series_in_kw(intervals, readings, long, unit, warnings)
    if long and long.signs is not None:
        series = with_channels_joined(series, long.signs)
    elif long or not chosen:
        labels = long.labels if long else tuple(readings)
        parts = series_that_are_no_totals(
            series, labels, of_feeder, long.columns[0] if long else None
        )
        totals = [label for index, label in enumerate(labels) if index not in parts]
        series = series.only(parts) if totals else series
        if of_feeder:
            check_sum(series.source, [labels[index] for index in parts], bool(long), warnings)
    if np.isnan(series.values).all():
        raise ScenarioError(f"{table.source} holds no readings. Check the file.")
    _refuse_cumulative_readings(series, units)
    file_offset = intervals.standard_time
    # NEM12 is in the market's time, from which Australia's zones are at most two hours away.
    if form == "NEM12" and abs(
        NEM_TIME.utcoffset(None) - standard_offset(hints.study_zone)
    ) > timedelta(hours=2):
        file_offset = NEM_TIME.utcoffset(None)
    if form == "ResStock":
        series = _shift_to_study_zone(series, hints, warnings)
    elif file_offset and _differs_from_study_zone(file_offset, hints):
        warnings.append(
            f"{table.source} is stamped in {timezone(file_offset)}, and the sun follows time.zone, "
            f"{hints.study_zone}. If the feeder is where the meters are, set time.zone."
        )
    remedy = "If the file has the demand alone in another column, name that in inputs.load_column."
    if table.find("solar") and list(map(normalised_name, chosen)) == ["grid"]:
        remedy = "Leave out inputs.load_column, and the load is read as grid plus solar."
    check_load(series, hints.study_zone, intervals.zone_is_assumed, remedy, warnings)

    description = " and ".join(dict.fromkeys(units))
    description += f"; the total {listed(totals, 3)} left out" if totals else ""
    facts = intervals.facts(series, form, description, rows=rows, profiles=len(series.names))
    if units[0] != "pu":
        kwh = np.nansum(series.values * series.hours[:, None], axis=0)
        facts["description"] += f"; {kwh.sum():,.2f} kWh in all"
        facts["total_kwh"] = float(kwh.sum())
        facts["peak_kw"] = float(np.nansum(series.values, axis=1).max())
    return Load(series, naming, units[0] == "pu", facts, tuple(warnings))


def _table_and_form(path: Path, hints: Hints) -> tuple[Table, str]:
    """Return a file's readings with a row for each interval, and the name of its format."""
    content = read_bytes(path)
    if is_xml(content):
        return green_button_table(path, decode(content)), "Green Button"
    sheets = list(sheets_in(path, content))
    if meter_data := next(filter(is_nem12, sheets), None):
        return nem12_table(meter_data), "NEM12"
    table = by_interval(hints.table(path, sheets))
    if _resstock_total(table):
        return table, "ResStock"
    is_green_button = (
        table.find("date") and table.find("start time") and table.find("type", "meter number")
    )
    return table, "Green Button" if is_green_button else "load table"


def _to_be_added(
    table: Table, readings: dict[str, FloatArray], of_feeder: bool
) -> dict[str, FloatArray]:
    """Return the readings, or if they are a feeder's, those that are all of one quantity."""
    units = {name: frozenset(units_in(name)) for name in readings}
    if not of_feeder or not any(units.values()):
        return readings
    stated = {name: values for name, values in readings.items() if units[name]}
    if len({units[name] for name in stated}) > 1:
        raise several_columns(table.source, stated)
    return stated


def _series_in_kw(
    intervals: Intervals,
    readings: dict[str, FloatArray],
    long: LongTable | None,
    given: LoadUnit | None,
    warnings: list[str],
) -> tuple[Series, list[LoadUnit]]:
    """Return the readings as series in kW or per unit, and the unit that each column was in."""
    table, hours = intervals.table, intervals.hours
    headings = list(readings)
    if long and not units_in(headings[0]) and all(map(units_in, long.labels)):
        if len(set().union(*map(units_in, long.labels))) > 1:
            raise ScenarioError(
                f"{table.source} has rows in several units ({listed(long.names)}). Choose one: set "
                f'inputs.load_where = "{long.columns[0]} = {long.names[0]}".'
            )
        headings = [long.labels[0]]
    units = [unit_of(table, name, given, (hours == 1).all(), warnings) for name in headings]
    names = long.names if long else tuple(without_unit(name) or "load" for name in readings)
    if ("pu" in units and set(units) != {"pu"}) or (not long and len(set(names)) < len(names)):
        raise several_columns(table.source, readings)
    kw = [in_kw(values, unit, hours) for values, unit in zip(readings.values(), units, strict=True)]
    return intervals.series(names, np.column_stack(kw)), units


def _differs_from_study_zone(offset: timedelta, hints: Hints) -> bool:
    """Return whether a UTC offset is neither the study's standard time nor its summer time."""
    return offset - standard_offset(hints.study_zone) not in (timedelta(0), timedelta(hours=1))


def _refuse_cumulative_readings(series: Series, units: list[LoadUnit]) -> None:
    """Raise an error if a series of energy looks like the running total on a meter's register.

    Such a series never falls, and rises by varying amounts in most intervals. At least 48 readings
    are required, because a real load can rise steadily for part of a day.
    """
    for name, values in zip(series.names, series.values.T, strict=True):
        rises = np.diff(values[~np.isnan(values)])
        always_rising = len(rises) >= 47 and (rises >= 0).all() and (rises > 0).mean() > 0.5
        if always_rising and units[0].endswith("h") and np.ptp(rises) > 0.01 * rises.max():
            raise ScenarioError(
                f"{series.source}: {name} only ever rises, as a meter's register does. Give the "
                "energy of each interval, which is the difference between readings."
            )


def _resstock_total(table: Table) -> str | None:
    return next(
        (c for c in table.columns if re.fullmatch(_RESSTOCK_TOTAL, normalised_name(c))), None
    )


def _resstock_readings(table: Table, chosen: Names) -> dict[str, FloatArray]:
    """Return one home's kWh, also from a file that is the total over a state or a county."""
    column, homes = (
        table.need(*chosen or [_resstock_total(table) or ""]),
        table.find("units_represented"),
    )
    return {column: table.numbers(column) / (table.numbers(homes) if homes else 1)}


def _resstock_stamps(table: Table, hints: Hints) -> Stamps:
    """Read ResStock's timestamps, which end each interval and are in Eastern Standard Time.

    NREL uses that zone wherever the home is.
    """
    stamps = read_stamps(table, hints)
    return replace(stamps, zone=timezone(_EASTERN), marks="end", typical=True)


def _shift_to_study_zone(series: Series, hints: Hints, warnings: list[str]) -> Series:
    """Shift a ResStock home so that it keeps its local time of day in the study's zone.

    The home's zone is inputs.load_zone. If that is unset, warn and leave the series as it is.
    """
    if hints.zone:
        return series.borrowed(standard_offset(hints.zone), standard_offset(hints.study_zone))
    warnings.append(
        f"{series.source}: ResStock stamps every home in Eastern Standard Time, and this one is "
        f"taken to lie in {hints.study_zone}. If it lies elsewhere its evening peak is misplaced: "
        "set inputs.load_zone to the home's zone."
    )
    return series
