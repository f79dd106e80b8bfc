"""A small file that unpacks to a great deal of nothing is read or refused within seconds."""

import gzip
import time
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from scenarios.errors import ScenarioError
from scenarios.readers import sheets
from scenarios.readers.sheets import read_sheets
from tests.files import save

SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture(autouse=True)
def within_seconds():
    start = time.process_time()
    yield
    assert time.process_time() - start < 20


def cells_of(path):
    return next(read_sheets(Path(path))).cells


def packed(content):
    Path("packed").write_bytes(gzip.compress(content, 1))
    return "packed"


def workbook(rows, prologue="", part=SHEET):
    """A sheet of two rows with this XML after them, and a prologue at the start of one part."""
    plain = zipfile.ZipFile(save([["id", "kw"], [1, 2]], "xlsx"))
    with plain, zipfile.ZipFile("book", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        for name in plain.namelist():
            xml = plain.read(name).decode().replace("</sheetData>", rows + "</sheetData>")
            book.writestr(name, prologue + xml if name == part else xml)
    return "book"


@pytest.mark.parametrize("empty", [b"\n", b",,,\r\n", b" \n"])
def test_empty_lines_are_skipped_and_still_numbered(empty):
    cells = cells_of(packed(empty * 5_000_000 + b"id,kw\n" + empty * 5_000_000 + b"1,2\n"))
    assert cells[1].to_dict() == {5_000_001: "kw", 10_000_002: "2"}


@pytest.mark.parametrize(
    ("piece", "count", "message"),
    [
        (b"\n", 101_000_000, "100,000,000 cells"),
        (b",", 20_000_000, "line 4 is past the limit of 50,000 columns"),
        (b"," * 40_000 + b"\n3", 2_600, "100,000,000 cells"),
    ],
    ids=["line ends", "one long line", "many long lines"],
)
def test_empty_cells_count_towards_the_limits(piece, count, message):
    with pytest.raises(ScenarioError, match=message):
        cells_of(packed(b"id,kw\n1,2\n1,2\n3" + piece * count))


def test_rows_of_empty_quotes_are_counted(monkeypatch):
    monkeypatch.setattr(sheets, "MAX_EMPTY_ROWS", 1000)
    with pytest.raises(ScenarioError, match="1,000 empty rows"):
        cells_of(packed(b"id,kw\n" + b'"",""\n' * 1001))


def test_empty_columns_at_the_right_are_left_out():
    assert cells_of(packed((b"1,2" + b"," * 16_000 + b"\n") * 500)).shape == (500, 2)


def test_formatted_cells_of_a_workbook_are_skipped():
    rows = "".join(f'<row r="{n}"><c r="XFD{n}" s="0"/></row>' for n in range(3, 300_000))
    last = '<row r="300000"><c r="A300000"/><c><v>7</v></c></row>'
    assert cells_of(workbook(rows + last))[1].to_dict() == {1: "kw", 2: "2", 300_000: "7"}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ('<row r="2000000000"><c><v>1</v></c></row>', "past row 1,048,576"),
        ("<row>" + "<c/>" * 2_000_000 + "</row>", "500,000 empty cells"),
        ("<a>" * 600_000 + "</a>" * 600_000, "500,000 empty cells"),
    ],
    ids=["row number", "cells with no address", "nesting"],
)
def test_a_workbook_of_nothing_is_refused(rows, message):
    with pytest.raises(ScenarioError, match=message):
        cells_of(workbook(rows))


@pytest.mark.parametrize("part", [SHEET, "xl/workbook.xml", "xl/styles.xml"])
def test_entities_are_not_expanded(part):
    with pytest.raises(ScenarioError, match=r"^book defines XML entities"):
        cells_of(workbook("", '<!DOCTYPE x [<!ENTITY a "aaaa">]>', part))


def test_empty_rows_of_a_parquet_file_are_skipped_or_counted():
    pq.write_table(pa.table({"id": ["a", "", None, "b"], "kw": [1, np.nan, None, None]}), "few")
    assert cells_of("few")[0].to_dict() == {1: "a", 4: "b"}
    nothing = pa.nulls(3_000_000, pa.float32())
    pq.write_table(pa.table({"id": nothing, "kw": nothing}), "many")
    with pytest.raises(ScenarioError, match="empty rows"):
        cells_of("many")


def test_repeated_text_in_a_parquet_file_counts_at_its_full_size():
    notes = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["x" * 100_000])
    pq.write_table(pa.table({"note": notes}), "notes", store_schema=False)
    with pytest.raises(ScenarioError, match="more than 500 MB"):
        cells_of("notes")
