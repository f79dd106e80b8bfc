"""A circuit's mistakes and unstated ratings are named, with their cause and remedy."""

import pytest

import cosim
from tests.wirings import HEAD, LIGHTING, POWER, THREE_PHASE, WIRE, node_volts, solved, write

BANK = f"new transformer.t {THREE_PHASE} kvs=[12.47 .48] buses=[pole end]"


def test_a_source_at_another_frequency_is_refused_with_a_remedy_that_works():
    fifty = HEAD.replace("pu=1.01", "pu=1.01 frequency=50")
    assert node_volts(solved(write(fifty)))["pole.1"] == 0
    with pytest.raises(cosim.InputError, match=r"50 Hz.*60 Hz.*DefaultBaseFrequency=50' before"):
        cosim.check(feeder="Master.dss")
    mended = cosim.check(feeder=write("Set DefaultBaseFrequency=50" + fifty))
    assert mended.summary["feeder"]["source_kw"] == pytest.approx(70, rel=0.01)


def test_a_second_source_at_another_frequency_is_named():
    master = write(HEAD + "new vsource.other bus1=pole basekv=12.47 frequency=50")
    with pytest.raises(cosim.InputError, match=r"vsource\.other is at 50 Hz.*frequency=60"):
        cosim.check(feeder=master)
    cosim.check(feeder=master, settings={"feeder.edits": ["Disable Vsource.other"]})


@pytest.mark.parametrize(
    ("transformer", "winding"),
    [
        (f"{POWER} kvs=[7.2 .24] buses=[pole.1 end.1.1]", 2),
        (f"{POWER} kvs=[7.2 .24] buses=[pole.1 end.0]", 2),
        (f"{POWER} kvs=[7.2 .24] buses=[pole.1.1 end.1]", 1),
        (f"{POWER} kvs=[7.2 .24] buses=[pole.0.0 end.1]", 1),
        (f"{POWER} kvs=[7.2 .24] buses=[pole.1 end.1.2]\nnew line.j end.1 end.2 phases=1", 2),
        (f"{LIGHTING} kvs=[7.2 .12 .12] buses=[pole.1 end.1.0 end.0.0]", 3),
        (f"{LIGHTING} kvs=[7.2 .12 .12] buses=[pole.1 end.1.0 end.0.1]", 3),
        (f"{THREE_PHASE} kvs=[12.47 .48] buses=[pole end.1.1.1]", 2),
        (f"{THREE_PHASE} kvs=[12.47 .48] buses=[pole end.1.2.3.3]", 2),
        (f"{THREE_PHASE} kvs=[12.47 .48] buses=[pole end.1.0.0] conns=[delta delta]", 2),
    ],
)  # fmt: skip
def test_a_shorted_winding_is_named(transformer, winding):
    with pytest.raises(cosim.InputError, match=rf"Winding {winding} of transformer\.t is shorted"):
        cosim.check(feeder=write(f"{HEAD}new transformer.t {transformer}"))


@pytest.mark.parametrize(
    "harmless",
    [
        f"new transformer.t {LIGHTING} kvs=[7.2 .12 .12] buses=[pole.1 end.1.0 end.1.0]",
        f"new transformer.t {THREE_PHASE} kvs=[12.47 .48] buses=[pole.1.0.0 end.1.0.0]",
        f"{BANK} buses=[lost end.0.0.0]",
        f"{BANK} buses=[pole end.0.0.0]\nopen transformer.t 1",
        f"{BANK} xht=0",
    ],
)
def test_windings_that_short_nothing_are_accepted(harmless):
    feeder = cosim.check(feeder=write(HEAD + harmless)).summary["feeder"]
    assert feeder["source_kw"] == pytest.approx(70, rel=0.01)


def test_a_transformer_with_zero_reactance_is_named():
    master = write(f"{HEAD}{BANK} xhl=0\nnew load.shop bus1=end kv=.48 kw=70")
    assert abs(node_volts(solved(master))["end.1"]) < 0.5 * 277
    with pytest.raises(cosim.InputError, match=r"transformer\.t has XHL=0.*zero impedance"):
        cosim.check(feeder=master)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (f"{BANK} taps=[0 1]", r"transformer\.t has a winding whose kV or tap is not above zero"),
        ("disable vsource.source", "Every source of circuit c is disabled"),
    ],
)
def test_a_circuit_with_no_voltage_to_trace_is_refused(mistake, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.check(feeder=write(HEAD + mistake))


def test_a_line_with_zero_impedance_is_named():
    master = write(f"{HEAD}new line.jumper bus1=pole bus2=end r1=0 x1=0 r0=0 x0=0")
    with pytest.raises(cosim.InputError, match=r'Line "jumper".*zero impedance'):
        cosim.check(feeder=master)


def test_floating_conductors_that_opendss_cannot_solve_are_named():
    master = write(f"""{HEAD}new line.cutout phases=1 bus1=pole.1 bus2=tap.1 switch=yes
new line.spur bus1=tap bus2=end r1=.3 x1=.6 r0=.6 x0=1.8 c1=0 c0=0 length=.05""")
    assert not solved(master).Solution.Converged()
    with pytest.raises(cosim.InputError, match=r"does not converge.*tap\.2.*capacitance"):
        cosim.check(feeder=master)


@pytest.mark.parametrize(
    ("text", "settings", "warned"),
    [
        (BANK, {}, True),
        (BANK, {"feeder.balanced": True}, True),
        (f"new xfmrcode.k\n{BANK.replace('.t ', '.t xfmrcode=k ')}", {}, True),
        (f"{BANK} normhkva=90 kvas=[150 150]", {}, True),  # A later kVA resets the rating.
        (f"new xfmrcode.k normhkva=90\n{BANK.replace('.t ', '.t xfmrcode=k ')}", {}, True),
        (f"{BANK} normhkva=165", {}, False),
        (f"{BANK} normhkva=165", {"feeder.balanced": True}, False),
        ("new xfmrcode.k kvs=[12.47 .48] normhkva=1100\n"
         "new transformer.t xfmrcode=k buses=[pole end]", {}, False),
        (f"{BANK} normhkva=165\nnew transformer.twin like=t buses=[pole other]", {}, False),
        (BANK, {"feeder.ratings": {"transformer.t": 165}}, False),
        (BANK, {"limits.ignore_elements": ["transformer.*"]}, False),
    ],
)  # fmt: skip
def test_a_transformer_at_the_default_of_110_percent_is_named(text, settings, warned):
    master = write(f"{HEAD}{text}\nnew line.drop bus1=end bus2=shop {WIRE}")
    results = cosim.check(feeder=master, settings=settings)
    said = [warning for warning in results.summary["warnings"] if "110 %" in warning]
    assert bool(said) == warned
    assert all("transformer.t" in warning and "feeder.ratings" in warning for warning in said)
    if warned:
        rating_a = results.tables["branches"].set_index("element")["rating_a"]["transformer.t"]
        assert rating_a == pytest.approx(165 / 12.47 / 3**0.5, rel=1e-4)
