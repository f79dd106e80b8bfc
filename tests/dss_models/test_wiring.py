"""Each conductor is judged by how it is wired. The windings and plain OpenDSS know the answers."""

from contextlib import closing
from itertools import product

import numpy as np
import pytest

import cosim
from dss_models.engine.feeder import Feeder, Operation
from dss_models.engine.instance import METHODS, Engine
from dss_models.engine.opening import open_circuit
from dss_models.network.sensitivity import JacobianPattern, Sensitivity
from dss_models.parsing.reader import read_circuit
from tests.plain_opendss import compile_master
from tests.wirings import (
    HEAD,
    LIGHTING,
    POWER,
    THREE_PHASE,
    WIRE,
    WIRED,
    node_volts,
    solved,
    write,
)

SHORT = {
    "time": {"start": "2021-05-15T11:00", "hours": 2},
    "fleet": {"pv_percent": 60, "battery_percent": 10},
    "limits.unbalance_percent": 5,
}


def opened(master):
    with closing(Engine(read_circuit(str(master)))) as engine:
        return open_circuit(engine, [], {})


def meters_at_end(network):
    """Return the index of each voltmeter at bus `end`, by the numbers of its two nodes."""
    meters, number = network.voltmeters, [0, *(int(n.split(".")[1]) for n in network.nodes)]
    at_end = np.flatnonzero(meters.bus == network.buses.name.index("end"))
    return {(number[meters.plus[m]], number[meters.minus[m]]): m for m in at_end}


def across(volts, pair):
    return abs(volts[f"end.{pair[0]}"] - volts.get(f"end.{pair[1]}", 0))


@pytest.mark.parametrize("with_bases", [True, False])
@pytest.mark.parametrize("kind", WIRED)
def test_voltages_are_judged_between_the_nodes_that_the_wiring_calls_for(kind, with_bases):
    wired = WIRED[kind]
    master = wired.write(with_bases)
    with Feeder(read_circuit(str(master))) as feeder:
        network, voltage_pu = feeder.network, feeder.snapshot.voltage_pu
    volts = node_volts(solved(wired.write()))
    found = {pair: voltage_pu[meter] for pair, meter in meters_at_end(network).items()}
    expected = {pair: across(volts, pair) / nominal for pair, nominal in wired.meters.items()}
    assert found == pytest.approx(expected, rel=1e-3)
    assert set(network.dead_nodes) == set(wired.dead)
    assert 0.95 < voltage_pu.min() < voltage_pu.max() < 1.05


# The figures differ with the dead nodes and with the number of voltages that a bus has.
DRAWN = {(bool(wired.dead), len(wired.meters)): kind for kind, wired in WIRED.items()}.values()


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=pytest.mark.built if k in DRAWN else ()) for k in WIRED]
)
def test_a_study_of_each_wiring_replays_in_plain_opendss_and_compares_equal(kind):
    wired = WIRED[kind]
    results = cosim.simulate(feeder=wired.write(), settings=SHORT, out="run")
    assert not [w for w in results.summary["warnings"] if "stated power" in w]
    names = opened("Master.dss").network
    for case, summary in results.summary["cases"].items():
        assert summary["violations"] == 0
        master = cosim.export(results, case=case, to=case)
        dss, table = compile_master(master), results.tables["voltages"]
        for _, rows in table[table["case"] == case].groupby("time"):
            dss.Text.Command("solve")
            volts, reported = node_volts(dss), rows.set_index("node")["v_pu"]
            for pair, meter in meters_at_end(names).items():
                expected = across(volts, pair) / wired.meters[pair]
                assert reported[names.voltmeters.name[meter]] == pytest.approx(expected, rel=1e-3)
    compared = cosim.compare("run", master, case=case)
    assert compared.tables["voltage_differences"]["difference"].abs().max() < 1e-5


@pytest.mark.parametrize("kind", WIRED)
def test_a_device_on_a_whole_bus_delivers_its_power_as_the_sensitivities_predict(kind):
    with Feeder(read_circuit(str(WIRED[kind].write())), Operation(whole_buses=True)) as feeder:
        network = feeder.network
        site = np.flatnonzero(network.sites.bus == network.buses.name.index("end"))[-1:]
        feeder.connect(["device"], site)
        profiles, p_kw = np.ones((3, len(network.loads.name))), np.array([[5.0], [4.5], [5.5]])
        middle, below, above = feeder.trial_power_flow(profiles, p_kw, 0 * p_kw)
    assert middle.readings.device_kw == pytest.approx([5])
    slopes = Sensitivity(JacobianPattern(network, middle.admittance, site), middle)
    predicted = slopes.voltage(np.arange(len(network.voltmeters.name)))[:, 0, 0]
    change = above.readings.voltage_pu - below.readings.voltage_pu
    assert predicted == pytest.approx(change, abs=1e-6)


