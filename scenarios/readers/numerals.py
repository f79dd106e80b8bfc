"""Parse numbers as people write them: 1234.5, 1,234.5, 1.234,5, 1 234,5, $0.13, (12.50), −3."""

import re
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from scenarios.arrays import BoolArray, FloatArray

DecimalMark: TypeAlias = Literal["point", "comma"]

# Matches an empty cell, and the usual ways of writing that a value is missing.
BLANK = r"|-+|–|—|\?|\.|n/?a|n\.a\.|#n/a|nan|nat|null|none|missing"
_EXPONENT = "([eE][-+]?[0-9]+)?"
_PLAIN = rf"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+){_EXPONENT}"
# The numbers that are valid under each decimal mark, with or without thousands separators.
_SPELLINGS = {
    "point": rf"{_PLAIN}|[-+]?[1-9][0-9]{{0,2}}(,[0-9]{{2,3}})*,[0-9]{{3}}(\.[0-9]*)?",
    "comma": rf"[-+]?([0-9]+,?[0-9]*|,[0-9]+){_EXPONENT}"
    r"|[-+]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?",
}


def matches(text: pd.Series, pattern: str) -> BoolArray:
    """Return which cells match the pattern in full, ignoring letter case."""
    whole = f"^(?:{pattern})$"
    if text.dtype == "string[pyarrow]":
        # On printable ASCII, Arrow's patterns mean the same as Python's. Pandas comes to that
        # conclusion too, but on a short column it takes ten times as long as the matching.
        cells = pa.array(text.array)
        if pc.all(pc.ascii_is_printable(cells), skip_nulls=False).as_py():
            return np.array(pc.match_substring_regex(cells, whole, ignore_case=True), dtype=bool)
    return np.asarray(text.str.match(whole, case=False), dtype=bool)


def all_plain(text: pd.Series) -> bool:
    """Return whether every cell is a plain number, such as -12.5 or 1e3."""
    return bool(matches(text, _PLAIN).all())


def as_floats(text: pd.Series) -> FloatArray:
    return np.array(text.str.removeprefix("+").astype("float64[pyarrow]"), dtype=np.float64)


def strip_formatting(text: pd.Series, unit: str = "") -> pd.Series:
    """Remove currency signs, a trailing `unit`, and spaces or apostrophes between thousands.

    Negative numbers in the styles of accounting, (12.50) and 12.50-, get a leading minus sign.
    """
    if all_plain(text):
        return text
    if unit:
        text = text.str.replace(rf"(?i)\s*{re.escape(unit)}$", "", regex=True)
    for pattern, replacement in (
        (r'^="(.*)"$', r"\1"),  # how exports stop a spreadsheet from reformatting a cell
        ("^'|\\s*[$€£¢]\\s*", ""),
        ("^[−–] ?", "-"),
        ("[ '\u2019]([0-9]{3})", r"\1"),
        (r"^\((.*)\)$", r"-\1"),
        (r"^([0-9.,]+)-$", r"-\1"),
    ):
        text = text.str.replace(pattern, replacement, regex=True)
    return text.str.strip()


def parse_both_ways(text: pd.Series) -> tuple[FloatArray, FloatArray]:
    """Return each cell's value with a decimal point, and its value with a decimal comma.

    A value is NaN where the cell is not a valid number under that decimal mark.
    """
    values = np.full((2, len(text)), np.nan)
    for row, (mark, thousands) in enumerate((("point", ","), ("comma", "."))):
        fits = matches(text, _SPELLINGS[mark])
        digits = text[fits].str.replace(thousands, "", regex=False)
        values[row, fits] = as_floats(digits.str.replace(",", ".", regex=False))
    return values[0], values[1]


def evident_marks(point: FloatArray, comma: FloatArray) -> set[DecimalMark]:
    """Return each decimal mark for which some cell is valid under that mark alone.

    `point` and `comma` are the two results of `parse_both_ways`.
    """
    only: dict[DecimalMark, BoolArray] = {
        "point": np.isnan(comma) & ~np.isnan(point),
        "comma": np.isnan(point) & ~np.isnan(comma),
    }
    return {mark for mark, cells in only.items() if cells.any()}
