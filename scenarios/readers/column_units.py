"""Find the unit that a table states for a column of numbers.

A unit may follow the number in its cell, be part of the heading, fill a column of its own, or be
named in a title row. The title counts only where none of the others states a unit.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from scenarios.arrays import FloatArray
from scenarios.errors import ScenarioError
from scenarios.readers.numerals import BLANK, matches
from scenarios.readers.sheets import read_sheets
from scenarios.readers.tabular import Table, normalised_name, table_in

# The units that are recognised, with their other spellings. Some are here only to be refused.
# fmt: off
_SPELLINGS = {
    "A": "amps?|amperes?", "kA": "kiloamps?|kiloamperes?", "VA": "", "kVA": "", "MVA": "",
    "W": "watts?", "kW": "kilowatts?|kw ?ac", "MW": "megawatts?|mw ?ac",
    "kW DC": "kwdc|kwp", "MW DC": "mwdc|mwp", "kvar": "", "kV": "", "hp": "", "pu": "",
    "Wh": "watt[- ]?hours?", "kWh": "kilowatt[- ]?hours?", "MWh": "megawatt[- ]?hours?",
    "ms": "milliseconds?", "s": "secs?|seconds?", "min": "mins|minutes?", "h": "hrs?|hours?",
    "days": "day", "%": "percent|pct", "homes": "customers", "thousands": "",
}
# fmt: on
_ANY_UNIT = "|".join(
    sorted("|".join(filter(None, [*_SPELLINGS, *_SPELLINGS.values()])).split("|"), key=len)[::-1]
)
_UNIT_AS_WORD = re.compile(rf"(?<![a-z])(?:{_ANY_UNIT})(?![a-z])", re.IGNORECASE)
# These symbols are recognised in a heading even with no space around them, as in kWhDelivered.
_JOINED_SYMBOL = re.compile(r"(?i:[km]w(?:h|p\b|ac|dc)?|kvar|[km]va|amps\b|wh\b)|kA\b")
# In a title, a unit such as A or hours could be an ordinary word unless one of these precedes it.
_LEAD_IN = r"(\bin|\bunits? ?(are|is|[:=])?|[(\[]) *$"
_UNITS_HEADING = "units?|uom|unitsofmeasure|unitofmeasure(ment)?"
_HEAD_ROWS = 120  # the header is sought in this many rows


def unit_named(text: str) -> str | None:
    """Return the symbol of the unit that `text` spells, or None."""
    text = text.strip(" ()[].")
    named = (u for u, other in _SPELLINGS.items() if re.fullmatch(f"{u}|{other or u}", text, re.I))
    return next(named, None)


def split_heading(heading: str) -> tuple[str, list[str]]:
    """Return a heading without its units, as a normalised name, and those units.

    `Normal rating (kA)` gives `normalrating` and kA.
    """
    words = _JOINED_SYMBOL.sub(lambda symbol: f" {symbol[0].lower()} ", heading)
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[_()\[\]\s]+", " ", words)
    words = re.sub(" +", " ", words)
    units = dict.fromkeys(filter(None, map(unit_named, _UNIT_AS_WORD.findall(words))))
    bracketed = [
        unit for text in re.findall(r"\(.*?\)|\[.*?\]", heading) if (unit := unit_named(text))
    ]
    return normalised_name(_UNIT_AS_WORD.sub("", words)), bracketed[-1:] or list(units)


def read_table_of_quantities(
    path: Path, keys: Sequence[Sequence[str]], pattern: str, usual: Sequence[str]
) -> tuple[Table, list[str]]:
    """Read a table, and return it with the columns that hold a quantity in any unit.

    `keys` lists the other required columns, each by its possible names. A quantity's heading
    matches `pattern` once its unit is removed. `usual` are the headings that an error suggests.
    """

    def holds_quantity(heading: str) -> bool:
        name, units = split_heading(heading)
        return bool((name or units) and re.fullmatch(pattern, name))

    sheets = list(read_sheets(path))
    top = (sheet.header or sheet.cells.iloc[:_HEAD_ROWS].to_numpy(object).flat for sheet in sheets)
    found = {
        cell for cells in top for cell in set(cells) if len(cell) < 80 and holds_quantity(cell)
    }
    found = {cell for cell in found if not re.match(r"[-+.\d]", cell)}
    # A row of units under the header becomes part of the headings.
    headings = [*usual, *found, *(f"{name} {unit}" for name in found for unit in found)]
    table = table_in(sheets, path.name, [*keys, headings])
    return table, [column for column in table.columns if holds_quantity(column)]


def numbers_and_units(
    table: Table, column: str, accepted: Collection[str]
) -> tuple[FloatArray, pd.Series]:
    """Return a column's numbers, and the unit of each. It is empty where only a title may give it.

    It is an error if a number's unit is not `accepted`, or if the table gives it two units.
    """
    cells = table.text(column)
    parts = cells.str.extract(rf"(?i)^(.*\d) ?({_ANY_UNIT})$")
    if parts[1].notna().any():
        bare = table.cells.assign(**{column: parts[0].fillna(cells)})
        values = replace(table, cells=bare).numbers(column)
    else:
        values = table.numbers(column)
    in_heading = split_heading(column)[1]
    stated = [(column, parts[1].fillna(""))]
    if len(in_heading) == 1:
        stated.append((column, pd.Series(in_heading[0], cells.index)))
    if own_column := _units_column(table, column, accepted):
        written = table.text(own_column)
        stated.append((own_column, written.mask(matches(written, BLANK), "")))
    units, filled = pd.Series("", cells.index, dtype=object), ~np.isnan(values)
    for source, spellings in stated:
        named = spellings.astype(object).map({s: unit_named(s) or s for s in spellings.unique()})
        given = filled & (named != "").to_numpy(bool)
        if (wrong := given & ~named.isin(list(accepted)).to_numpy(bool)).any():
            table.refuse(wrong, column, _wrong_unit(named[wrong].iloc[0], accepted))
        differs = given & ((units != "") & (units != named)).to_numpy(bool)
        if differs.any():
            both = f"{units[differs].iloc[0]} and, by {source}, in {named[differs].iloc[0]}"
            table.refuse(differs, column, f"is said to be in {both}. Keep one unit.")
        units = units.mask(given, named)
    return values, units


def title_units(table: Table, column: str) -> list[str]:
    """Return the units that the title rows name, or that a heading such as `A or kVA` offers.

    A unit after a number, as in `500 kVA substation`, belongs to that number.
    """
    if len(in_heading := split_heading(column)[1]) > 1:
        return in_heading
    units = []
    for title in (" ".join(filter(None, row)) for row in table.titles):
        for word in _UNIT_AS_WORD.finditer(title):
            unit, before = unit_named(word[0]) or "", title[: word.start()]
            is_symbol = re.fullmatch("[kM][VWA].*|Wh|thousands", unit)
            is_article = re.match(r"a\b|A (?!and |or |for )\w", title[word.start() :])
            if (is_symbol and not re.search(r"\d ?$", before)) or (
                re.search(_LEAD_IN, before, re.IGNORECASE) and not is_article
            ):
                units.append(unit)
    return list(dict.fromkeys(units))


def title_unit(table: Table, column: str, accepted: Collection[str]) -> str | None:
    """Return the one `accepted` unit that the title rows name, or None. Two are an error."""
    units = [unit for unit in title_units(table, column) if unit in accepted]
    if len(units) > 1:
        raise ScenarioError(
            f"{table.source} names {' and '.join(units)}, and {column} could be in either. Put its "
            f"unit in its heading, as in ({units[0]})."
        )
    return units[0] if units else None


def converted(
    table: Table, column: str, factors: Mapping[str, float], default: str | None = None
) -> FloatArray:
    """Return a column's numbers, each multiplied by the factor of its unit.

    A number whose unit is stated nowhere is in `default`. With no default, it is an error.
    """
    values, units = numbers_and_units(table, column, factors)
    unstated = (units == "").to_numpy(bool) & ~np.isnan(values)
    if unstated.any():
        unit = title_unit(table, column, factors) or default
        if unit is None:
            example = f"{column} ({next(iter(factors))})"
            table.refuse(
                unstated,
                column,
                f"has no unit. Name the column {example!r}, or with {_either(list(factors)[1:])}.",
            )
        units = units.mask(unstated, unit)
    return values * units.map(dict(factors)).to_numpy(float)


def merged(table: Table, columns: Mapping[str, FloatArray]) -> FloatArray:
    """Return each row's value from whichever column has it. Two that differ are an error."""
    result, first = np.full(len(table), np.nan), np.full(len(table), "", dtype=object)
    for column, values in columns.items():
        differs = np.abs(values - result) > 0.01 * np.abs(result)  # 1 % allows for rounding
        if differs.any():
            table.refuse(
                differs, column, f"differs from {first[differs][0]}. Keep the column that applies."
            )
        first[np.isnan(result)] = column
        result = np.where(np.isnan(result), values, result)
    return result


