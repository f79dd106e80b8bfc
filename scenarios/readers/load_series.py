"""Decide which series of a load file belong together: meters, their channels, and totals."""

import re
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from scenarios.arrays import FloatArray, IntArray, Names
from scenarios.errors import ScenarioError
from scenarios.messages import listed
from scenarios.readers.load_columns import (
    EXPORTS,
    IMPORTS,
    UNIT_HEADINGS,
    UNITS,
    candidate_columns,
    is_other_quantity,
    several_columns,
    units_in,
)
from scenarios.readers.tabular import Table, normalised_name
from scenarios.readers.time_columns import distinguishing_column, refuse_several_series
from scenarios.series import Series

Naming: TypeAlias = Literal["home", "load", "bus", "unknown"]

# The headings that a long table's key column may have, by what the column names.
_KEY_HEADINGS: dict[Naming, Names] = {
    "load": ("load", "load name", "load id", "site"),
    "bus": ("bus", "bus name", "bus id", "node"),
    "home": ("bldg_id", "building id", "home", "home id", "house", "household", "dataid"),
    "unknown": ("meter", "meter id", "meter number", "name", "id", "customer", "customer id"),
}
# How each channel of a meter counts towards its load. GC, CL and GG are general consumption,
# controlled load and gross generation. Generation that has a channel of its own is not in the load.
_CHANNEL_SIGNS = {
    EXPORTS: -1,
    r"generation|produc|solar|^gg$": 0,
    rf"{IMPORTS}|consum|usage|^(gc|cl)$": 1,
}
_TOTAL = r"(?i)(?<![a-z])(total|tot|sum|all|3 ?-?(ph(ase)?|p|φ)|three.?phase|abc)(?![a-z])"
_PHASE = r"(?i)(?<![a-z0-9])((ph(ase)?|l|p)[ _]?[abc123]|[abcrst123])(?![a-z0-9])|w[abc]$"
# Totals are sought among at most this many series, of which each may be the total.
_MOST_SERIES_FOR_TOTALS = 60


@dataclass(frozen=True)
class LongTable:
    """Which series each row of a long table belongs to."""

    naming: Naming
    columns: Names  # the columns that say so
    key: IntArray  # each row's series
    names: Names  # Two meters or phases at one bus are two series, both named after the bus.
    labels: Names  # each series' values in all of `columns`
    signs: FloatArray | None  # how each series counts, if they are the channels of meters


def load_rows(table: Table) -> Table:
    """Return the rows that hold real electric power or energy, if the table also has others."""
    if column := table.find("type"):  # a Green Button download may list gas as well
        table = _where_any(table, table.text(column).str.contains("electric", case=False))
    if column := table.find(*UNIT_HEADINGS):
        table = _where_any(table, table.text(column).str.lower().isin(list(UNITS)))
    return table


def long_table(table: Table, id_column: str | None) -> tuple[Table, LongTable | None]:
    """Return the rows of load, and their series if the table is long."""
    keys = _key_columns(table)
    if id_column:
        named = table.need(id_column)
        keys = {next((naming for naming, c in keys.items() if c == named), "unknown"): named}
    channel = _channel_column(table)
    keys = {naming: column for naming, column in keys.items() if column != channel}
    further = tuple(filter(None, [table.find("phase") if keys else None, channel]))
    if not keys and (found := distinguishing_column(table, further)):
        keys = {"unknown": found}
    columns = tuple(dict.fromkeys([*keys.values(), *further]))
    if not columns:
        return table, None
    naming: Naming = next(iter(keys), "unknown")
    labels = table.text(columns[0])
    table.refuse(np.asarray(labels == ""), columns[0], "is empty. Fill it in.")
    # A historian's tags, such as `FDR12 kW` and `FDR12 IA`, are headings that stand in the rows.
    tags = labels.unique().tolist()
    if any(map(units_in, tags)):
        loads = [tag for tag in tags if units_in(tag) and not is_other_quantity(tag)]
        table = _where_any(table, labels.isin(loads))
    refuse_several_series(table, "load", columns)
    parts = [table.text(column).str.lower() for column in columns]
    key, series = pd.MultiIndex.from_arrays(parts).factorize(sort=True)
    signs = np.array([_sign_of(s[-1]) for s in series]) if channel else None
    names = tuple(each[0] if keys else "load" for each in series)
    labelled = tuple(" ".join(each) for each in series)
    return table, LongTable(naming, columns, key.astype(np.int64), names, labelled, signs)


def with_channels_joined(series: Series, signs: FloatArray) -> Series:
    """Return one series for each meter: what it takes, less what it gives."""
    meter, names = pd.factorize(np.array(series.names, dtype=object))
    signed = np.where(signs < 0, -np.abs(series.values), series.values)
    values = np.full((len(signed), len(names)), np.nan)
    for index in range(len(names)):
        channels = signed[:, (meter == index) & (signs != 0)]
        known = ~np.isnan(channels).all(axis=1)
        values[known, index] = np.nansum(channels[known], axis=1)
    return replace(series, names=tuple(names), values=values)