@pytest.mark.parametrize("kind", WIRED)
def test_the_balanced_equivalent_of_each_wiring_has_about_its_mean_voltage(kind):
    master = WIRED[kind].write()
    real, balanced = (
        cosim.check(feeder=master, settings={"feeder.balanced": flag}) for flag in (False, True)
    )
    v_pu = [r.tables["snapshot_voltages"].groupby("bus")["v_pu"].mean() for r in (real, balanced)]
    assert v_pu[1]["end"] == pytest.approx(v_pu[0]["end"], abs=0.01)
    source_kw = [r.summary["feeder"]["source_kw"] for r in (real, balanced)]
    assert source_kw[1] == pytest.approx(source_kw[0], rel=0.02)


BANKS = [
    f"new transformer.t buses=[src end] conns=[{high} {low}] kvs=[12.47 {kv}] leadlag={shift}"
    for high, low, kv, shift in product(
        ("wye", "delta"), ("wye", "delta"), (0.48, 34.5), ("lag", "lead")
    )
] + [
    "new autotrans.t buses=[src end] conns=[series wye] kvs=[12.47 4.16]",
    "new autotrans.t phases=1 buses=[src.2 end.2] conns=[series wye] kvs=[7.2 2.4]",
    "new transformer.t phases=1 buses=[src.1.5 src.5.0] kvs=[4.8 2.4]\n"
    "new line.on phases=1 bus1=src.5 bus2=end.1",
    "new transformer.t windings=3 buses=[src end x] conns=[delta wye delta] kvs=[12.47 4.16 .48]",
    "new transformer.t phases=2 buses=[src.1.2.0 end.1.2.0] kvs=[12.47 4.16]",
    "new transformer.t phases=2 buses=[src.1.2.3 end.1.2.3] conns=[delta delta] kvs=[12.47 .48]",
    "new capacitor.series bus1=src bus2=end kv=1 kvar=900",
    "new vsource.s bus1=end basekv=4.16 angle=30 sequence=negative",
]


@pytest.mark.parametrize("bank", BANKS)
def test_nominal_voltages_are_those_of_plain_opendss_with_no_load(bank):
    master = write(f"new circuit.c bus1=src basekv=12.47\n{bank}\n")
    network, volts = opened(master).network, node_volts(solved(master))
    plain, meters = np.array([0, *(volts[node] for node in network.nodes)]), network.voltmeters
    nominal = network.nominal_volts[meters.plus] - network.nominal_volts[meters.minus]
    assert not network.dead_nodes
    assert meters_at_end(network)
    assert nominal == pytest.approx(plain[meters.plus] - plain[meters.minus], rel=1e-3)
    assert np.abs(nominal) == pytest.approx(meters.base_v, rel=1e-3)


SPLIT = f"{LIGHTING} buses=[pole.1 end.1.0 end.0.2]"
WYE = f"{THREE_PHASE} buses=[pole end]"


@pytest.mark.parametrize(
    ("transformer", "bases", "expected_kv"),
    [
        (f"{SPLIT} kvs=[7.2 .12 .12]", "0.2", 0.12),
        (f"{SPLIT} kvs=[7.2 .12 .12] taps=[1 1.05 1.05]", "0.23", 0.12),
        (f"{SPLIT} kvs=[7.2 .25 .25]", "0.4", 0.4 / 3**0.5),
        (f"{SPLIT} kvs=[7.2 .12 .12]", "0.208]\ncalcv\nsetkvbase end kvln=[.125", 0.125),
        (f"{POWER} buses=[pole.1 end.1] kvs=[12.47 .208]", "0.208", 0.208 / 3**0.5),
        (f"{POWER} buses=[pole.1 end.1] kvs=[7.62 7.62]", "", 12.47 / 3**0.5),
        (f"{WYE} kvs=[12.47 13.2]", "0.48", 12.47 / 3**0.5),
        (f"{WYE} kvs=[12.47 12.47] taps=[1 1.05]", "0.48", 12.47 / 3**0.5),
        (f"{WYE} kvs=[12.47 .433]", "0.4", 0.4 / 3**0.5),
        (f"{WYE} kvs=[12.47 .208] taps=[1 1.025]", "0.22 0.208", 0.208 / 3**0.5),
    ],
)
def test_a_base_gives_way_to_the_windings_only_where_it_is_not_their_level(
    transformer, bases, expected_kv
):
    listed = f"set voltagebases=[12.47 {bases}]\n" + ("" if "calcv" in bases else "calcv")
    buses = opened(write(f"{HEAD}new transformer.t {transformer}\n{listed if bases else ''}"))
    buses = buses.network.buses
    assert buses.base_kv[buses.name.index("end")] == pytest.approx(expected_kv, rel=1e-3)


