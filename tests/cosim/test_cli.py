import json
import subprocess
import sys
from pathlib import Path

import pytest

import cosim
from cosim.config.loading import bundled_examples, load_study


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("hca --set fleet.pv_precent=5", "Did you mean fleet.pv_percent?"),
        ("hca --set fleat.ev_percent=5", "Did you mean fleet.ev_percent?"),
        ("hca --set v_max_pu=1.04", "Did you mean limits.v_max_pu?"),
        ("hca --set fleet=5", "fleet is a section"),
        ("hca --set battery.unit_kw=-5", "battery.unit_kw = -5 cannot be used"),
        ("hca --set fleet.ev_percent=101", "less than or equal to 100"),
        ("hca --set fleet.pv_percent=nan", "finite number"),
        ("hca --set fleet.pv_percent=true", "should be a number"),
        ("hca --set ev.efficiency=[0.9,0.8]", "[lowest, highest]"),
        ("hca --set time.step_minutes=25", "does not divide hours = 24"),
        ("hca --set time.step_minutes=1", "greater than or equal to 5"),
        ("hca --set time.start=15/5/2021", "write it as 2021-05-15"),
        ("hca --set time.start=2021-11-07T01:30", "clocks change"),
        ("hca --set time.zone=Pacific", "IANA time zone"),
        ("hca --set limits.v_min_pu=1.06", "lower than v_max_pu"),
        ("hca --set dispatch.replan_hours=48", "cannot exceed horizon_hours"),
        ("hca --set dispatch.cases=[]", "at least one case"),
        ("hca --set feeder.taps.reg9=1", "no regulated transformer"),
        ("hca --set feeder.taps.reg1a=17", "from -16 to 16"),
        ("hca --set fleet.placement=nearest", "proportional, random, near, far"),
        ("hca --set seed", "section.key=value"),
        ("hca --workers 0", "at least 1"),
        ("hca missing.toml", "no study file missing.toml"),
        ("hca --feeder missing.dss", "no feeder file"),
        ("hca --out .", "working directory"),
        ("export missing --case static --to out", "no results folder"),
        ("report missing", "no results folder"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(cli, arguments, message):
    status, out, err = cli(*arguments.split())
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert message in err
    assert not list(Path().iterdir())


def test_json_is_all_that_reaches_standard_output():
    """In a process of its own, where Gurobi has yet to print its banner."""
    command = [sys.executable, "-m", "cosim", "simulate", "tiny", "--json", "--quiet"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout) == json.loads(Path("results/simulate/summary.json").read_text())
    assert done.stderr == ""


def test_help_imports_no_solver():
    script = "import sys, cosim.cli; print({'scipy', 'pandas', 'dss'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_the_closing_table_gives_both_capacities_and_their_limits(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "300")
    status, out, err = cli("hca", "tiny", "--workers", 1)
    assert status == 0
    cases = cosim.Results.load("results/hca").summary["cases"]
    assert f"dynamic: PV at {cases['dynamic']['capacity_percent']:g} % passes" in err
    for case in cases.values():
        assert f"{case['capacity_percent']:g} % ({case['capacity_kw']:,.0f} kW)" in out
        assert case["limit"]["element"] in out
    assert cli("export", "results/hca", "--to", "replay")[0] == 2
    assert cli("export", "results/hca", "--to", "replay", "--case", "static")[0] == 0
    assert Path("replay/Master.dss").is_file()


def test_violations_are_a_result_and_not_a_failure(cli):
    status, out, _ = cli("simulate", "tiny", "--set", "fleet.pv_percent=300", "--json")
    assert status == 0
    assert all(case["violations"] for case in json.loads(out)["cases"].values())


def test_init_writes_the_defaults_and_never_overwrites(cli):
    assert cli("init")[0] == 0
    assert load_study("study.toml") == load_study() == load_study("pv")
    Path("study.toml").write_text("seed = 7")
    assert cli("init")[0] == 2
    assert load_study("study.toml").seed == 7


@pytest.mark.parametrize("example", bundled_examples())
def test_an_example_survives_being_written_out(example):
    assert load_study(cosim.init(example=example)) == load_study(example)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_paths_are_relative_to_the_study_file_or_with_set_to_the_working_directory(encoding):
    Path("sub").mkdir()
    text = "# 20 °C\r\n[feeder]\r\nsource = 'circuits\\café.dss'\r\n"
    Path("sub/study.toml").write_bytes(text.encode(encoding))
    study = load_study("sub/study.toml", settings={"fleet.placement": "sites.csv"})
    assert Path(study.feeder.source) == Path("sub/circuits/café.dss").resolve()
    assert Path(study.fleet.placement) == Path("sites.csv").resolve()


def test_a_narrow_terminal_folds_the_limiting_element(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "44")
    status, out, _ = cli("hca", "tiny", "--set", "hca.step_percent=20", "--out", "out")
    assert status == 0
    assert "transformer.supply" in out
    assert "…" not in out
