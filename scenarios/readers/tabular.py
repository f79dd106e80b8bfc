"""Read a table from a CSV, gzip, zip, Parquet or Excel file, recognised by its content.

    table = read_table(path, needs=[("bus", "node"), ("kw",)])
    bus, kw = table.text(table.need("bus", "node")), table.numbers(table.need("kw"))
    table.refuse(kw < 0, table.need("kw"), "is negative. Give 0 or more.")

Any encoding, line ending, delimiter and decimal mark gives the same `Table`. Title rows, empty
rows, comments, repeated headers, a closing total and a legend are left out. Columns are found
whatever their letter case, spaces and punctuation. Every fault is a `ScenarioError` that names the
file and line.
"""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from scenarios.arrays import BoolArray, FloatArray, Names
from scenarios.errors import ScenarioError
from scenarios.messages import listed
from scenarios.readers import numerals
from scenarios.readers.header import (
    describes_columns,
    head,
    header_row,
    intervals_across,
    is_unit,
    normalised_name,
    starts_like_data,
)
from scenarios.readers.numerals import BLANK, DecimalMark, matches
from scenarios.readers.sheets import TEXT, Sheet, read_sheets

# Matches the first filled cell of a closing row that is not data, such as a total or a note.
_FOOTER = (
    r"((grand )?totals?|sum|average|mean|m(in|ax)imum|source|notes?|generated|exported|end of)\b.*"
)
# A legend or trailer is sought in at most this many closing rows.
_MOST_LEGEND_ROWS = 200


