"""Split a CSV, Excel or Parquet file into grids of cells, without interpreting the cells."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from scenarios.errors import ScenarioError
from scenarios.readers.delimited import SPACES, NumberedRow, delimiter_of, split_rows
from scenarios.readers.text import check_size, decode, read_bytes
from scenarios.readers.workbook import visible_sheets

# These limits turn a huge or malformed file into an error before it exhausts the memory or the
# user's patience. Empty cells count towards them.
MAX_CELLS = 100_000_000
MAX_COLUMNS = 50_000
# The limit on empty rows that have to be read one by one. It allows two whole sheets of Excel.
MAX_EMPTY_ROWS = 2_100_000
TEXT = pd.StringDtype("pyarrow")
# Rows are converted to Arrow in blocks of this many cells, because Python strings take far more
# memory.
_CELLS_AT_ONCE = 500_000


@dataclass(frozen=True)
class Sheet:
    """A grid of cells that is indexed by line number and has no empty rows.

    The cells are trimmed text, except that the numeric columns of a Parquet file stay numeric.
    """

    cells: pd.DataFrame
    source: str  # the file's name, and the sheet's where a workbook has several
    delimiter: str | None  # a space for runs of spaces; None where numbers are stored as numbers
    header: tuple[str, ...] = ()  # set only for Parquet, which stores column names separately


def read_sheets(path: Path) -> Iterator[Sheet]:
    """Yield the sheets of a file. The format is recognised by its content, not its name."""
    return sheets_in(path, read_bytes(path))


def sheets_in(path: Path, content: bytes) -> Iterator[Sheet]:
    """Yield the sheets in `content`, which has already been read from `path`."""
    if content.startswith(b"PAR1"):
        yield _parquet(path, content)
    elif content.startswith(b"PK\x03\x04"):
        size = _Size(path)  # the limits apply to all the sheets together
        for source, rows in visible_sheets(path, content):
            yield Sheet(_grid(rows, size), source, None)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ScenarioError(
            f"{path.name} is an Excel 97-2003 or password-protected workbook. Save it as a plain "
            ".xlsx or as CSV."
        )
    else:
        yield _delimited(path, decode(content))


@dataclass
class _Size:
    """A running count of a file's cells and empty rows, which enforces the limits."""

    path: Path
    cells: int = 0
    empty_rows: int = 0

    def add(self, cells: int, columns: int = 0, empty_rows: int = 0) -> None:
        self.cells += cells
        self.empty_rows += empty_rows
        if self.cells > MAX_CELLS or columns > MAX_COLUMNS:
            raise ScenarioError(
                f"{self.path.name} is past the limit for a table: {MAX_CELLS:,} cells in at most "
                f"{MAX_COLUMNS:,} columns, empty ones included. Keep only the period and the "
                "columns that the study needs."
            )
        if self.empty_rows > MAX_EMPTY_ROWS:
            raise ScenarioError(
                f"{self.path.name} is past the limit of {MAX_EMPTY_ROWS:,} empty rows. Delete them."
            )


def _delimited(path: Path, text: str) -> Sheet:
    """Split delimited text into cells, obeying Excel's `sep=;` first line if there is one."""
    start = text[:2000].lstrip()
    if "\0" in start or start.startswith(("%PDF", "<?xml", "<!", "<html", "{")):
        raise ScenarioError(
            f"{path.name} is not a table: it begins {start[:20]!r}. Give CSV, Excel or Parquet."
        )
    line_ends = text.count("\n")
    _Size(path).add(line_ends)
    hint = re.match(r'"?sep=(\S|\t)"?[ \t,;]*(?=\n)', text, re.IGNORECASE)
    text = text[hint.end() :] if hint else text
    delimiter = hint[1] if hint else delimiter_of(text)
    # Every cell ends at a delimiter or with its line, so a file that is too large is refused
    # before it is split.
    _Size(path).add(line_ends + (0 if delimiter == SPACES else text.count(delimiter)))
    rows = split_rows(path, text, delimiter, MAX_COLUMNS)
    return Sheet(_grid(rows, _Size(path)), path.name, delimiter)


