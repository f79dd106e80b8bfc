"""Read a load file: a ResStock or Green Button home, or a table of homes or meters.

A table may be wide, with a column for each series, or long, with one column of readings and a key
column that says which series each row belongs to.
"""

import re
from dataclasses import dataclass, replace
from datetime import timedelta, timezone
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from scenarios.arrays import FloatArray, IntArray, Names
from scenarios.errors import ScenarioError
from scenarios.messages import listed
from scenarios.readers.green_button import green_button_table, is_xml
from scenarios.readers.hints import Hints
from scenarios.readers.intervals import Intervals, read_intervals
from scenarios.readers.sheets import sheets_in
from scenarios.readers.stamps import Stamps, read_stamps, time_columns
from scenarios.readers.tabular import Table, normalised_name
from scenarios.readers.text import decode, read_bytes
from scenarios.series import Series
from scenarios.zones import standard_offset

LoadUnit: TypeAlias = Literal["kW", "kWh", "W", "Wh", "MW", "MWh", "pu"]
Naming: TypeAlias = Literal["home", "load", "bus", "unknown"]

_UNITS: dict[str, LoadUnit] = {
    "kw": "kW", "kwh": "kWh", "w": "W", "wh": "Wh", "mw": "MW", "mwh": "MWh", "pu": "pu",
    "watts": "W", "kilowatts": "kW",
}  # fmt: skip
# Matches a unit in a heading, with any brackets around it.
_UNIT_PATTERN = (
    r"[\s_(\[]*(?<![a-z0-9])([km] ?wh?|wh|pu|watts|kilowatts|(?<=[\s_(\[])w)(?![a-z0-9])[)\]]*"
)
# The headings that a long table's key column may have, by what the column names.
_KEY_HEADINGS: dict[Naming, Names] = {
    "load": ("load", "load name", "load id", "site"),
    "bus": ("bus", "bus name", "bus id", "node"),
    "home": ("bldg_id", "building id", "home", "home id", "house", "household", "dataid"),
    "unknown": ("meter", "meter id", "meter number", "name", "id", "customer", "customer id"),
}
# Matches the headings of numeric columns that are not real power or energy.
_NOT_LOAD = (
    r"(?<![a-z])([km]varh?|kvah?|reactive|volt(s|age)?|pf|factor|cost|price|lmp|temp(erature)?|"
    r"outdoor|humidity|irradiance|[gd][hn]i|solar_pu|^phases?$|notes?|flag|quality|account)(?![a-z])"
)
_GENERIC_LOAD_HEADING = (
    r"(total|net|active|real)?(usage|consumption|load|demand|power|energy|value|reading|p)?"
)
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
    path: Path, hints: Hints, unit: LoadUnit | None = None, column: str | None = None
) -> Load:
    """Read a load file, and convert its readings to kW unless they are per unit.

    `unit` and `column` are the settings inputs.load_unit and inputs.load_column. Where they are
    None, they are inferred from the file.
    """
    content = read_bytes(path)
    if is_xml(content):
        table = green_button_table(path, decode(content))
    else:
        table = hints.table(path, list(sheets_in(path, content)))
    rows, stamps = len(table), None
    resstock_total = next(
        (c for c in table.columns if re.fullmatch(_RESSTOCK_TOTAL, normalised_name(c))), None
    )
    if type_column := table.find("type"):  # a Green Button download may list gas as well
        electric = table.text(type_column).str.contains("electric", case=False).to_numpy(bool)
        table = table.rows(electric) if electric.any() else table
    naming, key, names = _series_of_rows(table)
    if resstock_total:
        form, naming, unit = "ResStock", "home", unit or "kWh"
        readings = {column or resstock_total: table.numbers(table.need(column or resstock_total))}
        if homes := table.find("units_represented"):  # a total over a state or a county
            readings = {name: kwh / table.numbers(homes) for name, kwh in readings.items()}
        stamps = _resstock_stamps(table, hints)
    else:
        readings = _readings(table, column, long=bool(names))
        green_button = is_xml(content) or _is_green_button(table)
        form, naming = ("Green Button", "home") if green_button else ("load table", naming)
    intervals = read_intervals(
        table, replace(hints, zone=None) if resstock_total else hints, key, stamps
    )
    warnings = list(intervals.warnings)
    units = [_find_unit(table, name, unit, intervals, warnings) for name in readings]
    if "pu" in units and set(units) != {"pu"}:
        raise ScenarioError(
            f"{table.source} mixes per-unit columns with others. Choose one with "
            "inputs.load_column."
        )
    kw = [_in_kw(v, u, intervals.hours) for v, u in zip(readings.values(), units, strict=True)]
    if not names:
        names = tuple(_without_unit(name) or "load" for name in readings)
        if len(set(names)) < len(names):
            raise ScenarioError(
                f"{table.source} gives one load in several units ({listed(list(readings))}). "
                "Keep one column for each, or choose one with inputs.load_column."
            )
    series = intervals.series(names, np.column_stack(kw))
    if np.isnan(series.values).all():
        raise ScenarioError(f"{table.source} holds no readings. Check the file.")
    _refuse_cumulative_readings(series, units)
    if resstock_total:
        series = _shift_to_study_zone(series, hints, warnings)
    elif (file_offset := intervals.standard_time) and _differs_from_study_zone(file_offset, hints):
        warnings.append(
            f"{table.source} is stamped in {timezone(file_offset)}, and the sun follows time.zone, "
            f"{hints.study_zone}. If the feeder is where the meters are, set time.zone."
        )
    unit_description = " and ".join(dict.fromkeys(units))
    facts = intervals.facts(series, form, unit_description, rows=rows, profiles=len(names))
    if units[0] != "pu":
        kwh = np.nansum(series.values * series.hours[:, None], axis=0)
        facts["description"] += f"; {kwh.sum():,.2f} kWh in all"
        facts["total_kwh"] = float(kwh.sum())
        facts["peak_kw"] = float(np.nansum(series.values, axis=1).max())
    return Load(series, naming, units[0] == "pu", facts, tuple(warnings))


