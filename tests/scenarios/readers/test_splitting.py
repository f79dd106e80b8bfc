"""A text file is split where its author meant it to be."""

import pytest

from scenarios.errors import ScenarioError
from scenarios.readers.sheets import read_sheets
from tests.files import write


def cells_of(*lines):
    return next(read_sheets(write(*lines))).cells.to_numpy().tolist()


@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize(
    ("delimiter", "inside"), [(d, i) for d in ",;\t|" for i in ",;\t|" if d != i]
)
def test_a_delimiter_within_a_name_does_not_split_the_file(delimiter, inside, quote):
    rows = [["hour", "area", "price"], *([str(n), f"BZN{inside}FR", "9.5"] for n in range(24))]
    assert cells_of(*(delimiter.join(quote + c + quote for c in row) for row in rows)) == rows


def test_a_quoted_cell_may_hold_its_own_delimiter_and_a_line_end():
    sheet = next(read_sheets(write("id,note,kw", "", '1,"a;b\nc;d",2', '2,"e;f,g",3')))
    assert sheet.cells[2].to_dict() == {1: "kw", 3: "2", 5: "3"}


def test_decimal_commas_do_not_split_a_file_with_a_comma_in_its_title_and_header():
    assert cells_of("Survey, 2021", "id;Power, kW", *["1;2,5"] * 5)[-1] == ["1", "2,5"]


@pytest.mark.parametrize(
    ("head", "line", "cells"),
    [
        (["#YY  MM DD hh ATMP", "#yr  mo dy hr degC"], "2021 05 15 00  9.5", "2021|05|15|00|9.5"),
        ([" Alamosa, CO", " 37.70 105.92 2317 m"], " 2016  1  1  0.5 -3 0", "2016|1|1|0.5|-3|0"),
        (["date time kw"], "2021-05-15 00:00   1.5", "2021-05-15|00:00|1.5"),
        (["time kw"], "2021-05-15 00:00 1.5", "2021-05-15 00:00|1.5"),
        (["Local time   Mean load (kW)"], "15 May 2021 00:00   1.5", "15 May 2021 00:00|1.5"),
        (["element rating"], '"line.main street"  200', "line.main street|200"),
    ],
)
def test_a_table_with_no_delimiter_is_split_at_spaces(head, line, cells):
    assert cells_of(*head, *[line] * 5)[-1] == cells.split("|")


@pytest.mark.parametrize(
    "cell",
    [
        *("2021-05-15 14:30", "5/15/2021 2:30 PM", "15 May 2021 14:30", "2021-05-15 14:30 +0200"),
        *("Sat May 15 14:30:00 2021", "1 234.5", "7 kW", "$ 12.50"),
    ],
)
def test_one_column_is_not_split_at_its_spaces(cell):
    assert cells_of("Start time", *[cell] * 5)[-1] == [cell]


def test_an_empty_cell_between_spaces_is_refused():
    with pytest.raises(ScenarioError, match="line 4 has 2 cells between spaces"):
        cells_of("hour ghi temp", "1 0 9.5", "2 0 9.5", "3   9.5", "4 0 9.5")