@dataclass(frozen=True)
class Table:
    """The rows of a table under its header.

    Methods that take a column expect the name that `find` or `need` returns.
    """

    source: str  # the file's name, for messages
    cells: pd.DataFrame  # indexed by line number
    titles: tuple[Names, ...] = ()  # the rows above the header
    delimiter: str | None = ","
    decimal: DecimalMark | None = None  # the user's decimal mark, for ambiguous cells like 1.234
    decimal_setting: str = ""  # the name of the setting that gives `decimal`, for messages
    repeated: frozenset[str] = frozenset()  # the names that more than one column has
    legend: tuple[Names, ...] = ()  # the rows below the data
    lines_above: int = 0  # the number of lines above the header
    chosen_times: Names = ()  # the columns that the user has named as giving the time
    had_hours_across: bool = False  # True if the file has a day to a row

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def columns(self) -> Names:
        """The columns' names as the file spells them. An unnamed third column is `column 3`."""
        return tuple(self.cells.columns)

    def find(self, *names: str) -> str | None:
        """Return the column that has the first of these names that is present, or None.

        Letter case, spaces and punctuation are ignored.
        """
        return next(
            (
                self._by_squashed_name[k]
                for k in map(normalised_name, names)
                if k in self._by_squashed_name
            ),
            None,
        )

    def need(self, *names: str) -> str:
        """Return a column as `find` does, but raise an error if the table has none."""
        # A unit from the row under the header is no part of the name that the user sees.
        bare = {normalised_name(re.sub(r" \([^(]*$", "", c)): c for c in reversed(self.columns)}
        column = self.find(*names) or (self.decimal_setting and bare.get(normalised_name(names[0])))
        if not column:
            raise ScenarioError(
                f"{self.source} needs a column named {' or '.join(names[:3])}. It has "
                f"{listed(self.columns)}."
            )
        return column

    def text(self, column: str) -> pd.Series:
        """Return a column as trimmed text, with an empty string for each empty cell."""
        cells = self._column(column)
        if cells.dtype == TEXT:
            return cells
        return cells.astype(TEXT).fillna("").str.removesuffix(".0")

    def numbers(self, column: str, unit: str = "", blanks: bool = True) -> FloatArray:
        """Return a column as numbers, and raise an error for any cell that is not a number.

        A cell may end in `unit`. An empty or NA cell gives NaN, or an error if `blanks` is false.
        """
        cells = self._column(column)
        if cells.dtype != TEXT:
            values = cells.to_numpy(float, copy=True)
        elif self.delimiter in (",", None) and not self.decimal and numerals.all_plain(cells):
            values = numerals.as_floats(cells)
        else:
            text = numerals.strip_formatting(cells, unit)
            point, comma = numerals.parse_both_ways(text)
            values = np.where(np.isnan(point), comma, point)
            if np.isnan(values).any():
                wrong = np.isnan(values) & ~matches(text, BLANK) & ~matches(cells, BLANK)
                self.refuse(wrong, column, f"is not a number. {self._remedy_for(cells[wrong])}")
            ambiguous = (point < comma) | (point > comma)
            if ambiguous.any() and self._decimal_mark(column, ambiguous, point, comma) == "comma":
                # A workbook's numeric cells always arrive with a point, whatever its text cells
                # use.
                stored = (self.delimiter is None) & ~matches(text, ".*,.*")
                values = np.where(ambiguous & ~stored, comma, values)
        self.refuse(np.isinf(values), column, "is not a number. Correct it.")
        if not blanks:
            self.refuse(np.isnan(values), column, "holds no number. Fill it in, or delete the row.")
        return values

    def holds_numbers(self, column: str, unit: str = "") -> bool:
        """Return whether most of the column's first 200 filled cells are numbers."""
        cells = self.cells[column]
        if cells.dtype != TEXT:
            return bool(cells.notna().any())
        if numerals.all_plain(cells.iloc[:200]):
            return True
        cells = cells[~matches(cells, BLANK)].iloc[:200]
        point, comma = numerals.parse_both_ways(numerals.strip_formatting(cells, unit))
        return bool(2 * (~np.isnan(point) | ~np.isnan(comma)).sum() > len(cells))

    def rows(self, kept: BoolArray) -> "Table":
        """Return a table of the rows marked in `kept`, which keep their line numbers."""
        return replace(self, cells=self.cells[kept])

    def with_rows(self) -> "Table":
        """Return this table, or raise an error if it has no rows."""
        if not len(self):
            raise ScenarioError(f"{self.source} has no rows under its header. Check the file.")
        return self

    def where(self, row: int) -> str:
        """Return `FILE, line N` for the row at position `row`, as the start of a message."""
        return f"{self.source}, {'line' if self.delimiter else 'row'} {self.cells.index[row]}"

    def refuse(self, wrong: BoolArray, column: str, cause: str) -> None:
        """Raise `FILE, line N: COLUMN 'CELL' CAUSE` for the first row marked `wrong`, if any."""
        if wrong.any():
            row = int(wrong.argmax())
            cell = self.text(column).iloc[row][:60]
            raise ScenarioError(f"{self.where(row)}: {column} {cell!r} {cause}")

    def _remedy_for(self, wrong: pd.Series) -> str:
        if not self.decimal_setting:  # Only the files of [inputs] have settings.
            return "Correct it."
        marks = ", ".join(json.dumps(cell[:40], ensure_ascii=False) for cell in wrong.unique()[:5])
        return f"Correct it, or if it marks a gap, set inputs.missing_values = [{marks}]."

    @cached_property
    def _by_squashed_name(self) -> dict[str, str]:
        return {normalised_name(name): name for name in reversed(self.columns)}

    def _column(self, column: str) -> pd.Series:
        if column in self.repeated:
            raise ScenarioError(
                f"{self.source} has two columns named {column}. Delete or rename one."
            )
        return self.cells[column]

    @cached_property
    def _evident_marks(self) -> set[DecimalMark]:
        """The decimal marks that the table's first rows and columns show to be in use.

        A comma outweighs a point, because a point may be part of a name such as bus 65.1.
        """
        cells = self.cells.iloc[:500, :50].select_dtypes(exclude="number")
        parsed = (numerals.parse_both_ways(numerals.strip_formatting(cells[c])) for c in cells)
        evident = [numerals.evident_marks(point, comma) for point, comma in parsed]
        found = set().union(*evident)
        return {"comma"} if "comma" in found else found

    def _decimal_mark(
        self, column: str, ambiguous: BoolArray, point: FloatArray, comma: FloatArray
    ) -> str:
        """Decide the decimal mark of the `ambiguous` cells of a column, such as 1,234.

        `point` and `comma` are the column's values under each mark. The evidence is the column's
        other cells, the user's setting, the delimiter and the other columns. If that does not
        decide it, an error asks the user.
        """
        evident = numerals.evident_marks(point, comma)
        if self.decimal and len(evident) != 1:
            return self.decimal
        with_commas = (np.abs(point) > np.abs(comma)).any()
        if self.delimiter in (",", None) and not with_commas and "comma" not in evident:
            return "point"
        if self.delimiter == ";" and with_commas and not evident:
            # Semicolons usually separate cells because the comma is the decimal mark.
            return "comma"
        evident = evident or self._evident_marks
        if len(evident) != 1:
            row, setting = int(ambiguous.argmax()), self.decimal_setting
            if setting:
                remedy = f'Set {setting} = "point" or "comma".'
            else:
                remedy = "Write it with no thousands mark, or with a fourth decimal."
            self.refuse(ambiguous, column, f"may be {point[row]:g} or {comma[row]:g}. {remedy}")
        return next(iter(evident))


def read_table(
    path: Path,
    needs: Sequence[Sequence[str]] = (),
    decimal: DecimalMark | None = None,
    decimal_setting: str = "",
) -> Table:
    """Read the table in a file. In a workbook, only one visible sheet may hold such a table.

    `needs` lists the required columns, each by its possible names. The header is then the first row
    that has them all. With no `needs`, it is the last row of text above the data. `decimal` is the
    user's decimal mark, and `decimal_setting` names the setting that gives it.
    """
    return table_in(list(read_sheets(path)), path.name, needs, decimal, decimal_setting)