def _differs_from_study_zone(offset: timedelta, hints: Hints) -> bool:
    """Return whether a UTC offset is neither the study's standard time nor its summer time."""
    return offset - standard_offset(hints.study_zone) not in (timedelta(0), timedelta(hours=1))


def _key_columns(table: Table) -> dict[Naming, str]:
    """Return the columns that say which series a row belongs to. A wide table has none.

    A column headed `load` may hold either names or kW. If it holds numbers, they count as names
    only if they repeat often, another column holds the readings, and there is no other key.
    """
    found = {naming: table.find(*names) for naming, names in _KEY_HEADINGS.items()}
    keys = {naming: column for naming, column in found.items() if column}
    if (
        "load" in keys
        and normalised_name(keys["load"]) == "load"
        and table.holds_numbers(keys["load"])
    ):
        others = [c for c in _candidate_columns(table) if c not in keys.values()]
        if not others or table.cells[keys["load"]].nunique() > len(table) / 2 or len(keys) > 1:
            del keys["load"]
    if "unknown" in keys and table.cells[keys["unknown"]].is_unique:
        del keys["unknown"]  # a column with no repeats only numbers the rows
    return keys


def _series_of_rows(table: Table) -> tuple[Naming, IntArray | None, Names]:
    """Return what a long table's keys name, each row's series number, and the series' names.

    Two meters or phases at one bus are two series, both named after the bus. A wide table gives no
    numbers and no names.
    """
    keys = _key_columns(table)
    if not keys:
        return "unknown", None, ()
    naming, column = next(iter(keys.items()))
    table.refuse(np.asarray(table.text(column) == ""), column, "is empty. Fill it in.")
    columns = (*keys.values(), *filter(None, [table.find("phase")]))
    parts = [table.text(column).str.lower() for column in columns]
    key, labels = pd.MultiIndex.from_arrays(parts).factorize(sort=True)
    return naming, key.astype(np.int64), tuple(label[0] for label in labels)


def _candidate_columns(table: Table) -> list[str]:
    """Return the numeric columns that may hold load, judging by their headings."""
    others = set(time_columns(table))
    return [
        column
        for column in table.columns
        if column not in others
        and not re.search(_NOT_LOAD, column.lower())
        and table.holds_numbers(column)
    ]


