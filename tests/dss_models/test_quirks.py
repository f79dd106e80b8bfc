"""Small circuits, each with one thing that real ones do. Plain OpenDSS knows the answers."""

from pathlib import Path

import numpy as np
import pytest

import cosim
from tests.plain_opendss import assert_replays, compile_master

HEAD = """
new circuit.c bus1=src basekv=12.47 pu=1.01 mvasc3=200 mvasc1=200
new linecode.main nphases=3 r1=0.3 x1=0.6 r0=0.6 x0=1.8 units=km normamps=300
new line.a bus1=src bus2=a linecode=main length=3 units=km
new line.b bus1=a bus2=b linecode=main length=3 units=km
new load.b bus1=b kv=12.47 kw=140 kvar=40
"""
BASES = "set voltagebases=[12.47 4.16 0.48 0.4 0.208]\ncalcv\n"
SPLIT_PHASE = """
new transformer.pole phases=1 windings=3 buses=[b.1 s.1.0 s.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]
~ %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4
new line.drop phases=2 bus1=s.1.2 bus2=house.1.2
~ rmatrix=[.02|0 .02] xmatrix=[.01|0 .01] normamps=150
new load.both phases=2 bus1=house.1.2 kv=0.208 kw=7
new load.across phases=1 bus1=house.1.2 kv=0.24 kw=7
new load.leg phases=1 bus1=house.2 kv=0.12 kw=3.5
"""
CIRCUITS = {
    "meshed": "new line.tie bus1=src bus2=b linecode=main length=5 units=km",
    "two sources": "new vsource.other bus1=b basekv=12.47 pu=1.01 mvasc3=20 mvasc1=20",
    "delta": """
new transformer.t buses=[b d] conns=[delta delta] kvs=[12.47 4.16] kvas=[500 500] xhl=4
new load.ab phases=1 bus1=d.1.2 conn=delta kv=4.16 kw=70
new load.abc bus1=d conn=delta kv=4.16 kw=70
""",
    "split-phase": SPLIT_PHASE,
    "explicit neutral": """
new transformer.t buses=[b lv.1.2.3.4] conns=[delta wye] kvs=[12.47 0.4] kvas=[250 250] xhl=4
new reactor.earth phases=1 bus1=lv.4 bus2=lv.0 r=1 x=0
new line.cable phases=4 bus1=lv.1.2.3.4 bus2=e.1.2.3.4 r1=.03 r0=.03 x1=.01 x0=.01 normamps=200
new load.one phases=1 bus1=e.1.4 kv=0.23 kw=14
""",
    "autotransformer": """
new autotrans.t buses=[b d] conns=[series wye] kvs=[12.47 4.16] kvas=[900 900] xhx=2
new regcontrol.t transformer=t winding=2 vreg=123 ptratio=20
new load.d bus1=d kv=4.16 kw=140
""",
    "series reactor": "new reactor.x bus1=b bus2=d r=0.1 x=1\nnew load.d bus1=d kv=12.47 kw=350",
    "existing producers": """
new loadshape.day npts=4 interval=6 mult=[0.2 1 0.6 0]
new tshape.hot npts=1 temp=[60]
new xycurve.derate npts=2 xarray=[25 75] yarray=[1 0.8]
new pvsystem.farm bus1=b kv=12.47 pmpp=300 kva=300 irradiance=0.8
~ daily=day tdaily=hot p-tcurve=derate
new generator.hydro bus1=a kv=12.47 kw=90 pf=0.95 daily=day
new generator.chp bus1=a kv=12.47 kw=40 kvar=-5
new storage.bank bus1=b kv=12.47 kwrated=100 kva=100 kwhrated=50 state=discharging
new storagecontroller.shave element=line.a kwtarget=50
edit vsource.source daily=day
""",
    "regulating generator": "new generator.g bus1=b kv=12.47 kw=300 model=3 vpu=1 minkvar=-90",
    "shapes in kW": """
new loadshape.kw npts=2 interval=12 mult=[50 200] useactual=yes
new load.metered bus1=a kv=12.47 yearly=kw
new generator.metered bus1=b kv=12.47 pf=1 daily=kw
""",
    "switched capacitor": """
new capacitor.c bus1=b kv=12.47 kvar=300
new capcontrol.c capacitor=c element=line.b terminal=2 type=voltage ptratio=60 on=121 off=122.2
new capacitor.idle bus1=a kv=12.47 kvar=300
new capcontrol.idle capacitor=idle element=line.a type=kvar on=900 off=-250
""",
    "fuse and switch": """
new line.d bus1=b bus2=d linecode=main length=1 units=km
new load.d bus1=d kv=12.47 kw=70
new swtcontrol.d switchedobj=line.d action=open
new line.e bus1=b bus2=e linecode=main length=1 units=km
new load.e bus1=e kv=12.47 kw=70
new swtcontrol.e switchedobj=line.e normal=closed state=open
new fuse.b monitoredobj=line.b ratedcurrent=8
""",
    "odd names": """
new "line.x y" bus1=b bus2="far end" linecode=main length=1 units=km
new "load.a b kw=900" bus1="far end" kv=12.47 kw=35
new load.café bus1=b kv=12.47 kw=35
""",
}
FLEET = {"pv_percent": 60, "battery_percent": 10, "heat_pump_percent": 10, "ev_percent": 5}
SHORT = {"time": {"start": "2021-05-15T16:00", "hours": 4}, "fleet": FLEET}


