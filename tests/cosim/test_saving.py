"""A finished study is never lost, and nothing is left lying about."""

import errno
import os
import shutil
import stat
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import cosim
from cosim.commands import running
from cosim.display.html.page import report_files
from cosim.results import store
from cosim.results.folder import write_folder
from dss_models.parsing.reader import BUNDLED

posix_only = pytest.mark.skipif(os.name != "posix", reason="Windows has other names and modes.")


@pytest.fixture(scope="module")
def results():
    return cosim.check("tiny")


def names(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


def command_of(folder):
    return cosim.Results.load(folder).summary["command"]


def refuse_to_rename(monkeypatch, *refused):
    """Act as Windows does when a file is open in a folder with one of these names."""
    rename = Path.rename

    def as_on_windows(path, target):
        if path.name in refused:
            raise PermissionError(errno.EACCES, "Access is denied", str(path))
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", as_on_windows)


@pytest.mark.parametrize("held", ["out", "new"])
def test_results_that_cannot_replace_the_old_are_kept_beside_them(results, cli, monkeypatch, held):
    results.save("out")
    refuse_to_rename(monkeypatch, held)
    status, out, err = cli("simulate", "tiny", "--out", "out", "--json", "--quiet")
    assert (status, len(err.splitlines()), '"simulate"' in out) == (1, 1, True)
    assert f"are in {Path('out-new').resolve()}," in err
    with pytest.raises(cosim.SaveError, match="Access is denied") as caught:
        results.save("out")
    assert caught.value.folder == caught.value.results.folder == Path("out-new-2").resolve()
    assert names() == ["out", "out-new", "out-new-2"]
    assert [command_of(name) for name in names()] == ["check", "simulate", "check"]


def test_an_export_that_cannot_replace_the_old_is_kept_beside_it(results, monkeypatch):
    cosim.export(results, format="csv", tables=["buses"], to="text")
    refuse_to_rename(monkeypatch, "text")
    with pytest.raises(cosim.SaveError, match="text-new"):
        cosim.export(results, format="csv", tables=["branches"], to="text")
    assert list(map(str, sorted(Path().glob("*/*.csv")))) == [
        str(Path("text/buses.csv")),
        str(Path("text-new/branches.csv")),
    ]


def test_a_file_that_is_put_in_the_folder_during_a_study_costs_neither(results, monkeypatch):
    results.save("out")
    open_study = running.open_study

    def meanwhile(*arguments):
        Path("out/notes.txt").write_text("mine")
        return open_study(*arguments)

    monkeypatch.setattr(running, "open_study", meanwhile)
    with pytest.raises(cosim.SaveError, match=r"out-new.*notes\.txt"):
        cosim.simulate("tiny", out="out")
    assert (command_of("out-new"), Path("out/notes.txt").read_text()) == ("simulate", "mine")


def test_a_full_disk_sends_the_results_to_the_temporary_files(results, monkeypatch, tmp_path):
    Path("temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    full, write = {"disk"}, store.write_parquet

    def write_parquet(tables, name, path):
        if full & set(path.relative_to(tmp_path).parts):
            raise OSError(errno.ENOSPC, "No space left on device")
        write(tables, name, path)

    monkeypatch.setattr(store, "write_parquet", write_parquet)
    with pytest.raises(cosim.SaveError, match="No space left") as caught:
        results.save("disk/out")
    assert str(caught.value.folder) in str(caught.value)
    assert (command_of(caught.value.folder), names("disk")) == ("check", [])
    full.add("temporary")
    with pytest.raises(cosim.SaveError, match="nor among the temporary files") as caught:
        results.save("disk/out")
    assert (caught.value.folder, caught.value.results.summary) == (None, results.summary)


def test_a_table_that_cannot_be_stored_costs_no_other(results):
    results.save("out")
    broken = replace(results, tables={**results.tables, "buses": pd.DataFrame({"a": [1, "b"]})})
    with pytest.raises(cosim.SaveError, match=r"out-new.*The table buses"):
        broken.save("out")
    assert set(cosim.Results.load("out").tables) == set(results.tables)
    assert set(cosim.Results.load("out-new").tables) == set(results.tables) - {"buses"}


def test_the_tables_are_kept_if_the_report_cannot_be_drawn(results, cli, monkeypatch):
    monkeypatch.setattr(store, "report_files", lambda *_: 1 / 0)
    status, out, err = cli("check", "tiny", "--out", "out")
    assert (status, "Report:" in out) == (1, False)
    assert "ZeroDivisionError" in err
    assert "cosim report out" in err
    assert set(cosim.Results.load("out").tables) == set(results.tables)
    assert cosim.report("out").is_file()
    monkeypatch.setattr(store, "report_files", report_files)
    assert results.save("out").folder == Path("out")


@posix_only
@pytest.mark.parametrize("umask", [0o022, 0o007])
def test_permissions_follow_the_umask_even_while_the_folder_is_written(results, umask):
    modes, earlier = [], os.umask(umask)
    try:
        results.save("out")
        cosim.report("out")
        write_folder(Path("other"), "exports", lambda new: modes.append(new.parent.stat().st_mode))
    finally:
        os.umask(earlier)
    assert stat.S_IMODE(modes[0]) == 0o777 & ~umask
    for path in Path().rglob("*"):
        assert stat.S_IMODE(path.stat().st_mode) == (0o777 if path.is_dir() else 0o666) & ~umask


def test_scratch_is_cleared_once_its_run_is_killed_and_not_before(results):
    script = (
        "from pathlib import Path; from cosim.results.folder import write_folder\n"
        "write_folder(Path('out'), 'results', lambda new: print(flush=True) or input())"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as other_run:
        other_run.stdout.readline()
        (scratch,) = names()
        results.save("out")
        assert names() == [scratch, "out"]
        other_run.kill()
    results.save("out")
    assert names() == ["out"]


def test_only_our_own_scratch_is_cleared(results):
    results.save("out")
    ours = (".out-k3_x9a0z/new/figures", ".out-00000000", "out/.update-abcd1234/new/figures")
    for folder in (*ours, ".out-backup01/mine", ".out-2-abcd1234/new"):
        Path(folder).mkdir(parents=True)
    Path(ours[2], "half.png").touch()
    results.save("out")
    assert names() == [".out-2-abcd1234", ".out-backup01", "out"]
    assert not list(Path("out").glob(".update-*"))


def test_results_that_a_killed_run_had_moved_aside_are_put_back(results):
    results.save(".out-abcd1234/old")
    Path(".out-abcd1234/new").mkdir()
    with pytest.raises(ZeroDivisionError):
        write_folder(Path("out"), "results", lambda _: 1 / 0)
    assert (names(), command_of("out")) == (["out"], "check")


@posix_only
@pytest.mark.parametrize(
    "name",
    [
        '6" duct',
        "back\\slash \\n \\u0041\\",
        "it's #1 = [a] {b} 50% $HOME",
        "Zürich “Süd” – 配電 \U0001f50c\ufeff",
        "line\nbreak\ttab\x01",
        os.fsdecode(b"caf\xe9"),
    ],
    ids=["quote", "backslashes", "punctuation", "unicode", "control", "latin-1"],
)
def test_a_stored_study_runs_again_whatever_its_paths_hold(name):
    Path(name).mkdir()
    feeder = shutil.copy(BUNDLED / "tiny" / "Master.dss", Path(name, f"{name}.dss"))
    prices = Path(name, f"{name}.csv")
    times = pd.date_range("2021-05-15", periods=24, freq="h")
    pd.DataFrame({"time": times, "price_per_mwh": 41.5}).to_csv(prices, index=False)
    out = Path(name, "run")
    first = cosim.simulate("tiny", feeder=feeder, settings={"inputs.prices": prices}, out=out)
    again = cosim.simulate(out)
    assert again.summary == first.summary
    assert set(again.tables["inputs"]["price_per_mwh"]) == {41.5}
    assert cosim.export(out, format="lp", to="programs").is_file()
    cosim.compare(out, out, out="compared")
    assert cosim.compare("compared/study.toml").summary["passed"]
