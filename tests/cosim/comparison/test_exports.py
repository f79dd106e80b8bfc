"""Results against what plain OpenDSS exports of the same run."""

import csv
import shutil
from pathlib import Path

import openpyxl
import pytest

import cosim
from tests.utility import export_monitors, export_steps, plant, write_master

# Exports have six digits, and the two solutions agree more closely than that.
DIGITS = {"tolerance_pu": 1e-5, "tolerance_percent": 0.002, "tolerance_amps": 1e-4}


def test_a_run_equals_its_exports_on_every_kind_of_connection(mixed, replay):
    folder = export_steps(replay, "exports")
    found = cosim.compare(mixed, folder, match_all=True, tolerance_percent=0.002)
    assert found.summary["passed"]
    assert found.summary["voltage"]["compared"] == len(mixed.tables["voltages"])
    assert found.summary["current"]["compared"] == len(mixed.tables["loadings"])
    largest = found.tables["voltage_differences"].set_index("node")["largest"]
    between_phases = largest.index.str.startswith("mill.")
    assert {"mill.1.2", "barn.1", "home.2"} <= set(largest.index)
    assert largest[~between_phases].max() < 2e-5
    assert largest[between_phases].max() < 5.1e-4  # angles are rounded to 0.1°
    assert any("rounds angles" in sentence for sentence in found.summary["assumptions"])


def test_exports_by_element_agree_too_and_may_be_numbered_from_0(mixed, replay):
    folder = export_steps(replay, "exports", ("elemvoltages", "elemcurrents"), (0, 1, 2))
    close = DIGITS | {"tolerance_pu": 6e-5}
    assert cosim.compare(folder, mixed, match_all=True, **close).summary["passed"]
    assert cosim.compare(folder, replay, match_all=True, **close).summary["passed"]


@pytest.mark.parametrize(("column", "change"), [("Magnitude2", 72.0), ("pu2", 0.01)])
def test_a_planted_voltage_is_found_in_either_column(mixed, replay, column, change):
    folder = export_steps(replay, "exports")
    plant(folder / "voltages_2.csv", "far", column, lambda value: value + change)
    summary = cosim.compare(mixed, folder).summary
    worst = summary["voltage"]["worst"][0]
    assert (summary["passed"], summary["voltage"]["beyond"]) == (False, 1)
    assert (worst["node"], worst["time"]) == ("far.2", "2021-05-15T13:00:00-07:00")
    assert worst["difference"] == pytest.approx(0.01, abs=1e-4)


@pytest.mark.parametrize(
    ("element", "column", "phase"),
    [
        ("line.turned", "I1_2", 1),
        ("transformer.delta", "I1_1", 1),
        ("transformer.service", "I3_1", 3),
        ("transformer.service", "I1_1", 3),
    ],
)
def test_a_planted_current_is_found_on_its_phase_in_any_winding(
    mixed, replay, element, column, phase
):
    folder = export_steps(replay, "exports")
    plant(folder / "currents_3.csv", element, column, lambda amps: 3 * amps)
    current = cosim.compare(mixed, folder).summary["current"]
    worst = current["worst"][0]
    assert (current["beyond"], worst["element"], worst["phase"]) == (1, element, phase)
    assert worst["step"] == 3


def test_monitors_agree_in_each_form_and_at_either_end_of_a_cable(mixed, replay):
    monitors = {
        "near": "element=line.cable terminal=1",
        "cartesian": "line.turned 2 vipolar=no",
        "magnitudes": "line.barn 1 32",
        "unrated_far_end": "line.unrated 2 residual=yes",
        "on_a_load": "load.mill 1",
        "power": "line.cable 1 mode=1",
        "sequence": "line.cable 1 mode=48",
    }
    folder = export_monitors(replay, "exports", monitors)
    script = "".join(f"New Monitor.{name}\n~ {text}\n" for name, text in monitors.items())
    write_master(script, folder / "monitors.dss")
    found = cosim.compare(mixed, folder, **DIGITS | {"tolerance_percent": 0.1})
    assert found.summary["passed"]
    assert found.summary["steps"] == 3
    lines = {"line.cable", "line.turned", "line.barn", "line.unrated"}
    assert set(found.tables["current_differences"]["element"]) == lines
    nodes = set(found.tables["voltage_differences"]["node"])
    assert {"grid.1", "84.3", "mill.1.2"} <= nodes
    assert "farm.1" not in nodes  # magnitudes alone do not give the voltage to its neutral
    assert any("sequence components" in warning for warning in found.summary["warnings"])


def test_a_monitor_needs_a_place_and_may_be_given_one(mixed, replay):
    folder = export_monitors(replay, "exports", {"m1": "line.cable 2"})
    with pytest.raises(cosim.InputError, match=r"monitors m1 cannot be matched to .* --monitor"):
        cosim.compare(mixed, folder)
    assert cosim.compare(mixed, folder, monitors={"M1": "Line.cable:2"}).summary["passed"]
    assert not cosim.compare(mixed, folder, monitors={"m1": "line.cable:1"}).summary["passed"]
    master = write_master("redirect ../replay/Master.dss\nnew monitor.m1 line.cable 2")
    assert cosim.compare(mixed, folder, circuit=master).summary["passed"]


