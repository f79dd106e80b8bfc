"""Studies on users' files. The tiny feeder has loads middle, end and spur of 42, 42 and 21 kW."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.config.loading import load_study, parse_setting
from tests.files import CLEAR_DAY, epw, period, write

DAY = period("2021-05-15")


def series(name, header, cells, timeline=DAY):
    return write(f"time,{header}", *(f"{t:%F %R},{cells}" for t in timeline.times), name=name)


def loads_kw(**inputs):
    results = cosim.check("tiny", settings={"inputs": inputs})
    kw = results.tables["loads"].groupby("load")["kw"].mean().to_dict()
    return kw, " ".join(results.summary["warnings"])


def test_a_study_across_a_clock_change_runs_again_from_its_results(cli):
    autumn = period("2019-11-03", 25)
    epw(days=((11, 2), (11, 3), (11, 4)))
    write("time,lmp", *(f"{t:%F %R},{n}" for n, t in enumerate(autumn.times)), name="lmp.csv")
    series("meters.csv", "middle,end,spur", "10,20,5", autumn)
    write(
        "[feeder]\nsource = 'tiny'\n[time]\nhours = 25\n[dispatch]\ncases = ['static']",
        "[inputs]\nweather = 'town.epw'\nprices = 'lmp.csv'\nload = 'meters.csv'",
        name="study.toml",
    )
    first = cosim.simulate("study.toml", out="out")
    inputs = first.tables["inputs"]
    assert list(inputs["time"]) == list(autumn.times)
    assert list(inputs["price_per_mwh"]) == list(range(25))
    assert inputs["load_pu"].to_numpy() == pytest.approx(35 / 105)
    pd.testing.assert_frame_equal(cosim.simulate("out").tables["source"], first.tables["source"])
    status, out, _ = cli("check", "study.toml", "--json")
    figures = json.loads(out)["inputs"]
    assert status == 0
    assert figures["weather"]["ghi_kwh_per_m2"] == pytest.approx(3 * 5.7)
    assert (figures["prices"]["mean_per_mwh"], figures["load"]["total_kwh"]) == (12, 25 * 35)


def test_meters_give_their_own_kw_and_say_what_is_unmatched():
    kw, warnings = loads_kw(
        load=series("wide.csv", "Load.END (kW),spur_kW,spur_kvar,x", "20,5,9,1")
    )
    bundled, _ = loads_kw()
    assert kw == pytest.approx({"end": 20, "spur": 5, "middle": bundled["middle"]})
    assert "at that bus: x." in warnings
    assert "bundled homes: middle." in warnings
    meters = ("m1,end.1,3", "m2,end.2,4", "m3,spur,5", "m4,middle,6")
    rows = (f"{t:%F %R},{meter}" for meter in meters for t in DAY.times)
    kw, _ = loads_kw(load=write("time,meter,bus,kwh", *rows))
    assert kw == pytest.approx({"end": 7, "spur": 5, "middle": 6})
    with pytest.raises(cosim.InputError, match="belongs to this feeder"):
        loads_kw(load=series("other.csv", "bus,kw", "far,1"))


def test_an_unnamed_series_is_a_home_unless_it_is_too_large_for_one():
    kw, warnings = loads_kw(load=series("home.csv", "kw", "2"))
    assert kw == pytest.approx({"middle": 24, "end": 24, "spur": 12})  # 12, 12 and 6 homes
    assert "peaks coincide" in warnings
    with pytest.raises(cosim.InputError, match=r"inputs\.load_of"):
        loads_kw(load=series("head.csv", "kw", "50"))
    assert loads_kw(load="head.csv", load_of="feeder")[0]["spur"] == pytest.approx(10)
    assert loads_kw(load=series("pu.csv", "load_pu", "0.5"))[0]["end"] == pytest.approx(21)


def test_the_sun_keeps_to_the_loads_clock_when_the_weather_is_from_another_zone():
    chicago = {"inputs.weather": epw(place="41.98,-87.92,-6.0"), "feeder.source": "tiny"}
    cosim.init(settings=chicago)
    for settings, zone in (({}, "America/Chicago"), ({"time.zone": "America/Denver"},) * 2):
        results = cosim.check("study.toml", settings=settings)
        inputs = results.tables["inputs"]
        assert list(np.flatnonzero(inputs["solar_pu"])) == list(range(7, 19))
        assert results.settings["time"]["zone"] == settings.get("time.zone", zone)
        assert any("UTC-06:00" in w for w in results.summary["warnings"]) == bool(settings)


def test_a_cloudy_period_is_told_the_sunniest_day_of_the_file():
    clear = epw(days=((5, 16),)).read_text("utf-8").splitlines()[8:]
    cloudy = epw(days=((5, 14), (5, 15)), ghi=[light / 4 for light in CLEAR_DAY])
    weather = write(*cloudy.read_text("utf-8").splitlines(), *clear, name="mixed.epw")

    def said(start):
        settings = {"inputs.weather": weather, "time.start": start}
        results = cosim.check(feeder="tiny", settings=settings)
        return " ".join(w for w in results.summary["warnings"] if "Solar output" in w)

    assert said("2021-05-15").endswith("set time.start = 2021-05-16.")
    assert not said("2021-05-16")


def test_an_unset_start_is_a_day_that_the_files_hold():
    def start(**inputs):
        return f"{load_study(settings={'inputs': inputs}).time.start:%F %R}"

    may = series("may.csv", "kw", "1", period("2017-05-10", 240))
    march = series("march.csv", "lmp", "1", period("2019-03-01", 48))
    assert start(load=may, weather=epw()) == "2017-05-15 00:00"
    assert start(prices=march) == "2019-03-01 00:00"
    assert start(weather=epw(days=((7, 1), (7, 2)))) == "2021-07-02 00:00"
    with pytest.raises(cosim.InputError, match=r"march\.csv covers 2019-03-01.*inputs\.any_year"):
        cosim.check(feeder="tiny", settings={"inputs": {"load": may, "prices": march}})


def test_a_study_file_as_people_type_it():
    lines = ("[Feeder]", "Regulators = “Locked”", "[limits]", "strict = True", "[inputs]")
    more = (
        r'prices = "data\new.csv"',
        "price-node = 51288",
        "load = 'Circuit'",
        "load_unit = 'kwh'",
    )
    study = load_study(write(*lines, *more, name="study.toml"), resolve_start=False)
    assert (study.feeder.regulators, study.limits.strict) == ("locked", True)
    assert Path(study.inputs.prices) == Path("data/new.csv").resolve()
    inputs = study.inputs
    assert (inputs.price_node, inputs.load, inputs.load_unit) == ("51288", "circuit", "kWh")
    for typed in ("15/05/2021 12:00", "5/15/2021 12:00 PM", "15.5.2021 12:00", "15 May 2021 12:00"):
        start = load_study(write("[time]", f"start = '{typed}'", name="study.toml")).time.start
        assert start.isoformat() == "2021-05-15T12:00:00-07:00"
    with pytest.raises(cosim.InputError, match="write it as 2021-05-15"):
        load_study(write("[time]", "start = '03/04/2021'", name="study.toml"))
    with pytest.raises(cosim.InputError, match=r"v_min_pu = 0,95.*decimal point"):
        load_study(write("[limits]", "v_min_pu = 0,95", name="study.toml"))


def test_text_that_looks_like_a_number_stays_text():
    assert parse_setting("inputs.price_node=1e3") == ("inputs.price_node", "1e3")
    assert parse_setting("inputs.load=2021-05-15") == ("inputs.load", "2021-05-15")
    assert parse_setting("inputs.load_scale=1e3") == ("inputs.load_scale", 1000)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("weather=gone.epw", "should be bundled or a file"),
        ("price_node=SP-15", "bundled prices are NP-15's"),
        ("load_zone=Pacific", "America/Chicago"),
        ("latitude=37", "both latitude and longitude"),
    ],
)
def test_a_wrong_input_setting_is_bad_input(cli, setting, message):
    status, _, error = cli("check", "tiny", "--set", f"inputs.{setting}")
    assert status == 2
    assert message in " ".join(error.split())