def _grid(rows: Iterable[NumberedRow], size: _Size) -> pd.DataFrame:
    """Collect the rows that are not empty into a frame of text, indexed by line number.

    Empty columns after the last filled one are left out.
    """
    lines, blocks = [], []
    for block in _blocks(rows, size):
        numbers, cells = zip(*block, strict=True)
        columns = enumerate(zip_longest(*cells, fillvalue=""))
        filled = {i: _tidy(pa.array(column, pa.string())) for i, column in columns if any(column)}
        lines.append(np.array(numbers))
        blocks.append((len(numbers), filled))
    if not blocks:
        return pd.DataFrame()
    index, used = np.concatenate(lines), {i for _, filled in blocks for i in filled}
    empty = pa.repeat(pa.scalar("", pa.large_string()), len(index))

    def column(i: int) -> Any:
        parts = [filled.get(i) or empty[:n] for n, filled in blocks] if i in used else [empty]
        return pd.arrays.ArrowStringArray(pa.chunked_array(parts))

    return pd.DataFrame({i: column(i) for i in range(max(used) + 1)}, index=index, copy=False)


def _blocks(rows: Iterable[NumberedRow], size: _Size) -> Iterator[list[NumberedRow]]:
    """Yield the rows that are not empty in blocks, and count every row towards the limits."""
    block: list[NumberedRow] = []
    count, width = 0, 0
    for row in rows:
        cells = row[1]
        if not "".join(cells).strip():
            size.add(len(cells), empty_rows=1)
            continue
        if len(cells) > width:  # all the rows so far are padded to the new width
            size.add(count * (len(cells) - width), len(cells))
            width = len(cells)
        size.add(width)
        count += 1
        block.append(row)
        if len(block) * width >= _CELLS_AT_ONCE:
            yield block
            block = []
    if block:
        yield block


def _tidy(column: Any) -> Any:
    """Trim each cell, and normalise Unicode variants of accents, digits and spaces."""
    if not pc.all(pc.string_is_ascii(column), min_count=0).as_py():
        column = pa.array([unicodedata.normalize("NFKC", cell) for cell in column.to_pylist()])
    return pc.utf8_trim_whitespace(column).cast(pa.large_string())


def _parquet(path: Path, content: bytes) -> Sheet:
    """Read a Parquet file as a sheet, leaving out nested and binary columns."""
    size = _Size(path)
    try:
        table = _flat_columns(path, content, size)
        rows = np.arange(1, 1)
        if table.num_columns:
            empty = reduce(pc.and_, map(_is_empty, table.columns))
            size.add(0, empty_rows=pc.sum(empty, min_count=0).as_py())
            # In a single column, which has no times, an empty row holds the place of a reading.
            kept = ~empty.to_numpy() | (table.num_columns == 1)
            table, rows = table if kept.all() else table.filter(kept), np.flatnonzero(kept) + 1
        columns = {
            position: column.to_pandas()
            if pa.types.is_floating(column.type) or pa.types.is_integer(column.type)
            else pd.Series(pd.array(_tidy(column.cast(pa.string()).fill_null("")), dtype=TEXT))
            for position, column in enumerate(table.columns)
        }
    except (pa.ArrowException, OSError) as error:
        raise ScenarioError(
            f"{path.name} is a damaged Parquet file ({error}). Download or save it again."
        ) from None
    names = (re.sub(r"__index_level_\d+__", "", name) for name in table.column_names)
    return Sheet(pd.DataFrame(columns).set_axis(rows), path.name, None, tuple(names))


def _flat_columns(path: Path, content: bytes, size: _Size) -> Any:
    """Return the Arrow table of a Parquet file's plain columns, if it is within the limits."""
    file = pq.ParquetFile(pa.BufferReader(content))
    facts = file.metadata
    size.add(facts.num_rows * facts.num_columns, facts.num_columns)
    check_size(path, sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups)))
    left_out = (pa.types.is_nested, pa.types.is_binary, pa.types.is_large_binary)
    names = [f.name for f in file.schema_arrow if not any(test(f.type) for test in left_out)]
    # Parquet stores repeated text once. It is read so, and measured before it is written out.
    table = pq.ParquetFile(pa.BufferReader(content), read_dictionary=names).read(names)
    text_bytes = (
        pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices), min_count=0).as_py()
        for column in table.columns
        for chunk in column.chunks
        if _is_coded_text(chunk)
    )
    check_size(path, sum(text_bytes))
    return table


def _is_coded_text(column: Any) -> bool:
    texts = (pa.string(), pa.large_string())
    return bool(pa.types.is_dictionary(column.type) and column.type.value_type in texts)


def _is_empty(column: Any) -> Any:
    """Return which cells of a Parquet column are null, NaN or empty text."""
    if _is_coded_text(column):
        parts = [pc.equal(chunk.dictionary, "").take(chunk.indices) for chunk in column.chunks]
        return pa.chunked_array(parts, pa.bool_()).fill_null(True)
    return pc.is_null(column, nan_is_null=True)
