"""Build the tables of a long run from its readings, a piece at a time.

A year's voltages as one table take ten times the memory of the readings themselves. Saving and
drawing use one piece at a time. A table is put together only when a user asks for it by name.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from cosim.results.frames import with_case
from dss_models.spooling import release

# Larger pieces take more memory, and smaller ones take more time to build and to write.
_ROWS_A_PIECE = 200_000


@dataclass(frozen=True)
class Piece:
    """The rows of a table for some consecutive steps. `build` makes them when they are needed."""

    times: pd.DatetimeIndex
    build: Callable[[], pd.DataFrame]
    case: str | None = None


Table = pd.DataFrame | list[Piece]


def in_pieces(
    times: pd.DatetimeIndex, width: int, build: Callable[[slice], pd.DataFrame], *arrays: Any
) -> Table:
    """Return a table that has `width` rows for each step: whole if it is small, or else in pieces.

    `build` makes the rows for a slice of the steps. `arrays` are the readings that it uses, whose
    memory is released after each piece.
    """
    steps = max(_ROWS_A_PIECE // max(width, 1), 1)
    if len(times) <= steps:
        return build(slice(None))

    def built(rows: slice) -> pd.DataFrame:
        table = build(rows).copy()
        release(*arrays)
        return table

    parts = (slice(first, first + steps) for first in range(0, len(times), steps))
    return [Piece(times[rows], partial(built, rows)) for rows in parts]


def cases_joined(by_case: Mapping[str, Table]) -> Table:
    """Join one table for each case, as `with_case` does, when some of them may be in pieces."""
    whole = {case: table for case, table in by_case.items() if isinstance(table, pd.DataFrame)}
    if len(whole) == len(by_case):
        return with_case(whole)
    pieces = []
    for case, table in by_case.items():
        if isinstance(table, list):
            pieces += [replace(piece, case=case) for piece in table]
        elif len(table):
            pieces.append(Piece(pd.DatetimeIndex(table["time"]).unique(), table.copy, case))
    return pieces


class PiecewiseTables(Mapping[str, pd.DataFrame]):
    """Tables by name. One that is in pieces is put together when it is first looked up."""

    def __init__(self, tables: Mapping[str, Table]) -> None:
        self.parts = dict(tables)

    def __getitem__(self, name: str) -> pd.DataFrame:
        if isinstance(table := self.parts[name], list):
            table = self.parts[name] = pd.concat(map(_frame, table), ignore_index=True)
        return table

    def __contains__(self, name: object) -> bool:
        return name in self.parts

    def __iter__(self) -> Iterator[str]:
        return iter(self.parts)

    def __len__(self) -> int:
        return len(self.parts)

    def __reduce__(self) -> Any:
        """Pickle as a dictionary of whole tables, since the pieces hold local functions."""
        return dict, (dict(self),)


def as_tables(tables: Mapping[str, Table]) -> Mapping[str, pd.DataFrame]:
    """Return the tables as `Results` holds them: a plain dictionary, unless one is in pieces."""
    found = PiecewiseTables(tables)
    return found if any(isinstance(table, list) for table in tables.values()) else dict(found)


def parts_of(tables: Mapping[str, pd.DataFrame]) -> Mapping[str, Table]:
    """Return the tables as they are held, without putting any pieces together."""
    return tables.parts if isinstance(tables, PiecewiseTables) else tables


def frames_of(
    tables: Mapping[str, pd.DataFrame],
    name: str,
    case: str | None = None,
    times: pd.DatetimeIndex | None = None,
) -> Iterator[pd.DataFrame]:
    """Yield a table's rows as one or more frames. No step of a case is split between two frames.

    With `case`, only that case's rows are kept. With `times`, only the rows from the first to the
    last of those times are kept.
    """
    table = parts_of(tables)[name]
    frames: Any = [table]
    if isinstance(table, list):
        wanted = [piece for piece in table if case in (None, piece.case)]
        if times is not None:
            wanted = [p for p in wanted if p.times[0] <= times[-1] and times[0] <= p.times[-1]]
        frames = map(_frame, wanted or table[:1])
    for frame in frames:
        if case is not None:
            frame = frame[frame["case"] == case]
        yield frame if times is None else frame[frame["time"].between(times[0], times[-1])]


def write_parquet(tables: Mapping[str, pd.DataFrame], name: str, path: Path) -> None:
    """Write one of the tables to a Parquet file, a piece at a time if it is in pieces."""
    # The file is opened here, because Arrow opens only paths that are valid Unicode.
    with path.open("wb") as file:
        if isinstance(table := parts_of(tables)[name], pd.DataFrame):
            pq.write_table(pa.Table.from_pandas(table, preserve_index=False), file)
        else:
            _write_pieces(table, file)


def _write_pieces(table: list[Piece], file: BinaryIO) -> None:
    # The columns depend on a case's kinds of device, so the schema needs a piece of every case.
    firsts = {piece.case: piece for piece in reversed(table)}
    columns = pd.concat([_frame(piece).head(1) for piece in reversed(firsts.values())])
    schema = pa.Schema.from_pandas(columns, preserve_index=False)
    with pq.ParquetWriter(file, schema) as writer:
        for frame in map(_frame, table):
            whole = frame.reindex(columns=columns.columns)
            writer.write_table(pa.Table.from_pandas(whole, schema, preserve_index=False))


def _frame(piece: Piece) -> pd.DataFrame:
    return with_case({piece.case: piece.build()}) if piece.case else piece.build()