def write(text, name="Master.dss", encoding="utf-8"):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


def plain_source_kw(master):
    dss = compile_master(master)
    dss.Text.Commands(["set maxcontroliter=100", "solve"])
    return -dss.Circuit.TotalPower()[0]


@pytest.mark.parametrize("quirk", CIRCUITS)
def test_each_kind_of_circuit_is_studied_and_replays(quirk, tmp_path):
    master = write(HEAD + CIRCUITS[quirk] + "\n" + BASES)
    checked = cosim.check(feeder=master).summary["feeder"]
    assert checked["source_kw"] == pytest.approx(plain_source_kw(master), rel=1e-3)
    assert checked["violations"] == 0
    results = cosim.simulate(feeder=master, settings=SHORT)
    for name, case in results.summary["cases"].items():
        assert case["violations"] == 0
        assert_replays(results, name, tmp_path / name, within_limits=False)


@pytest.mark.parametrize("quirk", ["delta", "split-phase", "explicit neutral"])
@pytest.mark.parametrize("bases", ["", "set voltagebases=[12.47 0.24]\ncalcv"])
def test_missing_or_wrong_voltage_bases_are_found_from_the_windings(quirk, bases):
    right = cosim.check(feeder=write(HEAD + CIRCUITS[quirk] + BASES))
    found = cosim.check(feeder=write(HEAD + CIRCUITS[quirk] + bases))
    ours, theirs = (r.tables["snapshot_voltages"]["v_pu"].to_numpy() for r in (found, right))
    assert ours == pytest.approx(theirs, abs=1e-3)
    assert "voltage base" in " ".join(found.summary["assumptions"])


def test_a_device_connects_as_its_load_does():
    master = write(HEAD + SPLIT_PHASE + BASES)
    devices = cosim.simulate(feeder=master, settings=SHORT).tables["devices"].set_index("device")
    wiring = devices.loc[["pv_both", "pv_across", "pv_leg"], ["terminal", "phases", "kv"]]
    expected = [["house.1.2", 2, 0.208], ["house.1.2", 1, 0.24], ["house.2", 1, 0.12]]
    assert wiring.drop_duplicates().to_numpy().tolist() == expected


def test_existing_pv_follows_the_sun_and_generators_their_shapes():
    extra = """
new loadshape.day npts=2 interval=12 mult=[1 0.5]
new pvsystem.farm bus1=a kv=12.47 pmpp=300 kva=300 %cutin=0 %cutout=0
new generator.hydro bus1=a kv=12.47 kw=80 pf=1 daily=day
"""
    tables = cosim.check(feeder=write(HEAD + extra + BASES)).tables
    source, inputs = tables["source"], tables["inputs"]
    produced = 140 * inputs["load_pu"] + source["losses_kw"] - source["source_kw"]
    assert list(produced) == pytest.approx(
        300 * inputs["solar_pu"] + np.repeat([80, 40], 12), abs=0.01
    )


