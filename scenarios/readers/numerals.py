"""Numbers as people write them: 1234.5, 1,234.5, 1.234,5, 1 234,5, $0.13, (12.50), −3."""

import re
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from scenarios.arrays import BoolArray, FloatArray

DecimalMark: TypeAlias = Literal["point", "comma"]

BLANK = r"|-+|–|—|\?|\.|n/?a|n\.a\.|#n/a|nan|nat|null|none|missing"
_EXPONENT = "([eE][-+]?[0-9]+)?"
_PLAIN = rf"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+){_EXPONENT}"
_SPELLINGS = {
    "point": rf"{_PLAIN}|[-+]?[1-9][0-9]{{0,2}}(,[0-9]{{2,3}})*,[0-9]{{3}}(\.[0-9]*)?",
    "comma": rf"[-+]?([0-9]+,?[0-9]*|,[0-9]+){_EXPONENT}"
    r"|[-+]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?",
}


def matches(text: pd.Series, pattern: str) -> BoolArray:
    """Which cells fit the pattern whole, in any letter case."""
    return np.asarray(text.str.match(f"^(?:{pattern})$", case=False), dtype=bool)


def plain(text: pd.Series) -> bool:
    """Whether every cell is a number as a program writes it."""
    return bool(matches(text, _PLAIN).all())


def as_floats(text: pd.Series) -> FloatArray:
    return np.array(text.str.removeprefix("+").astype("float64[pyarrow]"), dtype=np.float64)


def bare(text: pd.Series, unit: str = "") -> pd.Series:
    """Without currency signs, the given unit, or spaces and apostrophes between thousands."""
    if plain(text):
        return text
    if unit:
        text = text.str.replace(rf"(?i)\s*{re.escape(unit)}$", "", regex=True)
    for pattern, kept in (
        (r'^="(.*)"$', r"\1"),  # how exports stop a spreadsheet from reformatting a cell
        ("^'|\\s*[$€£]\\s*", ""),
        ("^[−–] ?", "-"),
        ("[ '\u2019]([0-9]{3})", r"\1"),
        (r"^\((.*)\)$", r"-\1"),
        (r"^([0-9.,]+)-$", r"-\1"),
    ):
        text = text.str.replace(pattern, kept, regex=True)
    return text.str.strip()


def readings(text: pd.Series) -> tuple[FloatArray, FloatArray]:
    """Each cell's value if the decimal mark is a point, and if it is a comma; else NaN."""
    values = np.full((2, len(text)), np.nan)
    for row, (mark, thousands) in enumerate((("point", ","), ("comma", "."))):
        fits = matches(text, _SPELLINGS[mark])
        digits = text[fits].str.replace(thousands, "", regex=False)
        values[row, fits] = as_floats(digits.str.replace(",", ".", regex=False))
    return values[0], values[1]


def marks_shown(point: FloatArray, comma: FloatArray) -> set[DecimalMark]:
    """The decimal marks that some cell can only be read with."""
    only: dict[DecimalMark, BoolArray] = {
        "point": np.isnan(comma) & ~np.isnan(point),
        "comma": np.isnan(point) & ~np.isnan(comma),
    }
    return {mark for mark, cells in only.items() if cells.any()}