def table_in(
    sheets: Sequence[Sheet],
    name: str,
    needs: Sequence[Sequence[str]] = (),
    decimal: DecimalMark | None = None,
    decimal_setting: str = "",
    skip_rows: int | None = None,
) -> Table:
    """Do what `read_table` does, for sheets already read from the file called `name`.

    `skip_rows` gives the number of lines above the header, which is otherwise sought.
    """
    sheets = [sheet for sheet in sheets if sheet.header or len(sheet.cells)]
    if not sheets:
        raise ScenarioError(f"{name} is empty. Check that it was saved or downloaded whole.")
    headers = [
        (sheet, header_row(sheet, needs) if skip_rows is None else _row_after(sheet, skip_rows))
        for sheet in sheets
    ]
    found = [(sheet, row) for sheet, row in headers if row is not None]
    if not found and needs:
        # Take the first sheet anyway, so that `need` can list its columns in the error below.
        found = [(sheets[0], header_row(sheets[0], ()) or 0)]
    if not found:
        raise ScenarioError(f"{name} has no header. Add a first row that names the columns.")
    if len(found) > 1 and not needs:  # ignore sheets that are much shorter, such as notes
        most = max(len(sheet.cells) for sheet, _ in found)
        found = [(sheet, row) for sheet, row in found if len(sheet.cells) > most / 4]
    if len(found) > 1:
        titles = [sheet.source.rpartition(", sheet ")[2] for sheet, _ in found]
        raise ScenarioError(
            f"{name} has a table on each of the sheets {listed(titles)}. Hide or delete all but "
            "one."
        )
    table = replace(
        _under_header(*found[0], has_legend=not needs),
        decimal=decimal,
        decimal_setting=decimal_setting,
    )
    for names in needs:
        table.need(*names)
    return table


def _row_after(sheet: Sheet, lines: int) -> int | None:
    """Return the position of the first row after so many lines, or None if there is none."""
    position = 0 if sheet.header else int(np.searchsorted(sheet.cells.index, lines, side="right"))
    return position if position < len(sheet.cells) else None


def _legend_length(cells: pd.DataFrame) -> int:
    """Return how many closing rows are a total, a trailer or a legend.

    They have no number or date in any column where the first rows have one.
    """
    sample = cells.iloc[:20].to_numpy(object)
    numeric = np.flatnonzero(np.vectorize(starts_like_data, otypes=[bool])(sample)[:3].any(axis=0))
    shapes = {_shape_of(cell) for cell in sample[:3, numeric].ravel() if starts_like_data(cell)}
    for count, row in enumerate(cells.iloc[: -_MOST_LEGEND_ROWS - 1 : -1].to_numpy(object)):
        has_data = not numeric.size or any(
            _shape_of(cell) in shapes or re.fullmatch(r"[-+]?[\d.,]+|\d+[-/.:]\d.*", cell)
            for cell in row[numeric]
        )
        if has_data and not re.fullmatch(_FOOTER, next(filter(None, row)), re.I):
            return count
    return 0


def _shape_of(cell: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", cell))


def _under_header(sheet: Sheet, row: int, has_legend: bool) -> Table:
    """Return the table under the header at position `row` of a sheet.

    Repeated headers, comments and closing totals are dropped. Rows of types under the header are
    dropped too, and a row of units is merged into the columns' names. If the row is itself data,
    the columns are numbered. With `has_legend`, closing rows that are not data are the legend.
    """
    cells, header, titles, legend, lines_above = sheet.cells, sheet.header, [], [], 0
    if not header:
        rows, lines_above = head(sheet, row), int(cells.index[row]) - 1
        titles, header = rows[:row], rows[row]
        if all(starts_like_data(cell) for cell in header[:2]) and not intervals_across(header):
            header, row = tuple(f"column {i + 1}" for i in range(len(header))), row - 1
        cells = cells.iloc[row + 1 :]
        first = cells.iloc[:, 0]
        repeats_header = np.array(first == header[0], dtype=bool)
        repeats_header[repeats_header] = (
            (cells[repeats_header] == list(header)).all(axis=1).to_numpy(bool)
        )
        # If the table comes in blocks, also drop the caption above each repeated header.
        if repeats_header.any() and len(header) > 1:
            repeats_header |= np.r_[repeats_header[1:], False] & (cells.iloc[:, 1:] == "").all(
                axis=1
            ).to_numpy(bool)
        describing = list(takewhile(describes_columns, rows[row + 1 : row + 4]))
        for description in describing:
            pairs = zip(header, description, strict=True)
            header = tuple(f"{name} ({unit})" if is_unit(unit) else name for name, unit in pairs)
        left_out = repeats_header | matches(first, "#( .*|[^0-9n].*|)")
        cells = cells[~left_out & (np.arange(len(cells)) >= len(describing))]
        if has_legend and len(cells) and (count := _legend_length(cells)):
            cells, legend = (
                cells.iloc[:-count],
                list(map(tuple, cells.iloc[-count:].to_numpy(object))),
            )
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
    return Table(
        sheet.source,
        cells,
        tuple(titles),
        sheet.delimiter,
        repeated=repeated,
        legend=tuple(legend),
        lines_above=lines_above,
    )