def test_a_monitor_on_the_winding_that_the_results_lack_is_not_compared(mixed, replay):
    folder = export_monitors(replay, "exports", {"m": "transformer.service 2"})
    # The first winding carries both halves of the home, and so is loaded most.
    summary = cosim.compare(mixed, folder, monitors={"m": "transformer.service:2"}).summary
    assert (summary["passed"], summary["current"]["compared"]) == (True, 0)
    assert any("transformer.service, are not compared" in line for line in summary["warnings"])
    export_monitors(replay, folder, {"m": "transformer.service 1"})
    summary = cosim.compare(mixed, folder, monitors={"m": "transformer.service:1"}).summary
    assert (summary["passed"], summary["current"]["compared"]) == (True, 3)


def test_a_lone_export_beside_monitors_shows_the_last_step(mixed, replay):
    folder = export_monitors(replay, "exports", {"cable": "line.cable 1"})
    shutil.copy(export_steps(replay, "steps") / "voltages_3.csv", folder / "last.csv")
    assert cosim.compare(mixed, folder).summary["passed"]
    plant(folder / "last.csv", "home", "Magnitude1", lambda volts: volts + 1)
    assert cosim.compare(mixed, folder).summary["voltage"]["worst"][0]["step"] == 3


def test_a_snapshot_against_a_series_needs_its_time(mixed, replay):
    second = export_steps(replay, "exports") / "currents_2.csv"
    with pytest.raises(cosim.InputError, match=r"is a snapshot.*3 steps.*--time or --step"):
        cosim.compare(mixed, second)
    for choice in ({"time": "13:00"}, {"time": "2021-05-15T20:30Z"}, {"step": 2}):
        assert cosim.compare(mixed, second, **choice).summary["passed"]
    assert cosim.compare(second, replay, time="1:00").summary["passed"]
    assert not cosim.compare(mixed, second, time="12:00").summary["passed"]
    with pytest.raises(cosim.InputError, match="none is 15:00"):
        cosim.compare(mixed, second, time="15:00")


def test_exports_against_exports_need_no_circuit(replay):
    folder = export_steps(replay, "a")
    shutil.copytree(folder, "b")
    Path("b/voltages_3.csv").unlink()
    Path("b/currents_3.csv").unlink()
    summary = cosim.compare("a", "b").summary
    assert (summary["voltage"]["largest_pu"], summary["current"]["largest_a"]) == (0, 0)
    assert summary["unmatched"]["a"]["step"] == {"count": 1, "examples": ["step 3"]}
    assert not cosim.compare("a", "b", match_all=True).summary["passed"]
    plant("b/currents_1.csv", "load.village", "I1_1", lambda amps: amps + 2)
    assert cosim.compare("a", "b").summary["current"]["largest_a"] == pytest.approx(2, abs=1e-4)


def as_european_csv(path, rows):
    text = "Study 7;;\r\n\r\n" + "".join(";".join(row).replace(" ", "") + "\r\n" for row in rows)
    lines = [
        [c if c[:1].isalpha() else c.replace(".", ",") for c in line.split(";")]
        for line in text.split("\n")
    ]
    path.write_bytes("\n".join(map(";".join, lines)).encode("utf-16"))


def as_workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([c if c.strip()[:1].isalpha() else float(c) for c in row])
    book.save(path.with_suffix(".xlsx"))
    path.unlink()


@pytest.mark.parametrize("save", [as_european_csv, as_workbook])
def test_a_spreadsheet_may_have_saved_the_exports_again(mixed, replay, save):
    folder = export_steps(replay, "exports", numbers=(1, 2))
    export_monitors(replay, folder, {"cable": "line.cable 1"})
    clean = cosim.compare(mixed, folder).summary
    for path in list(folder.iterdir()):
        save(path, list(csv.reader(path.read_text().splitlines())))
    again = cosim.compare(mixed, folder).summary
    assert (again["voltage"], again["current"]) == (clean["voltage"], clean["current"])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-30], r"voltages_1.csv, line \d+ lacks a number"),
        (lambda text: text.splitlines()[0], "a header and no rows"),
        (lambda text: text + text, "repeats an earlier bus"),
        (lambda text: text.replace("12.47", "kV", 1), "line 2: the cell 'kV' is not a number"),
    ],
)
def test_a_damaged_export_is_refused(mixed, replay, damage, message):
    path = export_steps(replay, "exports") / "voltages_1.csv"
    path.write_text(damage(path.read_text()))
    with pytest.raises(cosim.InputError, match=message):
        cosim.compare(mixed, "exports")


def test_a_bus_that_one_step_lacks_is_listed(mixed, replay):
    path = export_steps(replay, "exports") / "voltages_2.csv"
    lines = path.read_text().splitlines()
    path.write_text("\n".join(line for line in lines if "BARN" not in line))
    summary = cosim.compare(mixed, "exports", match_all=True).summary
    assert not summary["passed"]
    assert summary["unmatched"]["a"]["voltage"]["examples"] == ["barn.1, at 1 of the steps"]


def test_exports_of_one_kind_must_be_numbered(mixed, replay):
    export_steps(replay, "exports", numbers=("before", "after"))
    with pytest.raises(cosim.InputError, match="Number them"):
        cosim.compare(mixed, "exports")