def is_units_heading(heading: str) -> bool:
    """Return whether a heading, such as `Units` or `Energy unit`, is that of a column of units."""
    return bool(re.search(f"({_UNITS_HEADING})$", normalised_name(heading)))


def _units_column(table: Table, column: str, accepted: Collection[str]) -> str | None:
    """Return the column that gives the units of `column`, if there is one.

    One that is headed just `units` may belong to another column, or count things, or name them.
    """
    in_heading = split_heading(column)[1]
    for other in table.columns:
        owner = re.fullmatch(f"(.+?)({_UNITS_HEADING})", normalised_name(other))
        if owner and other != column and owner[1] in normalised_name(column):
            return other
    for position, other in enumerate(table.columns):
        if other == column or not re.fullmatch(_UNITS_HEADING, normalised_name(other)):
            continue
        cells = table.text(other)
        units = set(map(unit_named, cells.unique()[:100]))
        follows = position > 0 and table.columns[position - 1] == column
        are_words = not matches(cells, ".*[0-9].*").any()
        if units & set(accepted) or (
            follows and (units - {None} or (are_words and not in_heading))
        ):
            return other
        if units - {None} and not in_heading and not title_unit(table, column, accepted):
            return other
    return None


def _wrong_unit(unit: str, accepted: Collection[str]) -> str:
    shown = unit if unit.isalnum() or unit in _SPELLINGS else repr(unit[:40])
    return f"is in {shown}, which cannot be used here. Give it in {_either(list(accepted))}."


def _either(units: Sequence[str]) -> str:
    return " or ".join(filter(None, [", ".join(units[:-1]), *units[-1:]]))
