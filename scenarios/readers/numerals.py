"""Numbers as people write them: 1234.5, 1,234.5, 1.234,5, 1 234,5, $0.13, (12.50), −3."""

import re
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from scenarios.arrays import BoolArray, FloatArray

DecimalMark: TypeAlias = Literal["point", "comma"]

BLANK = r"|-+|–|—|\?|\.|n/?a|n\.a\.|#n/a|nan|nat|null|none|missing"
_PLAIN = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_SPELLINGS = {
    "point": rf"{_PLAIN}|[-+]?[1-9]\d{{0,2}}(,\d{{2,3}})*,\d{{3}}(\.\d*)?",
    "comma": r"[-+]?(\d+,?\d*|,\d+)([eE][-+]?\d+)?|[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?",
}


def matches(text: pd.Series, pattern: str) -> BoolArray:
    """Which cells fit the pattern whole, in any letter case."""
    return np.asarray(text.str.match(f"^(?:{pattern})$", case=False), dtype=bool)


def bare(text: pd.Series, unit: str = "") -> pd.Series:
    """Without currency signs, the given unit, or spaces and apostrophes between thousands."""
    if matches(text, _PLAIN).all():
        return text
    if unit:
        text = text.str.replace(rf"(?i)\s*{re.escape(unit)}$", "", regex=True)
    for pattern, plain in (
        (r'^="(.*)"$', r"\1"),  # how exports stop a spreadsheet from reformatting a cell
        ("^'|\\s*[$€£]\\s*", ""),
        ("[\u00a0\u202f\u2009]", " "),
        ("^[−–] ?", "-"),
        ("[ '\u2019](\\d{3})", r"\1"),
        (r"^\((.*)\)$", r"-\1"),
        (r"^([\d.,]+)-$", r"-\1"),
    ):
        text = text.str.replace(pattern, plain, regex=True)
    return text.str.strip()


def readings(text: pd.Series) -> tuple[FloatArray, FloatArray]:
    """Each cell's value if the decimal mark is a point, and if it is a comma; else NaN."""
    values = np.full((2, len(text)), np.nan)
    for row, (mark, thousands) in enumerate((("point", ","), ("comma", "."))):
        fits = matches(text, _SPELLINGS[mark])
        digits = text[fits].str.replace(thousands, "", regex=False)
        digits = digits.str.replace(",", ".", regex=False).str.removeprefix("+")
        values[row, fits] = digits.astype("float64[pyarrow]").to_numpy(float)
    values[np.isinf(values)] = np.nan
    return values[0], values[1]


def marks_shown(point: FloatArray, comma: FloatArray) -> set[DecimalMark]:
    """The decimal marks that some cell can only be read with."""
    only: dict[DecimalMark, BoolArray] = {
        "point": np.isnan(comma) & ~np.isnan(point),
        "comma": np.isnan(point) & ~np.isnan(comma),
    }
    return {mark for mark, cells in only.items() if cells.any()}
