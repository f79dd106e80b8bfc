"""Decide which columns of a load file hold real power or energy, and in which unit."""

import re
from collections.abc import Collection
from typing import Literal, TypeAlias

import numpy as np

from scenarios.arrays import FloatArray, Names
from scenarios.errors import ScenarioError
from scenarios.messages import listed
from scenarios.readers.numerals import matches
from scenarios.readers.statements import constant_in, convention_of, description_of, notes_of
from scenarios.readers.tabular import Table, normalised_name
from scenarios.readers.time_columns import time_columns

LoadUnit: TypeAlias = Literal["kW", "kWh", "W", "Wh", "MW", "MWh", "pu"]

UNITS: dict[str, LoadUnit] = {
    "kw": "kW", "kwh": "kWh", "w": "W", "wh": "Wh", "mw": "MW", "mwh": "MWh", "pu": "pu",
    "watts": "W", "kilowatts": "kW", "megawatts": "MW", "kwatts": "kW", "kwhs": "kWh",
}  # fmt: skip
UNIT_HEADINGS = ("units", "unit", "uom", "unit of measure", "engineering units")
# Matches a unit in a heading, with any brackets around it.
_UNIT_PATTERN = (
    r"[\s_(\[]*(?<![a-z0-9])([km] ?wh?|kwhs|wh|pu|(?:k|kilo|mega)?watts|(?<=[\s_(\[])w)"
    r"(?![a-z0-9])[)\]]*"
)
# Matches the headings of numeric columns that are not real power or energy, whatever unit they
# have.
_NEVER_LOAD = (
    r"(?<![a-z])([km]?vars?h?|[km]vah?|reactive|apparent|volt(s|age)?|pf|factor|cost|price|lmp|rrp|"
    r"temp(erature)?|outdoor|humidity|irradiance|[gd][hn]i|solar_pu|^phases?$|notes?|flag|quality|"
    r"account|serial|status|postcode|zip|capacity|latitude|longitude)(?![a-z])|[$€£]"
)
# Matches the headings of columns in amperes, volts and the like. It applies only where a heading
# gives no unit of power, because `kW A` is phase A and `12kV bus kW` is a load.
_OTHER_UNIT = (
    r"[(\[] ?(k?a|k?v|hz|%|°?[cf]) ?[)\]]|(?<![a-z])(amps?|amperes?|current|intensity|kv|ka|"
    r"hz|freq(uency)?|i[ _]?([abcn]|avg)|v[ _]?[abcl][abcln]?|tap|leg\d ?v)(?![a-z0-9])|[%°]"
)
_GENERIC = (
    r"(total|net|active|real)?"
    r"(use|usage|consumption|(energy)?consumed|home|load|demand|power|energy|value|reading|p)?"
)
_ELECTRICAL = "volt|reactive|current|amps|intensity"
_GENERATION = r"(solar|pv|gen|generation|production|(solar|pv|energy)?produc(ed|tion))\d?"
_STORAGE = "battery|powerwall|storage"
IMPORTS, EXPORTS = (
    rf"(?<![a-z])({words})(?![a-z])"
    for words in ("import(ed)?|del(ivered)?|forward", "export(ed)?|rec(eived)?|reverse|surplus")
)
# Loggers write these in place of a reading.
_GAP_MARKS = (-999, -999.9, -9999, -9999.9, -99999, -32768)
_BAD_QUALITY = r".*\b(bad|fail\w*|invalid|error|timeout|questionable|suspect)\b.*"
_MEAN, _OTHER_STATISTIC = (
    rf"(?<![a-z])({words})(?![a-z])"
    for words in ("avg|average|mean|actual|measured", "min(imum)?|max(imum)?|peak|forecast|std")
)


def is_other_quantity(name: str) -> bool:
    """Return whether a heading names something other than real power or energy."""
    words = _with_units_separated(name).lower()
    return bool(
        re.search(_NEVER_LOAD, words) or (not units_in(name) and re.search(_OTHER_UNIT, words))
    )


def is_identifier(table: Table, column: str) -> bool:
    """Return whether a column starts with long whole numbers, such as those of meters."""
    cells = table.cells[column].iloc[:5].astype(str)
    return bool(cells.str.fullmatch(r"\d{8,}").all()) and not units_in(column)