def series_that_are_no_totals(
    series: Series, labels: Names, of_feeder: bool, key_column: str | None
) -> list[int]:
    """Return the positions of the series that are not the total of others.

    `of_feeder` says that they will be added up as the feeder's load. `key_column` names the series
    of a long table.
    """
    values, count = np.nan_to_num(series.values), len(labels)
    # Beside MWA, MWB and MWC, the heading MW3 means all three phases.
    says_total = [
        bool(re.search(_TOTAL, label)) or (label[-1:] == "3" and f"{label[:-1]}A" in labels)
        for label in labels
    ]
    parts_may_be = [index for index in range(count) if not says_total[index]]
    totals = []
    for index in range(count if count > 1 else 0):
        if says_total[index]:
            if _parts_of(values, index, parts_may_be):
                totals.append(index)
            elif parts_may_be and key_column:
                raise ScenarioError(
                    f"{series.source} has a total beside rows that do not add up to it. To read it "
                    f'alone, set inputs.load_where = "{key_column} = {series.names[index]}".'
                )
            elif parts_may_be:
                raise several_columns(series.source, [labels[index], *labels[:index]])
        elif 2 < count <= _MOST_SERIES_FOR_TOTALS and not re.search(_PHASE, labels[index]):
            # Meters that are multiples of one profile may add up to another by chance.
            parts = _parts_of(values, index, parts_may_be)
            is_the_rest = of_feeder and len(parts) == count - 1
            if len(parts) > 1 and (is_the_rest or _differ_in_shape(values[:, parts])):
                totals.append(index)
    return [index for index in range(count) if index not in totals]


def check_sum(source: str, labels: list[str], are_rows: bool, warnings: list[str]) -> None:
    """Check that series may be added up as a feeder's load: phases may, and so may like meters.

    Meters are alike if they are the rows of one column, or if their headings differ only in
    numbers.
    """
    if len(labels) < 2 or (len(labels) <= 3 and all(re.search(_PHASE, each) for each in labels)):
        return
    if not are_rows and len({re.sub(r"\d+", "", label.lower()) for label in labels}) > 1:
        raise several_columns(source, labels)
    warnings.append(f"{source}: the feeder's load is taken as the sum of {listed(labels)}.")


def _parts_of(values: FloatArray, total: int, candidates: list[int]) -> list[int]:
    """Return the columns that add up to the column `total`, allowing 1 % for rounding.

    They are all the other candidates, or those just before it, or those just after it.
    """
    before = [index for index in reversed(candidates) if index < total]
    after = [index for index in candidates if index > total]
    if not values[:, total].any():
        return []
    for order in ([*before, *after], before, after):
        sums = np.cumsum(values[:, order], axis=1)
        fits = np.asarray(np.isclose(sums, values[:, [total]], rtol=0.01, atol=0.01).all(axis=0))
        fits[: len(order) > 1] = False  # A copy of one column among several is no total.
        if fits.any():
            return order[: fits.argmax() + 1]
    return []


def _differ_in_shape(values: FloatArray) -> bool:
    """Return whether the columns are more than multiples of one profile."""
    strengths = np.linalg.svd(values[:2000], compute_uv=False)
    return len(strengths) > 1 and bool(strengths[1] > 0.01 * strengths[0])


def _key_columns(table: Table) -> dict[Naming, str]:
    """Return the columns whose headings say that they name a row's series.

    A column headed `load` may hold either names or kW. If it holds numbers, they count as names
    only if they repeat often, another column holds the readings, and there is no other key.
    """
    found = {naming: table.find(*names) for naming, names in _KEY_HEADINGS.items()}
    keys = {naming: column for naming, column in found.items() if column}
    column = keys.get("load")
    if column and normalised_name(column) == "load" and table.holds_numbers(column):
        others = candidate_columns(table, keys.values())
        if not others or table.cells[column].nunique() > len(table) / 2 or len(keys) > 1:
            del keys["load"]
    if "unknown" in keys and table.cells[keys["unknown"]].is_unique:
        del keys["unknown"]  # a column with no repeats only numbers the rows
    return keys


def _channel_column(table: Table) -> str | None:
    """Return the column that says in which direction each row's energy flows, if there is one."""
    for column in table.columns[:30]:
        if column not in table.repeated and not table.holds_numbers(column):
            signs = [_sign_of(label) for label in table.text(column).unique()[:10]]
            if len(signs) > 1 and 1 in signs and None not in signs:
                return column
    return None


def _sign_of(channel: str) -> int | None:
    found = (sign for words, sign in _CHANNEL_SIGNS.items() if re.search(words, channel.lower()))
    return next(found, None)


def _where_any(table: Table, kept: pd.Series) -> Table:
    """Return the rows that are marked, or all of them if none is."""
    return table.rows(kept.to_numpy(bool)) if kept.any() else table
