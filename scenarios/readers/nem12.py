"""Read NEM12, the format of interval meter data in Australia's National Electricity Market.

The first cell of a row says what it is. A 200 row names a meter and one of its channels, each 300
row after it holds a day of readings, and 400 rows give the quality of parts of that day.
"""

import re
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from itertools import pairwise

import numpy as np
import pandas as pd

from scenarios.arrays import FloatArray
from scenarios.errors import ScenarioError
from scenarios.readers.meter_channels import Channel, usage_table
from scenarios.readers.numerals import BLANK, as_floats, matches
from scenarios.readers.sheets import Sheet
from scenarios.readers.tabular import Table
from scenarios.series import DAY_S

NEM_TIME = timezone(timedelta(hours=10))  # in every state, all year
_KWH_PER_UNIT = {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3}
# The first letter of a channel's suffix. The market exports (E) what the customer takes, and
# imports (B) what the customer sends. Other letters are reactive energy, check meters and the like.
_SIGNS = {"E": 1, "B": -1}
_NULL = "N"  # the quality of a reading that is missing, and is written as 0
_QUALITY = re.compile(r"[AEFNSV](\d\d)?", re.IGNORECASE)
_NMI, _SUFFIX, _UNIT, _MINUTES = 1, 4, 7, 8  # the positions of the cells of a 200 row
_NUMBER = r"-?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]{1,2})?"
_HEAD_ROWS = 20


@dataclass(frozen=True)
class _Details:
    """What a 200 row says of the days that follow it."""

    meter: str  # the National Metering Identifier (NMI)
    suffix: str
    kwh_per_unit: float  # negative for energy sent to the grid
    readings: int  # in a day


def is_nem12(sheet: Sheet) -> bool:
    """Return whether a sheet is NEM12. Some distributors leave out the 100 row that says so."""
    if sheet.header or len(sheet.cells.columns) <= _MINUTES:
        return False
    rows = _as_text(sheet.cells.iloc[:_HEAD_ROWS, : _MINUTES + 1])
    return any(
        (row[0] == "100" and row[1].upper() == "NEM12")
        or (
            (row[0], following[0]) == ("200", "300")
            and row[_UNIT].isalpha()
            and row[_MINUTES].isdigit()
        )
        for row, following in pairwise(rows)
    )


def nem12_table(sheet: Sheet) -> Table:
    """Return the net kWh that each meter took from the grid in each interval.

    The columns are `start` and `end` in seconds since 1970, `meter` and `usage kWh`. If a channel
    has a day twice, the later row is a correction, and replaces the earlier one.
    """
    days: dict[tuple[str, str], dict[int, FloatArray]] = defaultdict(dict)  # by meter and suffix
    numbers, details, kwh, described = _numbers(sheet), None, np.zeros(0), False
    for line, row, values in zip(sheet.cells.index, _as_text(sheet.cells), numbers, strict=True):
        place = f"{sheet.source}, {'line' if sheet.delimiter else 'row'} {line}"
        if row[0] == "200":
            details, kwh, described = _details(place, list(row)), np.zeros(0), True
        elif row[0] == "300" and not described:
            raise ScenarioError(f"{place}: no 200 row names the meter. Download the file again.")
        elif row[0] == "300" and details:
            kwh = details.kwh_per_unit * _day_of_readings(
                place, list(row), values, details.readings
            )
            earlier, midnight_s = days[details.meter, details.suffix], _midnight_s(place, row[1])
            if midnight_s not in earlier or not np.isnan(kwh).all():
                earlier[midnight_s] = kwh
        elif row[0] == "400" and row[3].upper() == _NULL:
            if not (row[1].isdecimal() and row[2].isdecimal()):
                raise ScenarioError(
                    f"{place}: the 400 row gives no range of intervals. Correct it."
                )
            kwh[max(int(row[1]) - 1, 0) : int(row[2])] = np.nan
    meters = defaultdict(list)
    for (meter, _), kwh_by_day in days.items():
        meters[meter].append(_channel(kwh_by_day))
    if not meters:
        raise ScenarioError(
            f"{sheet.source} has no readings of real energy, whose channels are named E1, B1 and "
            "so on. Ask for the meter's consumption data."
        )
    return usage_table(sheet.source, meters, named=True)


def _as_text(cells: pd.DataFrame) -> np.ndarray:
    """Return the rows of text, without the .0 that some programs add to whole numbers."""
    return cells.apply(lambda column: column.str.removesuffix(".0")).to_numpy(object)


def _numbers(sheet: Sheet) -> FloatArray:
    """Return each cell's number, or NaN. NEM12 has no thousands mark, so a comma is a decimal."""
    columns = []
    for _, cells in sheet.cells.items():
        text = cells.str.replace(",", ".", regex=False)
        columns.append(as_floats(text.where(matches(text, _NUMBER), "nan")))
    return np.column_stack(columns)


def _details(place: str, row: list[str]) -> _Details | None:
    """Read a 200 row, or return None if its channel is not real energy."""
    suffix, unit, minutes = row[_SUFFIX].upper(), row[_UNIT], row[_MINUTES]
    if suffix[:1] not in _SIGNS:
        return None
    if unit.lower() not in _KWH_PER_UNIT:
        raise ScenarioError(
            f"{place}: channel {suffix} is in {unit!r}. Give its energy in Wh, kWh or MWh."
        )
    if not minutes.isdecimal() or not int(minutes) or DAY_S % (60 * int(minutes)):
        raise ScenarioError(
            f"{place}: {minutes!r} is not the length of an interval. Give 5, 15 or 30 minutes."
        )
    scale = _SIGNS[suffix[0]] * _KWH_PER_UNIT[unit.lower()]
    return _Details(row[_NMI], suffix, scale, DAY_S // (60 * int(minutes)))


def _day_of_readings(place: str, row: list[str], values: FloatArray, count: int) -> FloatArray:
    """Return the readings of a 300 row, which lie between its date and its quality flag."""
    flags = (i for i in range(2, len(row)) if np.isnan(values[i]) and _QUALITY.fullmatch(row[i]))
    end = next(flags, None) or max(i for i, cell in enumerate(row) if cell) + 1
    if end - 2 != count:
        raise ScenarioError(
            f"{place} has {max(end - 2, 0)} readings, and the 200 row above it calls for {count}. "
            "Download the file again."
        )
    for position in 2 + np.flatnonzero(np.isnan(values[2:end])):
        if not re.fullmatch(BLANK, row[position], re.IGNORECASE):
            raise ScenarioError(f"{place}: {row[position]!r} is not a number. Correct it.")
    is_null = end < len(row) and row[end].upper() == _NULL
    return np.full(count, np.nan) if is_null else values[2:end]


def _midnight_s(place: str, date: str) -> int:
    """Return the start of a day that is written as 20230515, or as a spreadsheet's 2023-05-15."""
    try:
        day = datetime.fromisoformat(date.replace("/", "-"))
    except ValueError:
        raise ScenarioError(f"{place}: {date!r} is not a date. Write it as 20230515.") from None
    return int(datetime(day.year, day.month, day.day, tzinfo=NEM_TIME).timestamp())


def _channel(kwh_by_day: dict[int, FloatArray]) -> Channel:
    days = sorted(kwh_by_day)
    edges_s = [day + np.arange(0, DAY_S + 1, DAY_S // len(kwh_by_day[day])) for day in days]
    return Channel(
        np.concatenate([edges[:-1] for edges in edges_s]),
        np.concatenate([edges[1:] for edges in edges_s]),
        np.concatenate([kwh_by_day[day] for day in days]),
    )
