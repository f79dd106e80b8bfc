"""The study's settings for reading an input file, for whatever the file leaves unsaid."""

from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

from scenarios.arrays import Names
from scenarios.readers.dates import DateOrder
from scenarios.readers.layout import with_settings_applied
from scenarios.readers.numerals import DecimalMark
from scenarios.readers.sheets import Sheet, read_sheets
from scenarios.readers.statements import Marks
from scenarios.readers.tabular import Table, table_in

__all__ = ["DateOrder", "Hints", "Marks"]


@dataclass(frozen=True)
class Hints:
    """The settings from [inputs] that apply to one file. None means that the user set nothing."""

    key: str  # the file's key in [inputs], for messages
    study_zone: tzinfo
    zone: tzinfo | None = None  # the zone of timestamps that do not state one
    marks: Marks | None = None  # which point of its interval a timestamp marks
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    skip_rows: int | None = None  # the number of lines above the header
    time_columns: Names = ()
    date_format: str | None = None  # as for `strftime`
    where: str | None = None  # the rows to read, as `column = value`
    id_column: str | None = None  # the column that names each row's meter or pricing node
    missing_values: Names = ()  # the cells that mark a gap

    def table(self, path: Path, sheets: list[Sheet] | None = None) -> Table:
        """Return the table in a file. Pass `sheets` if the file has already been read."""
        sheets = list(read_sheets(path)) if sheets is None else sheets
        table = table_in(sheets, path.name, (), self.decimal, "inputs.decimal", self.skip_rows)
        return with_settings_applied(table.with_rows(), self)
