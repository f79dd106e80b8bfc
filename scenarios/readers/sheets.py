"""Split a CSV, Excel or Parquet file into grids of cells, without interpreting the cells."""

import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from scenarios.errors import ScenarioError
from scenarios.readers.text import decode, read_bytes

# These limits turn a huge or malformed file into an error before it exhausts the memory.
MAX_CELLS = 100_000_000
MAX_COLUMNS = 50_000
TEXT = pd.StringDtype("pyarrow")
# Rows are converted to Arrow in blocks of this many cells, because Python strings take far more
# memory.
_CELLS_AT_ONCE = 500_000
_NumberedRow = tuple[int, Sequence[str]]


@dataclass(frozen=True)
class Sheet:
    """A grid of cells that is indexed by line number and has no empty rows.

    The cells are trimmed text, except that the numeric columns of a Parquet file stay numeric.
    """

    cells: pd.DataFrame
    source: str  # the file's name, and the sheet's where a workbook has several
    delimiter: str | None  # None where the file stores numbers as numbers
    header: tuple[str, ...] = ()  # set only for Parquet, which stores column names separately


def read_sheets(path: Path) -> Iterator[Sheet]:
    """Yield the sheets of a file. The format is recognised by its content, not its name."""
    return sheets_in(path, read_bytes(path))


def sheets_in(path: Path, content: bytes) -> Iterator[Sheet]:
    """Yield the sheets in `content`, which has already been read from `path`."""
    if content.startswith(b"PAR1"):
        yield _parquet(path, content)
    elif content.startswith(b"PK\x03\x04"):
        yield from _workbook(path, content)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ScenarioError(
            f"{path.name} is an Excel 97-2003 or password-protected workbook. Save it as a plain "
            ".xlsx or as CSV."
        )
    else:
        yield _delimited(path, decode(content))


def _delimited(path: Path, text: str) -> Sheet:
    """Split delimited text into cells, obeying Excel's `sep=;` first line if there is one."""
    start = text[:2000].lstrip()
    if "\0" in start or start.startswith(("%PDF", "<?xml", "<!", "<html", "{")):
        raise ScenarioError(
            f"{path.name} is not a table: it begins {start[:20]!r}. Give CSV, Excel or Parquet."
        )
    hint = re.match(r'"?sep=(.)"?[ \t,;]*(?=\n)', text, re.IGNORECASE)
    text = text[hint.end() :] if hint else text
    try:
        delimiter = hint[1] if hint else _delimiter(text)
        return Sheet(_grid(path, _rows(path, text, delimiter)), path.name, delimiter)
    except csv.Error as error:
        raise ScenarioError(
            f"{path.name} cannot be split into cells ({error}). Look for a quote that is not "
            "closed."
        ) from None


def _rows(path: Path, text: str, delimiter: str) -> Iterator[_NumberedRow]:
    """Yield each row's cells with the number of the line on which the row starts."""
    lines = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    for row in reader:
        # An unclosed quote makes the following rows part of one cell, and they would be lost
        # silently.
        if reader.line_num > line and any(
            "\n" in cell and cell.count(delimiter) >= max(len(row) - 1, 1) for cell in row
        ):
            raise ScenarioError(f"{path.name}, line {line}: a quote is not closed. Remove it.")
        yield line, row
        line = reader.line_num + 1


def _delimiter(text: str) -> str:
    """Return the delimiter that splits the most lines into the same number of cells.

    If several do nearly as well, the comma is the last choice, because it may be a decimal mark.
    """
    head = text[:2_000_000].split("\n", 300)[:300]
    lines = [line for line in head if line.strip() and not line.startswith("#")][-60:]
    consistent_lines = {}
    for delimiter in "\t;|,":
        trimmed = (re.sub(r"([,;])\t+", r"\1", line).strip() for line in lines)
        widths = Counter(len(next(csv.reader([line], delimiter=delimiter))) for line in trimmed)
        consistent_lines[delimiter] = max(
            (n for width, n in widths.items() if width > 1), default=0
        )
    with_commas = [line.strip() for line in lines if "," in line]
    only_decimal_commas = with_commas and all(
        re.fullmatch(r"-?\d+,\d+", line) for line in with_commas
    )
    if only_decimal_commas and "," not in head[0] and not any(consistent_lines[d] for d in "\t;|"):
        return ";"  # the file is one column of numbers with decimal commas, which must not be split
    best = max(consistent_lines.values())
    return next((d for d, n in consistent_lines.items() if n > 0.6 * best), ",")


