"""Read the tables that give a number for each name: branches' ratings, and homes at loads."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scenarios.arrays import FloatArray
from scenarios.errors import ScenarioError
from scenarios.readers import column_units
from scenarios.readers.tabular import Table

_ELEMENT, _LOAD = ("element", "name"), ("load", "name")
# Matches the heading of a column of normal ratings, without its unit. Emergency ratings do not.
_QUALIFIERS = "(normh?|normal|thermal|continuous|summer|winter|line|transformer|in|or)*"
_RATING = f"{_QUALIFIERS}((rated|ratings?|ampacity|limit|capacity)(current)?)?{_QUALIFIERS}"
_AMPERES = {"A": 1.0, "kA": 1e3}
_KVA = {"kVA": 1.0, "MVA": 1e3, "VA": 1e-3}


class RatingRow(NamedTuple):
    """One row of a table of ratings. A rating that the row does not give is None."""

    place: str  # the file and line, for messages
    amperes: float | None
    kva: float | None
    unitless: float | None  # amperes for a line, and kVA for a transformer


def read_ratings(path: Path) -> dict[str, RatingRow]:
    """Return the ratings in a table, by the element's name in lower case."""
    table, columns = column_units.read_table_of_quantities(
        path, [_ELEMENT], _RATING, ("rating", "amps", "kva")
    )
    # A column in another unit, such as kV, is left alone if there is one of ratings beside it.
    columns = [column for column in columns if _may_hold_ratings(column)] or columns
    names = _names(table, table.need(*_ELEMENT))
    by_column = {column: _ratings_in(table, column) for column in columns}
    ratings = np.array(
        [_preferred(table, {c: r[i] for c, r in by_column.items()}) for i in range(3)]
    )
    empty = np.isnan(ratings).all(axis=0)
    table.refuse(empty, columns[0], "holds no number. Fill it in, or delete the row.")
    rows = [[None if np.isnan(value) else value for value in row] for row in ratings.T.tolist()]
    return {name: RatingRow(table.where(i), *rows[i]) for i, name in enumerate(names)}


def read_homes(path: Path) -> dict[str, float]:
    """Return the number of homes in a table, by the load's name in lower case."""
    table, columns = column_units.read_table_of_quantities(
        path, [_LOAD], "(number|no|of|count|in)*", ("homes", "customers")
    )
    counts = (c for c in columns if re.search("homes|customers", c, re.IGNORECASE))
    column = (
        table.find("homes", "customers") or next(counts, None) or table.need("homes", "customers")
    )
    names = _names(table, table.need(*_LOAD))
    homes, _ = column_units.numbers_and_units(table, column, ["homes"])
    if "thousands" in column_units.title_units(table, column):
        raise ScenarioError(f"{table.source} counts in thousands. Give the number of homes.")
    table.refuse(np.isnan(homes), column, "holds no number. Fill it in, or delete the row.")
    table.refuse(homes < 0, column, "is negative. Give 0 or more.")
    table.refuse(homes % 1 > 0, column, "is not a whole number. Round it.")
    return dict(zip(names, homes.tolist(), strict=True))


def _names(table: Table, column: str) -> list[str]:
    names = table.text(column).str.lower()
    table.refuse((names == "").to_numpy(bool), column, "is empty. Fill it in, or delete the row.")
    table.refuse(names.duplicated().to_numpy(bool), column, "is listed twice. Keep one row.")
    return list(names)


def _may_hold_ratings(column: str) -> bool:
    name, units = column_units.split_heading(column)
    return set(units) <= {*_AMPERES, *_KVA} and bool(units or name not in ("line", "transformer"))


def _ratings_in(table: Table, column: str) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the amperes, the kVA and the numbers with no unit that one column gives.

    A title may name a unit for each, as in `Lines in A, transformers in MVA`.
    """
    values, units = column_units.numbers_and_units(table, column, [*_AMPERES, *_KVA])
    table.refuse(values < 0, column, "is negative. Give 0 or more.")
    unstated = (units == "").to_numpy(bool) & ~np.isnan(values)
    titled = [
        column_units.title_unit(table, column, f) if unstated.any() else None
        for f in (_AMPERES, _KVA)
    ]
    if not any(titled):
        if re.search("ampacity|current", column, re.IGNORECASE):
            titled[0] = "A"
        for unit in set(column_units.title_units(table, column)) & {"W", "kW", "MW", "%", "pu"}:
            table.refuse(unstated, column, f"is in {unit} by the title. Give A, kA, kVA or MVA.")
    amperes, kva = (
        values * units.mask(unstated, unit or "").map(factors).to_numpy(float)
        for unit, factors in zip(titled, (_AMPERES, _KVA), strict=True)
    )
    return amperes, kva, np.where(unstated & (not any(titled)), values, np.nan)


def _preferred(table: Table, columns: dict[str, FloatArray]) -> FloatArray:
    """Merge columns of ratings in one unit. A normal rating is preferred to a nameplate."""
    normal = column_units.merged(table, {c: v for c, v in columns.items() if "norm" in c.lower()})
    others = {c: np.where(np.isnan(normal), values, np.nan) for c, values in columns.items()}
    return np.where(np.isnan(normal), column_units.merged(table, others), normal)
