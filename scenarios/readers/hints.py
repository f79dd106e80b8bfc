"""The study's settings for reading an input file, for whatever the file leaves unsaid."""

from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path
from typing import Literal, TypeAlias

from scenarios.readers.numerals import DecimalMark
from scenarios.readers.sheets import Sheet, read_sheets
from scenarios.readers.tabular import Table, table_in

DateOrder: TypeAlias = Literal["month-first", "day-first", "year-first"]
Marks: TypeAlias = Literal["start", "middle", "end"]


@dataclass(frozen=True)
class Hints:
    """The settings from [inputs] that apply to one file. None means that the user set nothing."""

    key: str  # the file's key in [inputs], for messages
    study_zone: tzinfo
    zone: tzinfo | None = None  # the zone of timestamps that do not state one
    marks: Marks | None = None  # which point of its interval a timestamp marks
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None

    def table(self, path: Path, sheets: list[Sheet] | None = None) -> Table:
        """Return the table in a file. Pass `sheets` if the file has already been read."""
        sheets = list(read_sheets(path)) if sheets is None else sheets
        return table_in(sheets, path.name, (), self.decimal, "inputs.decimal").with_rows()
