"""Read the rows of an Excel workbook's sheets as text."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from scenarios.errors import ScenarioError
from scenarios.readers.delimited import NumberedRow
from scenarios.readers.xml_limits import check_xml

_LAST_ROW = 1_048_576  # of an Excel sheet
# Excel stores a cell or row that is empty but formatted. It can be left out if the next one states
# its own position.
_EMPTY_CELLS = re.compile(rb'(?:<c r="[^<>]*(?:/>|></c>)){1,1000}(?=<c r=|</row>)')
_EMPTY_ROWS = re.compile(rb'(?:<row r="[^<>]*(?:/>|></row>)){1,1000}(?=<row r=|</sheetData>)')
# A value takes a row, a cell and a formula at most, and formatted text a few elements more.
_ELEMENTS_PER_VALUE = 10


class _CheckedArchive(zipfile.ZipFile):
    """A workbook's archive, whose parts lose their empty cells and are checked as they are opened.

    Openpyxl would take several microseconds over each empty cell, and pad each row out to it.
    """

    def __init__(self, path: Path, content: bytes) -> None:
        super().__init__(io.BytesIO(content))
        self._file_name = path.name
        self._parts: dict[str, bytes] = {}

    def open(self, name: Any, *_: Any, **__: Any) -> io.BytesIO:
        if name not in self._parts:
            with super().open(name) as part:
                xml = part.read(self.getinfo(name).file_size)
            xml = _EMPTY_ROWS.sub(b"", _EMPTY_CELLS.sub(b"", xml))
            check_xml(self._file_name, xml, ("v", "t"), _ELEMENTS_PER_VALUE)
            self._parts[name] = xml
        return io.BytesIO(self._parts[name])


def visible_sheets(path: Path, content: bytes) -> Iterator[tuple[str, Iterator[NumberedRow]]]:
    """Yield the name for messages, and the rows, of each visible sheet of a workbook."""
    from openpyxl.reader.excel import ExcelReader

    # Openpyxl warns about styles, which are unused.
    with _naming_damage(path), warnings.catch_warnings(action="ignore"):
        reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        reader.archive = _CheckedArchive(path, content)
        reader.read()
    pages = [page for page in reader.wb.worksheets if page.sheet_state == "visible"]
    for page in pages:
        source = path.name + (f", sheet {page.title}" if len(pages) > 1 else "")
        yield source, _rows(path, source, page)


def _rows(path: Path, source: str, page: Any) -> Iterator[NumberedRow]:
    with _naming_damage(path):
        page.reset_dimensions()  # some writers declare a wrong size
        for number, row in enumerate(page.iter_rows(values_only=True), 1):
            if number > _LAST_ROW:
                raise ScenarioError(
                    f"{source} has a row past row {_LAST_ROW:,}, the limit for a sheet. Save only "
                    "its data, as CSV."
                )
            yield number, ["" if cell is None else _as_text(cell) for cell in row]


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except ScenarioError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        if isinstance(error.__cause__, ScenarioError):
            raise error.__cause__ from None
        raise ScenarioError(
            f"{path.name} cannot be opened as a workbook ({error.__cause__ or error}). Save it as "
            ".xlsx or as CSV."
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
    return str(cell)
