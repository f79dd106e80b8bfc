import gzip
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scenarios.errors import ScenarioError
from scenarios.placement import Premises
from scenarios.readers import sheets, text
from scenarios.readers.placement_table import read_placement
from scenarios.readers.tabular import read_table
from tests.files import save, write

PREMISES = Premises(
    name=("s65a", "s65b", "shop", "007"),
    bus=("65", "65", "café", "007"),
    nameplate_kw=np.array([10.0, 30, 5, 0]),
    homes=np.array([3, 9, 1, 0]),
    distance=np.zeros(4),
    homes_per_device=12,
    three_phase=np.ones(4, dtype=bool),
)


@settings(max_examples=60)
@given(
    cents=st.lists(st.integers(-(10**7), 10**7), min_size=1, max_size=6),
    form=st.sampled_from(["csv", "csv", "gzip", "zip", "xlsx", "parquet"]),
    delimiter=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    comma=st.booleans(),
    header=st.sampled_from([["name", "kw"], [" NAME ", "kW "], ["Name", "(kW)"]]),
    titles=st.sampled_from([[], [["Survey, 2021"], []], [["Feeder", "North"], ["", ""]]]),
)
def test_a_table_reads_the_same_however_it_is_saved(cents, form, header, titles, **saving):
    body = [[f"café {n}", value / 100] for n, value in enumerate(cents)]
    rows = [header, *body] if form == "parquet" else [*titles, header, body[0], [], *body[1:]]
    table = read_table(save(rows, form, **saving))
    assert list(table.text(table.need("name"))) == [name for name, _ in body]
    assert list(table.numbers(table.need("kw"))) == [kw for _, kw in body]


@given(
    st.binary(max_size=60), st.sampled_from([b"", b"a,b\n1,", b"PAR1", b"PK\x03\x04", b"\x1f\x8b"])
)
def test_any_bytes_give_a_table_or_a_message(tail, head):
    Path("any").write_bytes(head + tail)
    try:
        table = read_table(Path("any"))
        for column in table.columns:
            table.numbers(column)
    except ScenarioError as error:
        assert str(error).startswith("any")


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *(("1,234.5", 1234.5), ("1.234,5", 1234.5), ("1 234,5", 1234.5), ("1'234.5", 1234.5)),
        *(("$0.13", 0.13), ("(12.50)", -12.5), ("−3", -3), ("+2E3", 2000), ("7 kW", 7)),
    ],
)
def test_numbers_as_people_write_them(cell, value):
    assert read_table(write("id;kw", f"1;{cell}")).numbers("kw", unit="kW") == [value]


def test_a_thousands_mark_is_settled_by_the_file_or_by_the_user():
    assert read_table(write("id,kw", "1,1.234")).numbers("kw") == [1.234]
    assert read_table(write("id;kw", "1;1.234", "2;0,5")).numbers("kw")[0] == 1234
    assert read_table(write("bus;kw", "65.1;1,234")).numbers("kw") == [1.234]
    path = write("id;kw", "1;7", "2;1.234")
    with pytest.raises(ScenarioError, match=r"line 3: kw '1.234' may be 1.234 or 1234"):
        read_table(path).numbers("kw")
    assert read_table(path, decimal="point").numbers("kw")[1] == 1.234


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([], "is empty"),
        (["id,kw", "1,2", "", "2,2.5.1"], "line 4: kw '2.5.1' is not a number"),
        (["id,kw", "1,2", "2,2,5", "3,4"], "line 3 has more cells"),
        (["id,kw", '"1,2', "2,3", "3,4"], "line 2: a quote is not closed"),
        (["id,kw,KW", "1,2,3"], "two columns named kw"),
        (["id,kva", "1,2"], "needs a column named kw. It has id, kva"),
        (["<html><body>Not found"], "is not a table"),
    ],
)
def test_a_fault_is_named_with_its_line(lines, message):
    with pytest.raises(ScenarioError, match=message):
        read_table(write(*lines), needs=[("kw",)]).numbers("kw")


