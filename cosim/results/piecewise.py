"""Tables of a long run, which are made from its readings a piece at a time.

A year's voltages as one table take ten times the memory of the readings themselves. Saving and
drawing go through the pieces. A table is put together only when a user asks for it by name.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow.parquet import ParquetWriter

from cosim.results.frames import with_case
from dss_models.spooling import release

_ROWS_A_PIECE = 200_000


@dataclass(frozen=True)
class Piece:
    times: pd.DatetimeIndex
    build: Callable[[], pd.DataFrame]
    case: str | None = None


Table = pd.DataFrame | list[Piece]


def in_pieces(
    times: pd.DatetimeIndex, width: int, build: Callable[[slice], pd.DataFrame], *arrays: Any
) -> Table:
    """A table of `width` rows a step, whole if it is small. `build` reads it from `arrays`."""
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
    """As `with_case`, for tables of which some may be in pieces."""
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
        return dict, (dict(self),)


def as_tables(tables: Mapping[str, Table]) -> Mapping[str, pd.DataFrame]:
    """A plain dictionary, unless a table is in pieces."""
    found = PiecewiseTables(tables)
    return found if any(isinstance(table, list) for table in tables.values()) else dict(found)


def parts_of(tables: Mapping[str, pd.DataFrame]) -> Mapping[str, Table]:
    return tables.parts if isinstance(tables, PiecewiseTables) else tables


def frames_of(
    tables: Mapping[str, pd.DataFrame],
    name: str,
    case: str | None = None,
    times: pd.DatetimeIndex | None = None,
) -> Iterator[pd.DataFrame]:
    """A table's rows, of one case and from the first to the last of `times` if those are given.

    There is at least one frame, and no step of a case is split between two.
    """
    table = parts_of(tables)[name]
    frames: Any = [table]
    if isinstance(table, list):
        own = [piece for piece in table if case in (None, piece.case)]
        if times is not None:
            own = [p for p in own if p.times[0] <= times[-1] and times[0] <= p.times[-1]]
        frames = map(_frame, own or table[:1])
    for frame in frames:
        if case is not None:
            frame = frame[frame["case"] == case]
        yield frame if times is None else frame[frame["time"].between(times[0], times[-1])]


def write_parquet(tables: Mapping[str, pd.DataFrame], name: str, path: Path) -> None:
    if isinstance(table := parts_of(tables)[name], pd.DataFrame):
        table.to_parquet(path, index=False)
        return
    # Each case has the columns of its own kinds of device, so the first of each is looked at.
    firsts = {piece.case: piece for piece in reversed(table)}
    columns = pd.concat([_frame(piece).head(1) for piece in reversed(firsts.values())])
    schema = pa.Schema.from_pandas(columns, preserve_index=False)
    with ParquetWriter(path, schema) as writer:
        for frame in map(_frame, table):
            whole = frame.reindex(columns=columns.columns)
            writer.write_table(pa.Table.from_pandas(whole, schema, preserve_index=False))


def _frame(piece: Piece) -> pd.DataFrame:
    return with_case({piece.case: piece.build()}) if piece.case else piece.build()