def _grid(path: Path, rows: Iterable[_NumberedRow]) -> pd.DataFrame:
    """Collect the rows that are not empty into a frame of text, indexed by line number."""
    blocks: list[pd.DataFrame] = []
    count, width = 0, 1
    filled = (row for row in rows if any(cell.strip() for cell in row[1]))
    # The first block is short, so that the width is known before much is held as Python strings.
    while block := list(islice(filled, max(_CELLS_AT_ONCE // width, 1) if blocks else 50)):
        lines, cells = zip(*block, strict=True)
        count, width = count + len(lines), max(width, *map(len, cells))
        _check_cells(path, count, width)
        columns = (pa.array(column, pa.string()) for column in zip_longest(*cells, fillvalue=""))
        blocks.append(pd.DataFrame(dict(enumerate(map(_tidy, columns))), index=list(lines)))
    return pd.concat(blocks).astype(TEXT).fillna("") if blocks else pd.DataFrame()


def _tidy(column: Any) -> Any:
    """Trim each cell, and normalise Unicode variants of accents, digits and spaces."""
    if not pc.all(pc.string_is_ascii(column), min_count=0).as_py():
        column = pa.array([unicodedata.normalize("NFKC", cell) for cell in column.to_pylist()])
    return pd.array(pc.utf8_trim_whitespace(column), dtype=TEXT)


def _workbook(path: Path, content: bytes) -> Iterator[Sheet]:
    """Yield each visible sheet of an Excel workbook."""
    import openpyxl

    try:
        # Openpyxl warns about styles, which are unused.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        pages = [page for page in book.worksheets if page.sheet_state == "visible"]
        for page in pages:
            page.reset_dimensions()  # some writers declare a wrong size
            rows = ([_as_text(cell) for cell in row] for row in page.iter_rows(values_only=True))
            source = path.name + (f", sheet {page.title}" if len(pages) > 1 else "")
            yield Sheet(_grid(path, enumerate(rows, 1)), source, None)
    except ScenarioError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise ScenarioError(
            f"{path.name} cannot be opened as a workbook ({error}). Save it as .xlsx or as CSV."
        ) from None


def _as_text(cell: Any) -> str:
    """Return a workbook's cell as the text that a CSV file would hold."""
    # A spreadsheet keeps time as a fraction of a day, so 01:00 may come as 00:59:59.999.
    if isinstance(cell, datetime):
        return (cell + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(cell, time):
        cell = datetime.combine(datetime.min, cell) - datetime.min
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))  # bus 83, not 83.0
    return "" if cell is None else str(cell)


def _parquet(path: Path, content: bytes) -> Sheet:
    """Read a Parquet file as a sheet, leaving out nested and binary columns."""
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        _check_cells(path, file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise ScenarioError(
            f"{path.name} is a damaged Parquet file ({error}). Download or save it again."
        ) from None
    columns = {}
    for position, column in enumerate(table.columns):
        if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
            columns[position] = column.to_pandas()
        elif not pa.types.is_nested(column.type) and not pa.types.is_binary(column.type):
            columns[position] = pd.Series(_tidy(column.cast(pa.string()).fill_null("")))
    cells = pd.DataFrame(columns)
    names = (re.sub(r"__index_level_\d+__", "", table.column_names[i]) for i in columns)
    return Sheet(cells.set_axis(cells.index + 1), path.name, None, tuple(names))


def _check_cells(path: Path, rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS or columns > MAX_COLUMNS:
        raise ScenarioError(
            f"{path.name} is past the limit for a table: {MAX_CELLS:,} cells in at most "
            f"{MAX_COLUMNS:,} columns. Keep only the period and the columns that the study needs."
        )
