"""Bring a table of readings to one row for each interval, with times in a form that can be read."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from scenarios.errors import ScenarioError
from scenarios.messages import listed
from scenarios.readers import dates
from scenarios.readers.header import intervals_across
from scenarios.readers.numerals import BLANK, matches
from scenarios.readers.sheets import MAX_CELLS, TEXT
from scenarios.readers.statements import ABOUT_THE_FILE, notes_of
from scenarios.readers.tabular import Table, normalised_name
from scenarios.readers.time_columns import hour_column, part_column, time_columns

if TYPE_CHECKING:
    from scenarios.readers.hints import Hints

READING = "reading"  # the column of values, in a table that had its hours across the columns
# More different endings than this cannot be offsets from UTC, of which a zone has two.
_MOST_OFFSETS = 2


def with_settings_applied(table: Table, hints: "Hints") -> Table:
    """Return the rows and the time columns that the user chose, with their dates in ISO form."""
    if hints.missing_values:
        cells = table.cells.replace(list(hints.missing_values), "")
        table = replace(table, cells=cells)
    if hints.where:
        table = _chosen_rows(table, hints.where, hints.key)
    if hints.time_columns:
        chosen = tuple(table.need(name) for name in hints.time_columns)
        others = set(time_columns(table)) - set(chosen)
        order = [*chosen, *(c for c in table.columns if c not in others and c not in chosen)]
        table = replace(table, cells=table.cells[order], chosen_times=chosen)
    return _with_iso_dates(table, hints.date_format, hints.key) if hints.date_format else table


def by_interval(table: Table) -> Table:
    """Return the table with a row for each interval, and with its ranges of time spelled alike."""
    table = _with_plain_ranges(table)
    across = intervals_across(table.columns)
    if across is None:
        return table
    rest = replace(table, cells=table.cells.drop(columns=[*across.minutes, *across.extra]))
    dated = [column for column in rest.columns if dates.holds_dates(rest, column)]
    clocks = (dates.holds_times_of_day(rest, c) for c in rest.columns)
    if hour_column(rest) or any(clocks) or any(dates.holds_clock_times(rest, c) for c in dated):
        return table  # Each row has its own time, so the columns are meters with numbers for names.
    cells = rest.cells
    if not dated and not part_column(rest, "month"):
        if day := _date_in_notes(table):
            cells = cells.assign(date=pd.array([day] * len(cells), dtype=TEXT))
        elif across.are_named:
            raise ScenarioError(
                f"{table.source} has a day to a row, with its hours across the columns, but gives "
                "no date for a row. Add a column named date."
            )
        else:
            return table
    for column in across.extra:
        table.refuse(
            ~matches(table.text(column), f"{BLANK}|0"),
            column,
            "is an extra interval for a change of the clocks, which publishers place differently. "
            "Give the file with a row for each interval, in UTC or with each stamp's offset.",
        )
    count = len(across.minutes)
    if len(cells) * count * (cells.shape[1] + 2) > 2 * MAX_CELLS:
        raise ScenarioError(f"{table.source} is too large. Keep only the period that is needed.")
    clock = pd.array([f"{m // 60:02}:{m % 60:02}" for m in across.minutes.values()], dtype=TEXT)
    values = pd.concat([table.text(column) for column in across.minutes])
    row, interval = np.divmod(np.arange(len(cells) * count), count)
    cells = cells.take(row)
    cells[f"interval {across.marks}"] = clock.take(interval)
    cells[f"{READING} {across.unit}".strip()] = values.array.take(interval * len(table) + row)
    # The hour that the clocks repeat has a column of its own, which is empty on other days.
    is_repeat = pd.Series(across.minutes.values()).duplicated().to_numpy()[interval]
    cells = cells[~(is_repeat & matches(cells.iloc[:, -1], BLANK))]
    return replace(table, cells=cells, had_hours_across=True)


def _chosen_rows(table: Table, where: str, key: str) -> Table:
    """Return the rows that meet conditions such as `Channel = E1; Quality = A`."""
    for condition in where.split(";"):
        name, _, value = (part.strip() for part in condition.partition("="))
        cells = table.text(column := table.need(name))
        kept = np.asarray(cells.str.lower() == value.lower(), dtype=bool)
        if not kept.any():
            raise ScenarioError(
                f"{table.source} has no row whose {column} is {value!r}, only "
                f'{listed(cells.unique().tolist())}. Set inputs.{key}_where = "{column} = '
                f'{cells.iloc[0]}", or another of those.'
            )
        table = table.rows(kept)
    return table


def _with_iso_dates(table: Table, form: str, key: str) -> Table:
    """Read the time columns by a `strftime` format, and write them again as ISO 8601 text.

    Several columns that the user chose are joined by spaces, as far as the format reaches. With
    none chosen, the format applies to each column whose first cell fits it.
    """
    first, chosen = table.rows(np.arange(len(table)) == 0), table.chosen_times
    groups = [chosen[:n] for n in range(len(chosen), 0, -1)] or [(c,) for c in table.columns[:50]]
    fitting = [group for group in groups if _parsed(first, group, form, key).notna().all()]
    cells = table.cells.copy()
    for group in (fitting[:1] if chosen else fitting) or groups[:1]:
        times = _parsed(table, group, form, key)
        table.refuse(
            times.isna().to_numpy() & ~matches(table.text(group[0]), BLANK),
            group[0],
            f'does not fit inputs.{key}_date_format = "{form}". Correct the format: %Y is the '
            "year, %m the month, %d the day, %j the day of the year, %H the hour and %M the "
            "minute.",
        )
        iso = "%Y-%m-%d %H:%M:%S" + "%z" * ("%z" in form)
        cells[group[0]] = times.dt.strftime(iso).fillna("").astype(TEXT).array
        cells, chosen = cells.drop(columns=list(group[1:])), (group[0], *chosen[len(group) :])
    return replace(table, cells=cells, chosen_times=chosen if table.chosen_times else ())


def _parsed(table: Table, columns: tuple[str, ...], form: str, key: str) -> pd.Series:
    """Return the columns' times by the format `form`, or NaT where they do not fit it."""
    text = table.text(columns[0]).reset_index(drop=True)
    for column in columns[1:]:
        text = text + " " + table.text(column).reset_index(drop=True)

    def parse(cells: pd.Series) -> pd.Series:
        return pd.to_datetime(cells, format=form, errors="coerce", utc="%z" in form)

    try:
        times = parse(text)
    except (ValueError, re.error) as error:
        raise ScenarioError(
            f'inputs.{key}_date_format = "{form}" is no date format ({error}). Write it like '
            '"%d.%m.%Y %H:%M".'
        ) from None
    if "%H" in form and times.isna().any():  # Hour 24 is no hour to `strptime`.
        midnight = text[times.isna()].map(lambda cell: "00".join(cell.rsplit("24", 1)))
        times = times.fillna(parse(midnight) + pd.Timedelta(days=1))
    return times