@pytest.mark.parametrize("excited", ["pole", "end"])
def test_a_regulator_built_from_a_series_coil_keeps_the_voltage_level(excited):
    coils = f"buses=[{excited}.1.0 {excited}.1.9] kvs=[7.2 .72]"
    other = "end" if excited == "pole" else "pole"
    network = opened(
        write(f"{HEAD}new transformer.t {POWER} {coils}\n"
              f"new line.j phases=1 bus1={excited}.9 bus2={other}.1 {WIRE}")
    ).network  # fmt: skip
    assert not network.dead_nodes
    assert network.voltmeters.base_v == pytest.approx(12470 / 3**0.5)


def test_a_wye_delta_bank_energises_an_open_phase_from_the_other_two():
    bank = f"new transformer.t {THREE_PHASE} buses=[pole end] conns=[wye delta] kvs=[12.47 .48]"
    master = write(f"{HEAD}{bank}\nedit load.town kw=3\nopen line.main 1 2\n")
    assert abs(node_volts(solved(master))["pole.2"]) == pytest.approx(7200, rel=0.03)
    assert not opened(master).network.dead_nodes


def test_loads_and_producers_on_a_floating_phase_are_not_served():
    extra = """
new load.across phases=1 bus1=end.2.3 kv=12.47 kw=7 model=2
new generator.roof phases=1 bus1=end.1 kv=7.2 kw=5
"""
    circuit = opened(write(HEAD + WIRED["floating phases"].text + extra))
    sites = circuit.network.sites
    assert circuit.stranded == ("generator.roof",)
    assert not sites.live[sites.name.index("across")]
    assert "end.3" in circuit.network.dead_nodes


def test_the_level_of_240_v_names_a_four_wire_delta_beside_a_three_wire_one():
    three_wire = "new transformer.d buses=[pole d] conns=[delta delta] kvs=[12.47 .24]"
    text = HEAD + WIRED["open four-wire delta"].text + three_wire
    buses = cosim.check(feeder=write(text), settings={"limits.levels_kv": [0.24]}).tables["buses"]
    assert set(buses["bus"][buses["judged"]]) == {"lv", "end", "d"}


def test_a_feeder_with_no_bases_and_floating_conductors_converges():
    # The floating conductors of these stubs carry only rounding noise. Without a base, OpenDSS
    # judges their convergence against that noise.
    lines = [HEAD, "new linecode.stub nphases=3 r1=.3 x1=.6 r0=.6 x0=1.8 c1=1 c0=1"]
    for n in range(300):
        lines += [
            f"new line.m{n} bus1={f'm{n - 1}' if n else 'pole'} bus2=m{n} linecode=oh length=.02",
            f"new load.m{n} bus1=m{n} kv=12.47 kw=7",
            f"new line.cutout{n} phases=1 bus1=m{n}.1 bus2=tap{n}.1 switch=yes",
            f"new line.stub{n} bus1=tap{n} bus2=end{n} linecode=stub length={1e-4 * (1 + n / 300)}",
        ]
    plain = solved(write("\n".join([*lines, "set voltagebases=[12.47]", "calcv"]), "based.dss"))
    with Feeder(read_circuit(str(write("\n".join(lines))))) as feeder:
        assert feeder.snapshot.source_kw == pytest.approx(-plain.Circuit.TotalPower()[0], rel=1e-6)
        assert len(feeder.network.dead_nodes) == 4 * 300
        assert feeder.opened.method == METHODS[0]


@pytest.mark.built
def test_a_floating_phase_is_no_difference_from_an_export_of_plain_opendss():
    master = WIRED["floating phases"].write()
    settings = {"time": {"start": "2021-05-15T11:00", "hours": 1}, "dispatch.cases": "static"}
    results = cosim.simulate(feeder=master, settings=settings, out="run")
    dss = compile_master(cosim.export(results, to="export"))
    exported = master.resolve().with_name("voltages.csv")
    dss.Text.Commands(["solve", f'export voltages "{exported}"'])
    assert abs(node_volts(dss)["end.1"]) > 0.2 * 7200
    compared = cosim.compare("run", exported)
    assert compared.tables["voltage_differences"]["difference"].abs().max() < 1e-4
