"""A table as people save it: CSV, gzip, zip, Parquet or Excel, told apart by content.

    table = read_table(path, needs=[("bus", "node"), ("kw",)])
    bus, kw = table.text(table.need("bus", "node")), table.numbers(table.need("kw"))
    table.refuse(kw < 0, table.need("kw"), "is negative. Give 0 or more.")

Any encoding, line ending, delimiter and decimal mark gives the same `Table`. Title rows, empty
rows, comments, repeated headers and a closing total are left out. Columns are found whatever their
letter case, spaces and punctuation. Every fault is a `ScenarioError` that names the file and line.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from scenarios.arrays import BoolArray, FloatArray, Names
from scenarios.errors import ScenarioError
from scenarios.messages import listed
from scenarios.readers import numerals
from scenarios.readers.header import gives_units, head, header_row, squashed
from scenarios.readers.numerals import BLANK, DecimalMark, matches
from scenarios.readers.sheets import TEXT, Sheet, read_sheets

_FOOTER = r"((grand )?totals?|sum|average|mean|source|notes?|generated|exported|end of)\b.*"


@dataclass(frozen=True)
class Table:
    """Rows under a header. Methods take a column by the name that `find` or `need` returns."""

    source: str  # the file's name, for messages
    cells: pd.DataFrame  # indexed by line number
    titles: tuple[Names, ...] = ()  # the rows above the header
    delimiter: str | None = ","
    decimal: DecimalMark | None = None  # settles 1.234 where nothing in the file does
    decimal_setting: str = ""  # the setting behind `decimal`, for messages
    repeated: frozenset[str] = frozenset()  # columns whose name another one has too

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def columns(self) -> Names:
        """As the file spells them. One with no name is `column 3`."""
        return tuple(self.cells.columns)

    def find(self, *names: str) -> str | None:
        """The column with the first of these names that the table has."""
        return next((self._by_key[k] for k in map(squashed, names) if k in self._by_key), None)

    def need(self, *names: str) -> str:
        column = self.find(*names)
        if column is None:
            raise ScenarioError(
                f"{self.source} needs a column named {' or '.join(names[:3])}. It has "
                f"{listed(self.columns)}."
            )
        return column

    def text(self, column: str) -> pd.Series:
        """Trimmed text, empty where the cell is."""
        cells = self._column(column)
        if cells.dtype == TEXT:
            return cells
        return cells.astype(TEXT).fillna("").str.removesuffix(".0")

    def numbers(self, column: str, unit: str = "", blanks: bool = True) -> FloatArray:
        """NaN where a cell is empty or NA, if `blanks` allows that. A cell may end in `unit`."""
        cells = self._column(column)
        if cells.dtype != TEXT:
            values = cells.to_numpy(float, copy=True)
        elif self.delimiter in (",", None) and not self.decimal and numerals.plain(cells):
            values = numerals.as_floats(cells)
        else:
            text = numerals.bare(cells, unit)
            point, comma = numerals.readings(text)
            values = np.where(np.isnan(point), comma, point)
            if np.isnan(values).any():
                wrong = np.isnan(values) & ~matches(text, BLANK) & ~matches(cells, BLANK)
                self.refuse(wrong, column, "is not a number. Correct it.")
            either = (point < comma) | (point > comma)
            if either.any() and self._mark(column, either, point, comma) == "comma":
                stored = (self.delimiter is None) & ~matches(text, ".*,.*")
                values = np.where(either & ~stored, comma, values)
        self.refuse(np.isinf(values), column, "is not a number. Correct it.")
        if not blanks:
            self.refuse(np.isnan(values), column, "holds no number. Fill it in, or delete the row.")
        return values

    def holds_numbers(self, column: str, unit: str = "") -> bool:
        """Whether most of the column's filled cells are numbers."""
        cells = self.cells[column]
        if cells.dtype != TEXT or numerals.plain(cells.iloc[:200]):
            return True
        cells = cells[~matches(cells, BLANK)].iloc[:200]
        point, comma = numerals.readings(numerals.bare(cells, unit))
        return bool(2 * (~np.isnan(point) | ~np.isnan(comma)).sum() > len(cells))

    def rows(self, kept: BoolArray) -> "Table":
        """Some of the rows, with their line numbers."""
        return replace(self, cells=self.cells[kept])

    def with_rows(self) -> "Table":
        if not len(self):
            raise ScenarioError(f"{self.source} has no rows under its header. Check the file.")
        return self

    def where(self, row: int) -> str:
        """The file and line of a row, counted from 0, to begin a message with."""
        return f"{self.source}, {'line' if self.delimiter else 'row'} {self.cells.index[row]}"

    def refuse(self, wrong: BoolArray, column: str, cause: str) -> None:
        """If any row is wrong, raise `FILE, line N: COLUMN 'CELL' CAUSE` for the first."""
        if wrong.any():
            row = int(wrong.argmax())
            cell = self.text(column).iloc[row][:60]
            raise ScenarioError(f"{self.where(row)}: {column} {cell!r} {cause}")

    @cached_property
    def _by_key(self) -> dict[str, str]:
        return {squashed(name): name for name in reversed(self.columns)}

    def _column(self, column: str) -> pd.Series:
        if column in self.repeated:
            raise ScenarioError(
                f"{self.source} has two columns named {column}. Delete or rename one."
            )
        return self.cells[column]

    @cached_property
    def _marks_shown(self) -> set[DecimalMark]:
        """By the other columns. A comma outweighs a point, which may be in a name such as 65.1."""
        cells = self.cells.iloc[:500, :50].select_dtypes(exclude="number")
        shown = [numerals.marks_shown(*numerals.readings(numerals.bare(cells[c]))) for c in cells]
        found = set().union(*shown)
        return {"comma"} if "comma" in found else found

    def _mark(self, column: str, either: BoolArray, point: FloatArray, comma: FloatArray) -> str:
        """The decimal mark of cells such as 1,234, which have a value under both."""
        shown = numerals.marks_shown(point, comma)
        if self.decimal and len(shown) != 1:
            return self.decimal
        with_commas = (np.abs(point) > np.abs(comma)).any()
        if self.delimiter in (",", None) and not with_commas and "comma" not in shown:
            return "point"
        if self.delimiter == ";" and with_commas and not shown:
            return "comma"  # which is why the cells are not split by commas
        shown = shown or self._marks_shown
        if len(shown) != 1:
            row, setting = int(either.argmax()), self.decimal_setting
            self.refuse(
                either,
                column,
                f"may be {point[row]:g} or {comma[row]:g}. "
                + (f'Set {setting} = "point" or "comma".' if setting else "")
                + ("" if setting else "Write it with no thousands mark, or with a fourth decimal."),
            )
        return next(iter(shown))


