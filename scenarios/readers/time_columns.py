"""Recognise the columns of a table that hold the time or a part of it, and those that repeat it."""

import re
from functools import lru_cache

import pandas as pd

from scenarios.arrays import Names
from scenarios.errors import ScenarioError
from scenarios.messages import listed
from scenarios.readers import dates
from scenarios.readers.numerals import matches
from scenarios.readers.statements import ZONE_HEADINGS
from scenarios.readers.tabular import Table, normalised_name

_PREFIX = "(?:opr|delivery|trade|trading|settlement|market|operating|local)?"
# Patterns for the heading of each part of a time, once it is normalised and has lost any brackets.
_PARTS = {
    "year": "year|yr|yyyy|yy|jahr|année|año|ano",
    "month": "month|mon?|mm|monat|mois|mes",
    "day": "day|dy|dd|dayofmonth|tag|jour|día|dia",
    "day of year": "doy|dayofyear|jday|julianday|yday",
    "hour": rf"{_PREFIX}(hours?|hr|he|hb|hh|hhmm|stunde|heure|hora)"
    "(ending|end|beginning|starting|number|ofday)?",
    "minute": "minute|min|mi|mn",
    "interval": rf"{_PREFIX}(interval|period|quarter|halfhour)(number|no|id)?",
}
_COUNTERS = "index|step|timestep|row|record|column1|unnamed0"
_OTHERS = "daytype|dayofweek|weekday|dst(flag)?|daylightsavingsstatus|duration|second"
_CALENDAR = "|".join([_COUNTERS, _OTHERS, *map(normalised_name, ZONE_HEADINGS)])
# A table is long if more than this share of its rows repeat an earlier time. A change of the clocks
# or the overlap of two downloads repeats far fewer.
_LONG_SHARE = 0.2


def time_columns(table: Table) -> Names:
    """Return the columns that give the time or number the rows, and so hold no readings."""
    return tuple(
        column
        for position, column in enumerate(table.columns)
        if column in table.chosen_times
        or re.fullmatch(_CALENDAR, _bare(column))
        or any(_is_part(table, column, part) for part in _PARTS)
        or (may_hold_time(position, column) and _holds_time(table, column))
    )


def may_hold_time(position: int, column: str) -> bool:
    """Return whether a column is near the left of the table, or is headed as a time or date.

    Only these columns are examined, which saves time in a table with thousands of meters.
    """
    return position < 30 or bool(re.search("time|date", column.lower()))


def part_column(table: Table, part: str) -> str | None:
    """Return the column that is headed as one part of a time, such as "month"."""
    return next((c for c in table.columns if _is_part(table, c, part)), None)


def hour_column(table: Table) -> str | None:
    """Return the column that numbers the hours: one so headed, or else one that the user chose."""
    named = {part_column(table, part) for part in _PARTS}
    chosen = (c for c in table.chosen_times if c not in named and not _holds_time(table, c))
    return part_column(table, "hour") or next(chosen, None)


def distinguishing_column(table: Table, known: Names = ()) -> str | None:
    """Return the column that best tells apart rows with the same time and `known` columns.

    It is None if few rows share them. The column holds text or whole numbers.
    """
    times = [c for c in time_columns(table) if not re.fullmatch(_COUNTERS, _bare(c))]
    if not times:
        return None
    moment = table.cells.groupby([*times, *known], sort=False, dropna=False).ngroup().to_numpy()
    repeats = len(table) - moment.max() - 1
    if repeats <= _LONG_SHARE * len(table):
        return None
    ranked = []
    for position, column in enumerate(table.columns[:30]):
        if column in times or column in known or column in table.repeated:
            continue
        cells = table.text(column)
        is_text = not table.holds_numbers(column)
        is_named_id = bool(re.search("id$|no$|number|code|name|meter|customer", _bare(column)))
        whole = matches(cells.iloc[:1000], r"\d+").all() and (is_named_id or position < 3)
        if (is_text or whole) and cells.nunique() <= len(table) / 2:
            left = pd.MultiIndex.from_arrays([moment, pd.factorize(cells)[0]]).duplicated().sum()
            ranked.append((left, not is_named_id, not is_text, position, column))
    best = min(ranked, default=None)
    return best[-1] if best and best[0] < (1 - _LONG_SHARE) * repeats else None


def refuse_several_series(table: Table, key: str, known: Names = ()) -> None:
    """Raise an error if a column other than those `known` divides the rows into several series."""
    if column := distinguishing_column(table, known):
        values = table.text(column).unique().tolist()
        raise ScenarioError(
            f"{table.source} has rows for several values of {column} ({listed(values)}), which "
            f'are not added up. Choose one: set inputs.{key}_where = "{column} = {values[0]}".'
        )


def _is_part(table: Table, column: str, part: str) -> bool:
    # A column of text that is headed Tag holds a historian's tags, and no German days.
    is_named = re.fullmatch(_PARTS[part], _bare(column))
    return bool(is_named and (part != "day" or table.holds_numbers(column)))


@lru_cache(maxsize=4096)
def _bare(column: str) -> str:
    return normalised_name(re.sub(r"[(\[].*", "", column))


def _holds_time(table: Table, column: str) -> bool:
    return dates.holds_dates(table, column) or dates.holds_times_of_day(table, column)