def test_a_faulty_first_reading_is_no_header():
    table = read_table(write("time,kw", "2021-05-15 00:00,#DIV/0!", *["2021-05-15 01:00,1"] * 3))
    with pytest.raises(ScenarioError, match="line 2: kw '#DIV/0!'"):
        table.numbers("kw")


def test_a_small_table_of_facts_above_the_header_is_a_title():
    lines = ["latitude,longitude", "37.7,-122.4", "time,ghi", *["2021-05-15 01:00,1"] * 4]
    assert read_table(write(*lines)).columns == ("time", "ghi")


def test_units_repeated_headers_and_totals_are_no_readings():
    table = read_table(write("sep=;", "id;P", ";kW", "1;2", "id;P", "2;3", "Total;5"))
    assert list(table.numbers(table.need("p kw"))) == [2, 3]


def test_the_sheet_with_the_table_is_found_and_two_are_refused():
    book = openpyxl.Workbook()
    book.active.append(["Notes on the survey"])
    for title in ("North", "South"):
        sheet = book.create_sheet(title)
        sheet.append(["bus", "kw"])
        sheet.append([83.0, 1.5])
        book.save(f"{title}.xlsx")
    assert list(read_table(Path("North.xlsx"), [("kw",)]).text("bus")) == ["83"]
    with pytest.raises(ScenarioError, match="sheets North, South"):
        read_table(Path("South.xlsx"), [("kw",)])


def test_the_size_limit_holds_once_a_file_is_unpacked(monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 2**20)
    content = b"0" * (2**20 + 1)
    Path("plain").write_bytes(content)
    Path("gzip").write_bytes(gzip.compress(content))
    with zipfile.ZipFile(
        save([["kw"], [1]], "xlsx", name="book"), "a", zipfile.ZIP_DEFLATED
    ) as book:
        book.writestr("xl/sharedStrings2.xml", content)
    for name in ("plain", "gzip", "book"):
        with pytest.raises(ScenarioError, match="more than 1 MB"):
            read_table(Path(name))
    monkeypatch.setattr(sheets, "MAX_CELLS", 5)
    for form in ("csv", "xlsx", "parquet"):
        with pytest.raises(ScenarioError, match="5 cells"):
            read_table(save([["a", "b"], [1, 2], [3, 4], [5, 6]], form))


def test_a_placement_table_as_a_planner_types_it():
    rows = [
        ["DER Type", "Bus", "Size (MW)"],
        ["Solar", 65.0, 0.04],
        ["Heat pumps", "CAFÉ.1.2", 0.005],
    ]
    placed = read_placement(save([*rows, ["BESS", 7, 0.002]], "xlsx"), PREMISES)
    assert placed["pv"] == pytest.approx([10, 30, 0, 0])
    assert placed["heat_pump"] == pytest.approx([0, 0, 5, 0])
    assert placed["battery"] == pytest.approx([0, 0, 0, 2])


def test_a_devices_table_counts_each_device_once_at_its_own_site():
    lines = ["case,kind,bus,kw,site", "static,pv,65,8,s65a", "dynamic,pv,65,8,s65a"]
    assert list(read_placement(write(*lines), PREMISES)["pv"]) == [8, 0, 0, 0]
    with pytest.raises(ScenarioError, match="different fleet for each of the cases"):
        read_placement(write(*lines, "dynamic,pv,65,1,s65b"), PREMISES)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("wind,65,1", "should be one of pv"),
        ("pv,cafe,1", "no live bus cafe. Did you mean café"),
        ("pv,65,-1", "cannot be negative"),
        ("pv,65,", "holds no number"),
    ],
)
def test_a_wrong_placement_names_its_line(row, message):
    with pytest.raises(ScenarioError, match=f"line 3: .*{message}"):
        read_placement(write("kind,bus,kw", "pv,65,1", row), PREMISES)
