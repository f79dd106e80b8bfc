import os
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from dss_models.engine import opening
from dss_models.engine.own_study import run_own_study
from dss_models.errors import FeederError
from dss_models.parsing import files
from dss_models.parsing.reader import read_circuit
from dss_models.syntax import parameters, quote
from tests.by_hand import write_two_bus
from tests.plain_opendss import engine


def test_opening_a_circuit_runs_nothing_writes_nothing_and_stays_put(tmp_path):
    outside = tmp_path / "outside"
    outside.mkdir()
    program = tmp_path / "editor"
    program.write_text(f"#!{sys.executable}\nopen({str(outside / 'ran')!r}, 'w')\n")
    program.chmod(0o755)
    escape = "../" * 12 + str(outside).lstrip("/")
    master = write_two_bus(
        extra=f"""
set editor={program} datapath={outside} log=yes recorder=yes tracecontrol=yes demand=yes querylog=y
cd {outside}
new loadshape.{escape}/a npts=2 mult=[1 2] action=dblsave
new loadshape.{escape}/b npts=2 mult=[1 2]
~ act=sng
new loadshape.{escape}/c npts=2 mult=[1 2] memorymapping=no useactual=no
loadshape.{escape}/c.action=d
new generator.{escape}/g bus1=far kv=12.47 kw=1 debugtrace=yes
batchedit generator..* debug=y
new energymeter.{escape}/m line.only 1 save
solve
show voltages
sh v
export voltages {outside}/v.csv
save circuit dir={outside}
dump debug
fileedit two_bus.dss
doscmd touch {outside}/dos
distribute kw=10 file={outside}/d.dss
"""
    )
    before = sorted(tmp_path.rglob("*"))
    assert cosim.check(feeder=master).summary["feeder"]["loads"] == 1
    assert sorted(tmp_path.rglob("*")) == before
    assert Path.cwd() == tmp_path


def test_the_masters_own_study_writes_nothing_under_any_name(tmp_path):
    escape = "../" * 12 + str(tmp_path).lstrip("/")
    master = write_two_bus(
        extra=f"""
new energymeter.{escape}/m line.only 1 phasevoltagereport=yes
new monitor.{escape}/v line.only 1
set casename={escape}/c demandinterval=yes diverbose=yes overloadreport=yes voltexceptionreport=yes
solve mode=yearly number=2
sample
finishtimestep
reset
set year=2
closedi
_showcontrolqueue
solve mode=snapshot
solve mode=harmonic
solve mode=autoadd
set mode=snapshot
"""
    )
    master.write_text(master.read_text().replace("circuit.two", f"circuit.{escape}/two"))
    before = sorted(tmp_path.rglob("*"))
    assert run_own_study(read_circuit(str(master))).mode == "snapshot"
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("new generator.g bus1=far usermodel=model.dll", "would load the program"),
        ("new generator.g bus1=far\n~ userm=model.dll", "would load the program"),
        ("new storage.s bus1=far dynadll=model.dll", "would load the program"),
        ("redirect two_bus.dss", "circular: two_bus.dss -> two_bus.dss"),
        ("redirect missing.dss", "line 6: there is no file missing.dss"),
        ("new loadshape.s npts=2000000000", "up to 50,000,000"),
        ("new load.x bus1=far kilowatts=5", "line 6: a load has no property 'kilowatts'"),
        ("new line.x bus1=far bus2=z linecode=missing", "line 6: OpenDSS rejects"),
        ("new lode.x bus1=far", "names no OpenDSS element"),
        ("Table 3: loads", "no OpenDSS command"),
        ("clear", "no circuit|OpenDSS rejects"),
    ],
)
def test_a_circuit_that_cannot_be_opened_says_where_and_why(line, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.check(feeder=write_two_bus(extra=line))


@pytest.mark.parametrize(("copies", "depth", "message"), [(1, 60, "deep"), (2, 40, "200 times")])
def test_redirects_cannot_go_on_without_end(copies, depth, message):
    for level in range(depth):
        Path(f"{level}.dss").write_text(f"redirect {level + 1}.dss\n" * copies)
    Path(f"{depth}.dss").touch()
    with pytest.raises(cosim.InputError, match=message):
        cosim.check(feeder="0.dss")


def test_size_nodes_and_steps_have_limits(monkeypatch):
    Path("huge.dss").touch()
    os.truncate("huge.dss", files.MOST_BYTES + 1)
    with pytest.raises(cosim.InputError, match="500 MB"):
        cosim.check(feeder="huge.dss")
    with pytest.raises(cosim.InputError, match="1,100,000 steps"):
        cosim.check(settings={"time.hours": 1e9})
    with pytest.raises(cosim.InputError, match="node-steps"):
        cosim.check(settings={"time.hours": 1e6})
    monkeypatch.setattr(opening, "MOST_NODES", 100)
    with pytest.raises(cosim.InputError, match="274 nodes"):
        cosim.check()


@given(st.text("ab \"'[](){}=,!/@\n~", min_size=1, max_size=12))
def test_any_name_reaches_opendss_as_one_value_or_is_refused(name):
    try:
        line = f"bus1={quote(name)} kw=5"
    except FeederError:
        assert "\n" in name or set("\"'])}") <= set(name)
        return
    assert [(p.name, p.value) for p in parameters(line)] == [("bus1", name), ("kw", "5")]
    dss = engine()
    dss.Text.Commands(["clear", "new circuit.c", f"new load.x {line}"])
    assert (dss.CktElement.BusNames(), dss.Loads.kW()) == ([name], 5)