def without_bad_readings(
    table: Table, readings: dict[str, FloatArray], warnings: list[str]
) -> dict[str, FloatArray]:
    """Return the readings with a gap wherever the file flags one as bad, or marks it as missing."""
    flags = [c for c in table.columns if re.search("(?i)quality|status|flag", c)]
    cleared, count = {}, 0
    for name, values in readings.items():
        is_bad = np.isin(values, _GAP_MARKS)
        for flag in [flag for flag in flags if flag.startswith(name)] or flags[: len(flags) == 1]:
            is_bad |= matches(table.text(flag), _BAD_QUALITY)
        cleared[name], count = np.where(is_bad, np.nan, values), count + is_bad.sum()
    if count:
        warnings.append(
            f"{table.source} marks {count:,} readings as bad, and they are left as gaps."
        )
    return cleared


def candidate_columns(table: Table, keys: Collection[str | None] = ()) -> list[str]:
    """Return the numeric columns that may hold load, judging by their headings."""
    others = {*time_columns(table), *keys}
    return [
        column
        for column in table.columns
        if column not in others
        and not is_other_quantity(column)
        and table.holds_numbers(column)
        and not is_identifier(table, column)
    ]


def load_readings(
    table: Table, chosen: Names, keys: Collection[str], single: bool
) -> dict[str, FloatArray]:
    """Return the load readings by column name, in the file's own units.

    The columns that the user has `chosen` come first, then a net column, then the home's own use,
    then imports less exports, and then the grid's supply plus the home's own generation. Otherwise
    each candidate column is a series. `keys` are the columns that name a row's series, and `single`
    says that only one column can be the load.
    """
    if chosen:
        return {column: table.numbers(column) for column in map(table.need, chosen)}
    columns = candidate_columns(table, {*keys, table.find("id")})
    by_bare_name = {_bare(column): column for column in reversed(columns)}
    generation = [column for column in columns if re.fullmatch(_GENERATION, _bare(column))]
    columns = [column for column in columns if column not in generation]
    if not columns:
        raise ScenarioError(
            f"{table.source} has no column of real power or energy among {listed(table.columns)}. "
            "Amperes, kVA and kvar cannot stand for it."
        )
    if "net" in by_bare_name:
        return {by_bare_name["net"]: table.numbers(by_bare_name["net"])}
    if mains := [column for column in columns if "mains" in _words(column)]:
        # A home's monitor has a column for each leg of its service, beside those of its circuits.
        return {mains[0]: np.sum([table.numbers(column) for column in mains], axis=0)}
    generic = [column for column in columns if re.fullmatch(_GENERIC, _bare(column))]
    if len(generic) == 1 and (generation or "grid" in by_bare_name):
        return {generic[0]: table.numbers(generic[0])}
    both = [[c for c in columns if re.search(words, _words(c))] for words in (IMPORTS, EXPORTS)]
    if [len(each) for each in both] == [1, 1]:
        (imports,), (exports,) = both
        return {imports: table.numbers(imports) - np.abs(np.nan_to_num(table.numbers(exports)))}
    if "grid" in by_bare_name and not generic and (single or generation):
        storage = [column for column in columns if re.search(_STORAGE, _words(column))]
        if any(np.nan_to_num(table.numbers(column)).any() for column in storage):
            raise several_columns(table.source, columns)  # The sign of its power is unknown.
        generated = sum(np.nan_to_num(table.numbers(column)) for column in generation)
        return {by_bare_name["grid"]: table.numbers(by_bare_name["grid"]) + generated}
    # Beside a voltage or a current, headings with no unit are more likely to be further quantities
    # of one meter than further meters.
    has_others = any(re.search(_ELECTRICAL, _words(column)) for column in table.columns)
    single |= has_others and not any(map(units_in, columns))
    if single and table.find("kw") in generic and table.find("load_pu"):
        generic = [table.need("kw")]  # a results folder's loads table has both
    if len(columns) > 1 and single and len(generic) == 1:
        columns = generic
    if len(columns) > 1 and any(re.search(_OTHER_STATISTIC, _words(c)) for c in columns):
        columns = [c for c in columns if not re.search(_OTHER_STATISTIC, _words(c))] or columns
        means = [column for column in columns if re.search(_MEAN, _words(column))]
        columns, single = means or columns, single or len(means) == 0
    generic = [c for c in generic if c in columns and not _bare(c).startswith("total")]
    if len(columns) > 1 and (single or generic):
        raise several_columns(table.source, columns)
    return {column: table.numbers(column) for column in columns}


def several_columns(source: str, columns: Collection[str]) -> ScenarioError:
    """Return the error for a file in which any of these columns may be the load."""
    return ScenarioError(
        f"{source} has several columns that may be the load ({listed(list(columns))}). Choose one: "
        f'set inputs.load_column = "{next(iter(columns))}", or another of those, or a list of them.'
    )


