"""A study holds each switch where plain OpenDSS has it after solving the master."""

import pytest

import cosim
from tests.plain_opendss import compile_master
from tests.wirings import HEAD, solved, write

LOOP = """
new line.tie bus1=src bus2=pole linecode=oh length=1 units=km
edit load.town kw=2100
set voltagebases=[12.47]
calcv
"""
FUSE = "new fuse.f monitoredobj=line.tie ratedcurrent=900"
RECLOSER = "new recloser.r monitoredobj=line.tie phasetrip=900 groundtrip=900"
RELAY = "new relay.r monitoredobj=line.main switchedobj=line.tie switchedterm=2"
SWITCH = "new swtcontrol.s switchedobj=line.tie"
MASTERS = [
    f"{FUSE}\nopen line.tie 1",
    f"{FUSE} state=[open closed open]",
    f"{FUSE} state=[open open open]\nclose line.tie 1 2",
    f"{RECLOSER}\nopen line.tie 1",
    f"{RECLOSER}\nopen line.tie 1 3",
    f"{RECLOSER} enabled=no\nopen line.tie 1",
    f"{RECLOSER} state=open\nclose line.tie 1",
    f"{RELAY}\nopen line.tie 2",
    f"{FUSE}\n{RECLOSER}\n{SWITCH} action=open",
    f"{SWITCH}\nopen line.tie 1",
    f"{SWITCH}\nopen line.tie 1 2",
    f"{SWITCH} action=open",
    f"{SWITCH} action=open\nset controlmode=off",
    f"{SWITCH} action=open lock=yes",
    f"{SWITCH} normal=closed state=open",
    f"{SWITCH} state=open lock=yes",
    f"{SWITCH} state=open action=close",
    f"{SWITCH} state=open\nclose line.tie 1",
]


def open_conductors(dss):
    dss.Circuit.SetActiveElement("line.tie")
    return [dss.CktElement.IsOpen(end, phase) for end in (1, 2) for phase in (1, 2, 3)]


@pytest.mark.parametrize("switching", MASTERS)
def test_a_tie_stays_as_the_master_leaves_it_in_the_study_and_its_export(switching):
    master = write(HEAD + LOOP + switching)
    plain = solved(master)
    expected, source_kw = open_conductors(plain), -plain.Circuit.TotalPower()[0]
    checked = cosim.check(feeder=master).summary["feeder"]
    assert checked["source_kw"] == pytest.approx(source_kw, abs=0.01)
    settings = {"time": {"start": "2021-05-15T11:00", "hours": 1}, "dispatch.cases": "static"}
    results = cosim.simulate(feeder=master, settings=settings)
    replay = compile_master(cosim.export(results, case="static", to="export"))
    replay.Text.Commands(["solve", "set mode=daily number=1", "solve"])
    assert open_conductors(replay) == expected


def test_a_generator_behind_a_switch_that_is_yet_to_open_is_switched_off():
    spur = """new line.spur bus1=pole bus2=end linecode=oh
new generator.g bus1=end kv=12.47 kw=500
new swtcontrol.s switchedobj=line.spur action=open"""
    assert "generator.g" in " ".join(cosim.check(feeder=write(HEAD + spur)).summary["warnings"])