def _with_plain_ranges(table: Table) -> Table:
    """Spell ranges such as `0-1`, `00:00-00:15` and ISO's `start/end` as `start - end`."""
    cells = table.cells
    for column in table.columns[:30]:
        if cells[column].dtype != TEXT:
            continue
        sample, change = cells[column].iloc[:200], None
        ends = sample.str.extract(r":\d\d(?:[-–](\d\d?:\d\d)|[-–/](\d{4}-.*))$").stack().nunique()
        if ends > _MOST_OFFSETS or matches(sample, r".*:\d\d\S*/\d{4}-.*").all():
            change = r"(:\d\d[^-–/]*|[-+]\d\d:?\d\d)[-–/](\d\d?:\d\d$|\d{4}-)", r"\1 - \2"
        elif matches(sample, r"\d\d? ?[-–] ?\d\d?").all() and re.match(
            "hour|time|period|stunde|heure", normalised_name(column)
        ):
            change = r"^(\d\d?) ?[-–] ?(\d\d?)$", r"\1:00 - \2:00"
        if change:
            cells = cells.assign(**{column: cells[column].str.replace(*change, regex=True)})
    return replace(table, cells=cells)


def _date_in_notes(table: Table) -> str:
    """Return the one date that the table's notes give, apart from the date of its making."""
    notes = (note for note in notes_of(table) if not re.search(ABOUT_THE_FILE, note))
    pattern = r"\b(?:\d{4}-\d\d-\d\d|\d\d?[-/.]\d\d?[-/.]\d{4})\b"
    found = {day for note in notes for day in re.findall(pattern, note)}
    return found.pop() if len(found) == 1 else ""