def test_a_load_whose_kv_does_not_fit_is_named_with_both_voltages():
    feeder = write(HEAD + "new load.odd phases=1 bus1=b.1 conn=delta kv=12.47 kw=10\n" + BASES)

    def said(*edits):
        results = cosim.check(feeder=feeder, settings={"feeder.edits": edits})
        return " ".join(w for w in results.summary["warnings"] if "stated power" in w)

    assert "odd. The first expects 12,470 V, and is wired to ground on a bus of 7,200 V" in said()
    assert not said("Edit Load.odd bus1=b.1.2")


def test_an_edit_gives_coordinates():
    Path("xy.csv").write_text("src, 0, 0\na, 1, 0\nb, 1, 5\n", encoding="utf-8")
    feeder = write(HEAD + BASES)
    assert "BusCoords" in " ".join(cosim.check(feeder=feeder).summary["assumptions"])
    placed = cosim.check(feeder=feeder, settings={"feeder.edits": ["BusCoords xy.csv"]})
    assert placed.tables["buses"].set_index("bus").loc["b", ["x", "y"]].tolist() == [1, 5]
    assert "BusCoords" not in " ".join(placed.summary["assumptions"])


def test_a_dead_section_is_named_and_gets_nothing():
    dead = """
new line.d bus1=b bus2=d linecode=main length=1 units=km
new load.d bus1=d kv=12.47 kw=70
new generator.lost bus1=misspelt kv=12.47 kw=500
open line.d 1
"""
    results = cosim.simulate(feeder=write(HEAD + dead + BASES), settings=SHORT)
    assert set(results.tables["devices"]["bus"]) == {"b"}
    assert results.summary["cases"]["static"]["v_min_pu"] > 0.99
    warnings = " ".join(results.summary["warnings"])
    assert "70 kW is not served" in warnings
    assert "generator.lost" in warnings


def test_feeders_in_one_process_leave_nothing_behind():
    reactive = (
        HEAD.replace("x1=0.6", "x1=0.6 basefreq=60") + "edit load.b kw=3000 kvar=2000\n" + BASES
    )
    sixty, fifty = write(reactive), write("set defaultbasefrequency=50\n" + reactive, "fifty.dss")
    first, between, again = (cosim.check(feeder=f).summary["feeder"] for f in (sixty, fifty, sixty))
    assert first == again
    assert (first["frequency_hz"], between["frequency_hz"]) == (60, 50)
    assert between["source_kvar"] == pytest.approx(-_plain_kvar(fifty), rel=1e-3)


def _plain_kvar(master):
    dss = compile_master(master)
    dss.Text.Command("solve")
    return dss.Circuit.TotalPower()[1]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-8-sig"])
def test_a_master_as_windows_users_write_it_is_the_clean_circuit(encoding):
    clean = cosim.check(feeder=write(HEAD + BASES, "clean.dss")).summary["feeder"]
    write(
        HEAD.replace("new line.b bus1=a bus2=b", "New Line.b a, b\n~"),
        "f/Parts/Wires.DSS",
        encoding,
    )
    write("src 0 0\nbus,x,y\na, 1, 2\n", "f/XY.csv", encoding)
    write("0.5\n1\n", "f/Parts/My Shape.txt", encoding)
    master = r"""// Größe: 12,47 kV
Clear
/* New Load.never bus1=b kw=9999
*/
var @kw=140
Compile (C:\Users\Ana\study\parts\wires.dss)
New Loadshape.s npts=2 int=12 mult=(file="my shape.TXT")
Load.b.kW=@kw kvar=40 daily=s  ! as metered
cd ..
Set Voltagebases=[12.47, 4.16, .48, .4, .208] Mode=daily number=24 LoadMult=0.3 Editor=notepad
CalcV
Buscoords xy.CSV
Buscoords lost.csv
Solve mode=yearly
Show Voltages LN Nodes
Plot Profile
"""
    results = cosim.check(feeder=write(master.replace("\n", "\r\n"), "f/Master.dss", encoding))
    assert results.summary["feeder"] == clean
    assert results.tables["buses"].set_index("bus").loc["a", ["x", "y"]].tolist() == [1, 2]
    assert "LoadMult=0.3" in " ".join(results.summary["warnings"])


@pytest.mark.rendered
def test_a_feeder_with_no_coordinates_still_gets_its_picture():
    cosim.check(feeder=write(HEAD + SPLIT_PHASE + BASES), out="out")
    assert Path("out/figures/feeder.png").stat().st_size > 10_000