def _readings(table: Table, chosen: str | None, long: bool) -> dict[str, FloatArray]:
    """Return the load readings by column name, in the file's own units.

    The column that the user has `chosen` comes first, then a net column, then imports less exports.
    Otherwise each candidate column is a series, except one that is the total of the others. `long`
    says whether the table is long, in which case only one column can be the load.
    """
    if chosen:
        return {table.need(chosen): table.numbers(table.need(chosen))}
    keys = {*_key_columns(table).values(), table.find("id")}
    columns = [column for column in _candidate_columns(table) if column not in keys]
    if not columns:
        raise ScenarioError(
            f"{table.source} has no column of load among {listed(table.columns)}. Add one named "
            "kw, or name it with inputs.load_column."
        )
    by_bare_name = {normalised_name(_without_unit(c)): c for c in reversed(columns)}
    if "net" in by_bare_name:
        return {by_bare_name["net"]: table.numbers(by_bare_name["net"])}
    for import_name, export_name in (("import", "export"), ("delivered", "received")):
        if import_name in by_bare_name and export_name in by_bare_name:
            exported = np.abs(np.nan_to_num(table.numbers(by_bare_name[export_name])))
            return {by_bare_name[import_name]: table.numbers(by_bare_name[import_name]) - exported}
    generic = [
        c for c in columns if re.fullmatch(_GENERIC_LOAD_HEADING, normalised_name(_without_unit(c)))
    ]
    if long and table.find("kw") in generic and table.find("load_pu"):
        generic = [table.need("kw")]  # a results folder's loads table has both
    if len(columns) > 1 and (long or generic):
        totals = [c for c in generic if normalised_name(c).startswith("total")]
        if not long and totals == generic and _is_sum(table, totals[0], columns):
            columns.remove(totals[0])
        elif len(generic) == 1 and (long or _is_green_button(table)):
            columns = generic
        else:
            raise ScenarioError(
                f"{table.source} has several columns that may be the load ({listed(columns)}). "
                "Choose one with inputs.load_column."
            )
    return {column: table.numbers(column) for column in columns}


def _is_sum(table: Table, total: str, columns: list[str]) -> bool:
    """Return whether `total` is the sum of the other columns, allowing 1 % for rounding."""
    parts = np.nansum([table.numbers(column) for column in columns if column != total], axis=0)
    return bool(np.allclose(parts, np.nan_to_num(table.numbers(total)), rtol=0.01, atol=0.01))


def _is_green_button(table: Table) -> bool:
    return bool(
        table.find("date") and table.find("start time") and table.find("type", "meter number")
    )


def _find_unit(
    table: Table, column: str, given: LoadUnit | None, intervals: Intervals, warnings: list[str]
) -> LoadUnit:
    """Return the unit of a column of load.

    The unit `given` by the user comes first, with a warning if the file disagrees. After it come
    the column's heading, a column of units, and the title rows.
    """
    stated = _units_in(column)
    if not stated and (units := table.find("units", "unit", "uom")):
        cells = table.text(units).str.lower()
        table.refuse(
            np.asarray(~cells.isin(list(_UNITS)) | (cells != cells.iloc[0])),
            units,
            "is not a unit of electric power or energy, or differs from the first row's unit. "
            "Keep only the electricity rows.",
        )
        stated = {_UNITS[cells.iloc[0]]}
    titles = " ".join(cell for row in table.titles for cell in row)
    if not stated and re.search(r"\btherms?\b", titles, re.I) and not _units_in(titles):
        raise ScenarioError(f"{table.source} holds gas, in therms. Give the electric meter's file.")
    if given:
        if len(stated) == 1 and stated != {given}:
            warnings.append(
                f"{table.source} says {stated.pop()}, and is read as inputs.load_unit = {given}."
            )
        return given
    stated = stated or _units_in(titles) - {"W"}
    if len(stated) == 1:
        return stated.pop()
    if (intervals.hours == 1).all():
        return "kW"  # over an hour, kW and kWh are the same number
    raise ScenarioError(
        f"{table.source}: nothing says whether {column} is in kW or in kWh an interval. Set "
        'inputs.load_unit = "kW" or "kWh", or put the unit in the column\'s name.'
    )


def _without_unit(column: str) -> str:
    return re.sub(_UNIT_PATTERN, "", _with_units_separated(column), flags=re.I).strip(" ()[]")


def _with_units_separated(text: str) -> str:
    """Rewrite a heading so that its unit is an abbreviation and a separate word."""
    text = re.sub("(?i)kilowatt[- ]?hours?", "kWh", text)
    return re.sub("(?<=[a-z0-9])(?=[kK]W)", " ", text)  # as in usageKWh


def _units_in(text: str) -> set[LoadUnit]:
    return {
        _UNITS[unit.replace(" ", "")]
        for unit in re.findall(_UNIT_PATTERN, _with_units_separated(text).lower())
    }


def _in_kw(values: FloatArray, unit: LoadUnit, hours: FloatArray) -> FloatArray:
    scale = {"W": 1e-3, "M": 1e3}.get(unit[0], 1.0)
    return scale * values / (hours if unit.endswith("h") else 1)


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