def read_table(
    path: Path,
    needs: Sequence[Sequence[str]] = (),
    decimal: DecimalMark | None = None,
    decimal_setting: str = "",
) -> Table:
    """The table in a file: of a workbook's sheets, the only one that holds such a table.

    `needs` lists the columns that it must have, each by its possible names. The header is then the
    first row that has them all. With no `needs`, it is the last row of words above the figures.
    """
    return table_in(list(read_sheets(path)), path.name, needs, decimal, decimal_setting)


def table_in(
    sheets: Sequence[Sheet],
    name: str,
    needs: Sequence[Sequence[str]] = (),
    decimal: DecimalMark | None = None,
    decimal_setting: str = "",
) -> Table:
    """As `read_table`, for a caller that has looked at the sheets first."""
    sheets = [sheet for sheet in sheets if sheet.header or len(sheet.cells)]
    if not sheets:
        raise ScenarioError(f"{name} is empty. Check that it was saved or downloaded whole.")
    headers = [(sheet, header_row(sheet, needs)) for sheet in sheets]
    found = [(sheet, row) for sheet, row in headers if row is not None]
    if not found and needs:
        found = [(sheets[0], header_row(sheets[0], ()) or 0)]  # so that `need` says what it has
    if not found:
        raise ScenarioError(f"{name} has no header. Add a first row that names the columns.")
    if len(found) > 1 and not needs:  # a sheet of notes has few figures, if any
        most = max(len(sheet.cells) for sheet, _ in found)
        found = [(sheet, row) for sheet, row in found if len(sheet.cells) > most / 4]
    if len(found) > 1:
        titles = [sheet.source.rpartition(", sheet ")[2] for sheet, _ in found]
        raise ScenarioError(
            f"{name} has a table on each of the sheets {listed(titles)}. Hide or delete all but "
            "one."
        )
    table = replace(_under_header(*found[0]), decimal=decimal, decimal_setting=decimal_setting)
    for names in needs:
        table.need(*names)
    return table


def _under_header(sheet: Sheet, row: int) -> Table:
    cells, header, titles = sheet.cells, sheet.header, []
    if not header:
        rows = head(sheet)
        titles, header, cells = rows[:row], rows[row], cells.iloc[row + 1 :]
        first = cells.iloc[:, 0]
        again = np.array(first == header[0], dtype=bool)
        again[again] = (cells[again] == list(header)).all(axis=1).to_numpy(bool)
        if again.any() and len(header) > 1:  # a table in blocks, each under its own caption
            again |= np.r_[again[1:], False] & (cells.iloc[:, 1:] == "").all(axis=1).to_numpy(bool)
        cells = cells[~again & ~matches(first, "#( .*|[^0-9n].*|)")]
        if row + 1 < len(rows) and gives_units(rows[row + 1]):
            pairs = zip(header, rows[row + 1], strict=True)
            header = tuple(
                f"{name} ({unit})" if unit.strip("-([])") else name for name, unit in pairs
            )
            cells = cells.iloc[1:]
        while len(cells) and re.fullmatch(_FOOTER, next(filter(None, cells.iloc[-1])), re.I):
            cells = cells.iloc[:-1]
        width = max(position for position, name in enumerate(header) if name) + 1
        beyond = (cells.iloc[:, width:] != "").any(axis=1).to_numpy(bool)
        if beyond.any() and sheet.delimiter:
            raise ScenarioError(
                f"{sheet.source}, line {cells.index[beyond.argmax()]} has more cells than the "
                f"header has names. Name every column, and put quotes around any cell that holds "
                f"{sheet.delimiter!r}."
            )
        kept = [i for i in range(width) if header[i] or (cells.iloc[:, i] != "").any()]
        cells, header = cells.iloc[:, kept], tuple(header[i] for i in kept)
    names = [" ".join(name.split()) or f"column {i + 1}" for i, name in enumerate(header)]
    cells = cells.set_axis(names, axis=1)
    lowered = pd.Index([name.lower() for name in names])
    first_of = {key: names[i] for i, key in reversed(list(enumerate(lowered)))}
    repeated = frozenset(first_of[key] for key in lowered[lowered.duplicated()])
    cells = cells.loc[:, ~lowered.duplicated()]
    return Table(sheet.source, cells, tuple(titles), sheet.delimiter, repeated=repeated)