def unit_of(
    table: Table, column: str, given: LoadUnit | None, hourly: bool, warnings: list[str]
) -> LoadUnit:
    """Return the unit of a column of load. `hourly` says that every interval is one hour long.

    The unit `given` by the user comes first, with a warning if the file disagrees. After it come
    the column's heading, a column of units, the file's notes, and its publisher's convention.
    """
    stated, notes = units_in(column) or _unit_in_column(table), " ".join(notes_of(table))
    # A unit may also be in a tag that every row has, or stand alone in a cell above the header.
    tags = (constant_in(table, c) for c in table.columns if re.search("(?i)tag|type|point", c))
    cells = {UNITS[cell.lower()] for row in table.titles for cell in row if cell in ("W", "Wh")}
    stated = stated or units_in(" ".join([description_of(table, column), *tags])) or cells
    other = re.search(r"(?i)\b(therms?|ccf|amps|amperes|kvarh?|kvah?)\b", notes)
    if not stated and other and not units_in(notes) and not given:
        raise ScenarioError(
            f"{table.source} says that it holds {other[0]}, which is no real electric power or "
            'energy. Give the file in kW or kWh, or set inputs.load_unit = "kW" if it is.'
        )
    if is_other_quantity(column):  # Only the user's own choice of column gets this far.
        finding = f"{table.source}: {column} is not headed as real power or energy"
        if not given:
            raise ScenarioError(f'{finding}. If it is, set inputs.load_unit = "kW" or "kWh".')
        warnings.append(f"{finding}, and is read as inputs.load_unit = {given}.")
    if given:
        if len(stated) == 1 and stated != {given}:
            warnings.append(
                f"{table.source} says {stated.pop()}, and is read as inputs.load_unit = {given}."
            )
        return given
    stated = stated or units_in(notes) - {"W"} or units_in(convention_of(table).load_unit or "")
    if len(stated) == 1:
        return stated.pop()
    remedy = 'inputs.load_unit = "kW" or "kWh"'
    if hourly and not stated - {"kW", "kWh"}:
        return "kW"  # over an hour, kW and kWh are the same number
    if table.had_hours_across and not stated:
        warnings.append(
            f"{table.source} gives no unit. It has a day to a row, as meters' files do, and is "
            f"read as kWh in each interval. To settle that, set {remedy}."
        )
        return "kWh"
    raise ScenarioError(
        f"{table.source}: nothing says whether {column} is in kW or in kWh an interval. Set "
        f"{remedy}, or put the unit in the column's name."
    )


def in_kw(values: FloatArray, unit: LoadUnit, hours: FloatArray) -> FloatArray:
    """Convert readings in `unit`, over intervals of these lengths, to kW. Per unit is unchanged."""
    scale = {"W": 1e-3, "M": 1e3}.get(unit[0], 1.0)
    return scale * values / (hours if unit.endswith("h") else 1)


def without_unit(column: str) -> str:
    """Return a heading without its unit of power or energy."""
    return re.sub(_UNIT_PATTERN, "", _with_units_separated(column), flags=re.I).strip(" ()[]")


def units_in(text: str) -> set[LoadUnit]:
    """Return the units of power or energy that a text mentions."""
    found = re.findall(_UNIT_PATTERN, _with_units_separated(text).lower())
    return {UNITS[unit.replace(" ", "")] for unit in found}


def _unit_in_column(table: Table) -> set[LoadUnit]:
    if not (column := table.find(*UNIT_HEADINGS)):
        return set()
    cells = table.text(column).str.lower()
    table.refuse(
        np.asarray(~cells.isin(list(UNITS)) | (cells != cells.iloc[0])),
        column,
        "is not a unit of real power or energy, or differs from the first row's unit. Choose the "
        f'rows of one unit: set inputs.load_where = "{column} = kWh".',
    )
    return {UNITS[cells.iloc[0]]}


def _bare(column: str) -> str:
    return normalised_name(without_unit(column))


def _words(column: str) -> str:
    return re.sub(r"([a-z])([A-Z])", r"\1 \2", column).lower()


def _with_units_separated(text: str) -> str:
    """Rewrite a heading so that its unit is an abbreviation and a separate word."""
    text = re.sub("(?i)(k)ilowatt[- ]?hours?|(m)egawatt[- ]?hours?", r"\1\2Wh", text)
    text = re.sub("^([kKM]W)(?=[ABC3]$)", r"\1 ", text)  # as in MWA and MW3
    return re.sub("(?<=[a-z0-9])(?=[kKM]W|[kM][Vv][Aa])", " ", text)  # as in usageKWh
