"""What a study says about a file, for where the file does not say it itself."""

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
    key: str  # the file's key in [inputs], for messages
    study_zone: tzinfo
    zone: tzinfo | None = None  # of stamps that carry none
    marks: Marks | None = None  # where in its interval a stamp lies
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None

    def table(self, path: Path, sheets: list[Sheet] | None = None) -> Table:
        sheets = list(read_sheets(path)) if sheets is None else sheets
        return table_in(sheets, path.name, (), self.decimal, "inputs.decimal").with_rows()
