from pathlib import Path

import numpy as np
import pytest

import cosim
from dss_models.engine.feeder import Feeder
from dss_models.parsing.reader import read_circuit
from tests.plain_opendss import compile_master

HEAD = "new circuit.c bus1=a basekv=12.47 r1=0 x1=1e-5 r0=0 x0=1e-5\n"
WIRE = "r1=1 x1=2 r0=4 x0=8 c1=0 c0=0 normamps=300"


def write(text):
    Path("c.dss").write_text(HEAD + text)
    return "c.dss"


def test_lines_keep_their_positive_sequence_or_their_drop_and_losses():
    master = write(f"""
new line.main bus1=a bus2=b {WIRE}
new line.spur phases=1 bus1=b.2 bus2=c.2 rmatrix=[2] xmatrix=[3] cmatrix=[0] normamps=90
new transformer.t buses=[b d] conns=[delta wye] kvs=[12.47 .48] kvas=[500 500] xhl=5 %loadloss=1
~ normhkva=500
new load.c phases=1 bus1=c.2 kv=7.2 kw=10
""")
    with Feeder(read_circuit(master)) as feeder:
        equivalent = feeder.equivalent()
    b, c, d = (equivalent.place[feeder.network.buses.name.index(bus)] for bus in "bcd")
    ohms = equivalent.tree.impedance * 1e3 * 12.47**2
    assert ohms[[b, c]] == pytest.approx([1 + 2j, 3 * (2 + 3j)], rel=1e-5)
    assert equivalent.tree.impedance[d] * 500 == pytest.approx(0.01 + 0.05j, rel=1e-4)
    branches = cosim.check(feeder=master, settings={"feeder.balanced": True}).tables["branches"]
    assert list(branches["rating_a"]) == pytest.approx([300, 30, 500 / 12.47 / 3**0.5], rel=1e-4)


def test_a_feeder_that_is_balanced_is_its_own_equivalent():
    master = write(f"""
new transformer.reg buses=[a r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=1
new regcontrol.reg transformer=reg winding=2 vreg=123 band=1 ptratio=60 ctprim=200 r=2 x=3
new line.one bus1=r bus2=b {WIRE} c1=900 c0=900
new capacitor.cap bus1=b kv=12.47 kvar=300
new transformer.t buses=[b d] conns=[delta delta] kvs=[12.47 4.16] kvas=[2000 2000] xhl=6
new load.d bus1=d conn=delta kv=4.16 kw=1500 kvar=500 vminpu=0.7 vmaxpu=1.3
new generator.g bus1=b kv=12.47 kw=200 kvar=20
""")
    real, balanced = (
        cosim.check(feeder=master, settings={"feeder.balanced": flag}) for flag in (False, True)
    )
    for key in ("source_kw", "source_kvar", "losses_kw", "start_taps", "loading_max_percent"):
        assert balanced.summary["feeder"][key] == pytest.approx(real.summary["feeder"][key], 2e-3)
    v_pu = [r.tables["voltages"].groupby(["time", "bus"])["v_pu"].mean() for r in (real, balanced)]
    assert np.abs(v_pu[0] - v_pu[1]).max() < 1e-4


def test_the_exported_equivalent_of_ieee_123_is_balanced_and_near_the_published_solution():
    dss = compile_master(cosim.export(cosim.check(), format="balanced", to="balanced"))
    dss.Text.Command("solve")
    v_pu = np.reshape(dss.Circuit.AllBusMagPu(), (130, 3))
    assert np.ptp(v_pu, axis=1).max() < 1e-6
    # The IEEE's loads draw 35 kW more than their nameplate, and imbalance adds to its losses.
    assert -dss.Circuit.TotalPower()[0] == pytest.approx(3490 + 95.6, rel=0.003)
    assert dss.Circuit.Losses()[0] / 1e3 == pytest.approx(95.6, rel=0.1)
    assert cosim.check(feeder="balanced/Master.dss").summary["feeder"]["nameplate_kw"] == 3490


@pytest.mark.parametrize("setting", ["dispatch.network=branch-flow", "feeder.balanced=true"])
def test_a_meshed_feeder_is_refused_in_favour_of_the_default_model(cli, setting):
    ring = "".join(f"new line.{x}{y} bus1={x} bus2={y} {WIRE}\n" for x, y in ("ab", "bc", "ca"))
    master = write(ring + "new load.c bus1=c kv=12.47 kw=70")
    short = ("simulate", "tiny", "--feeder", master, "--quiet")
    status, _, error = cli(*short, "--set", setting)
    assert (status, "meshed" in error, '"three-phase"' in error) == (2, True, True)
    assert cli(*short)[0] == 0
    assert cli(*short, "--set", setting, "--set", "feeder.edits=Open Line.ca 1")[0] == 0


def test_the_equivalent_still_warns_of_every_line_that_has_no_stated_rating():
    master = write("""
new line.main bus1=a bus2=b
new line.spur phases=1 bus1=b.2 bus2=c.2
new load.c phases=1 bus1=c.2 kv=7.2 kw=10
""")
    warnings = cosim.check(feeder=master, settings={"feeder.balanced": True}).summary["warnings"]
    assert any("line.main, line.spur" in warning for warning in warnings)
