import csv
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cosim
from cosim.results import spreadsheets

RISKY = ["=1+1", "+x", "-x", "@sum", "83.10", "007", "1-2", "1e5", "mar1", "May-3", "true", "#N/A"]
RISKY += ["\t=1", "'quoted"]
HARMLESS = ["line.l1", "café", "market1", 'a,"b"\nc']
NAMES = [*RISKY, *HARMLESS]
# The hour from 01:00 comes twice that night, and only the offset tells them apart.
TIMES = pd.date_range("2021-11-07", periods=len(NAMES), freq="h", tz="America/Los_Angeles")


@pytest.fixture
def results():
    v_pu = np.r_[np.nan, -1 / 3, np.ones(len(NAMES) - 2)]
    table = pd.DataFrame({"case": "static", "time": TIMES, "bus": NAMES, "v_pu": v_pu})
    tables = {"voltages": table, "violations": table[:0]}
    return cosim.Results({"command": "simulate", "cases": {"static": {}}}, tables, "")


def csv_columns(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return {column[0]: list(column[1:]) for column in zip(*csv.reader(file), strict=True)}


def test_a_csv_guards_only_the_text_that_a_spreadsheet_would_change(results):
    columns = csv_columns(cosim.export(results, to="out", format="csv") / "voltages.csv")
    assert columns["bus"] == [*(f"'{name}" for name in RISKY), *HARMLESS]
    assert columns["time"][1:3] == ["2021-11-07T01:00:00-07:00", "2021-11-07T01:00:00-08:00"]
    assert (columns["v_pu"][0], float(columns["v_pu"][1])) == ("", -1 / 3)
    folder = cosim.export(results, to="out", format="csv", tables=["voltages"], verbatim=True)
    assert csv_columns(folder / "voltages.csv")["bus"] == NAMES
    assert not (folder / "violations.csv").exists()


def test_a_workbook_keeps_text_as_text_and_every_row_past_the_limit(results, monkeypatch):
    monkeypatch.setattr(spreadsheets, "SHEET_ROWS", 10)
    book = openpyxl.load_workbook(cosim.export(results, to="out", format="xlsx"))
    assert book.sheetnames == ["violations", "voltages", "voltages 2"]
    assert [sheet.max_row for sheet in book] == [1, 10, 10]
    _, times, buses, v_pu = zip(*(row for s in book for row in s.iter_rows(min_row=2)), strict=True)
    assert [(cell.value, cell.data_type) for cell in buses] == [(name, "s") for name in NAMES]
    assert [pd.Timestamp(cell.value) for cell in times] == list(TIMES)
    assert [cell.value for cell in v_pu[:3]] == [None, pytest.approx(-1 / 3, abs=1e-15), 1]


def test_a_control_character_is_written_as_excel_escapes_it(results):
    results.tables["voltages"].loc[0, "bus"] = "bell\x07"
    book = openpyxl.load_workbook(cosim.export(results, to="out", format="xlsx"))
    assert book["voltages"]["C2"].value == "bell_x0007_"


def test_the_command_writes_the_tables_of_a_run(cli):
    run = cosim.check("tiny", out="run")
    assert cli("export", "run", "--to", "out", "--format", "csv", "--case", "base")[0] == 0
    assert {path.stem for path in Path("out").glob("*.csv")} == set(run.tables)
    voltages = pd.read_csv("out/voltages.csv")
    assert voltages["v_pu"].tolist() == pytest.approx(run.tables["voltages"]["v_pu"], rel=1e-15)
    assert cli("export", "run", "--to", "out", "--format", "xlsx")[0] == 0
    assert set(openpyxl.load_workbook("out/tables.xlsx").sheetnames) == set(run.tables)
    for mistake, message in (
        ("--format pdf", "dss, csv, xlsx"),
        ("--format csv --table volts", "no table volts"),
        ("--format csv --case dynamic", "hold base"),
        ("--table voltages", "Add --format"),
        ("--case base", "would be lost"),
    ):
        status, _, err = cli("export", "run", "--to", "out", *mistake.split())
        assert (status, message in err) == (2, True)
