"""Each publisher's layout, in a few rows."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from scenarios.errors import ScenarioError
from scenarios.profiles.solar import Position, solar_output
from scenarios.readers.load import read_load
from scenarios.readers.prices import read_prices
from scenarios.readers.sessions import read_sessions
from scenarios.readers.weather import read_weather
from tests.files import CLEAR_DAY, epw, hints, on_steps, period, save, write

DAY = period("2021-01-15")
WEATHER, PRICES, SESSIONS = hints("weather"), hints("prices"), hints("ev_sessions")


def test_a_flat_array_follows_pvwatts_by_hand():
    # 500 W/m² in still air heats the cells by 500 / 25 = 20 K, to their rated 25 °C.
    weather = pd.DataFrame({"ghi": [0, 500, 1200], "temp_air": 5.0, "wind_speed": 0.0})
    assert solar_output(weather, None) == pytest.approx([0, 0.5 * 1.2 * 0.9 * 0.96, 1], abs=0.003)


@pytest.mark.parametrize("resaved", [False, True])
def test_epw_hours_end_at_their_number_in_standard_time(resaved):
    path = epw()
    if resaved:
        path.write_bytes(path.read_text().replace(",", ";").replace(".", ",").encode("utf-16"))
    weather = read_weather(path, WEATHER)
    solar, outdoor = weather.series.onto(period("2033-05-15"), False, False, []).T
    assert weather.facts["ghi_kwh_per_m2"] == pytest.approx(3 * 5.7)
    assert list(np.flatnonzero(solar)) == list(range(7, 19))  # 06:00 PST is 07:00 PDT
    assert outdoor[:3] == pytest.approx([16.4, 15.1, 15.2])


def test_an_epw_marks_a_missing_reading_with_nines():
    weather, warnings = read_weather(epw(ghi=[*CLEAR_DAY[:8], 9999, *CLEAR_DAY[9:]]), WEATHER), []
    solar = on_steps(weather, period("2021-05-15"), warnings=warnings)
    assert solar[9] == pytest.approx((solar[8] + solar[10]) / 2)
    assert "gap" in warnings[0]


def nsrdb(times, stamped=-8):
    """The sun follows Pacific Standard Time, whatever the stamps do."""
    light = [CLEAR_DAY[(t.hour - 8 - stamped) % 24] for t in times]
    return write(
        "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,Version",
        f"NSRDB,1,37.85,-122.22,{stamped},270,-8,v3",
        "Year,Month,Day,Hour,Minute,DHI,DNI,GHI,Clearsky GHI,Temperature,,",
        *(f"{t:%Y,%m,%d,%H,%M},{g},0,{g},999,9,," for t, g in zip(times, light, strict=True)),
    )


@pytest.mark.parametrize("stamped", [-8, 0])
def test_nsrdb_stamps_lie_in_the_middle_of_their_hour(stamped):
    times = pd.date_range("2021-01-15 00:30", periods=48, freq="h")
    weather = read_weather(nsrdb(times, stamped), WEATHER)
    assert weather.facts["ghi_kwh_per_m2"] == pytest.approx(2 * 5.7)
    assert list(np.flatnonzero(on_steps(weather, DAY))) == list(range(7, 17))  # the sun is up
    assert not weather.series.typical


def test_months_from_different_years_make_a_typical_year():
    january, february = (
        pd.date_range(d, periods=24, freq="h") for d in ("1999-01-31", "2008-02-01")
    )
    evening = pd.date_range("2008-01-31 16:00", periods=8, freq="h")  # NSRDB splices in UTC
    times = january[:16].append([evening, february]) + pd.Timedelta("30min")
    weather = read_weather(nsrdb(times), WEATHER)
    solar = on_steps(weather, period("2025-01-31", 48))
    assert solar[12] > 0.7 < solar[36]


def plain_weather(header, cells, times=DAY.times):
    return write(header, *(f"{t:%F %R},{cells(g)}" for t, g in zip(times, CLEAR_DAY, strict=True)))


def test_a_plain_weather_table_in_its_own_units():
    path = plain_weather("time,GHI (kW/m²),Temperature (°F)", lambda ghi: f"{ghi / 1e3},50")
    weather = read_weather(path, WEATHER)
    assert (weather.facts["ghi_kwh_per_m2"], weather.facts["mean_c"]) == pytest.approx((5.7, 10))
    assert "inputs.latitude" in weather.warnings[0]
    path = plain_weather("time,solar_pu,temperature", lambda ghi: f"{ghi / 1e3},50")
    with pytest.raises(ScenarioError, match=r"inputs\.temperature_unit"):
        read_weather(path, WEATHER)
    assert on_steps(read_weather(path, WEATHER, unit="F"), DAY)[11] == 0.85


def test_open_meteo_gives_its_offset_above_the_header():
    header = "latitude,longitude,utc_offset_seconds,timezone\n37.7,-122.4,0,GMT\n\n"
    header += "time,temperature_2m (°C),shortwave_radiation (W/m²)"
    weather = read_weather(
        plain_weather(header, "9,{}".format, DAY.edges[1:].tz_convert(None)), WEATHER
    )
    assert list(np.flatnonzero(on_steps(weather, DAY))) == list(range(7, 17))  # the sun is up
    assert "at 37.7, -122.4" in weather.facts["description"]


def test_irradiance_without_ghi_needs_the_place():
    path = plain_weather("time,direct_solar_irradiance,diffuse_solar_irradiance", "0,{}".format)
    with pytest.raises(ScenarioError, match=r"inputs\.latitude"):
        read_weather(path, WEATHER)
    weather = read_weather(path, WEATHER, Position(37.7, -122.1))
    assert weather.facts["ghi_kwh_per_m2"] == pytest.approx(5.7)


def test_the_sun_shows_up_stamps_that_are_secretly_in_utc():
    path = plain_weather("start,ghi", str, DAY.times.tz_convert("UTC"))
    with pytest.raises(ScenarioError, match=r"8\.0 hours after noon.*inputs\.weather_zone"):
        read_weather(path, WEATHER)


def test_oasis_rows_come_in_any_order_with_their_components():
    autumn = period("2019-11-03", 25)
    edges = autumn.edges.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%S-00:00")
    rows = [
        f"{edges[n]},{edges[n + 1]},2019-11-03,{node},{kind},{scale * n}"
        for n in np.random.default_rng(1).permutation(25)
        for node, kind, scale in (("TH_NP15", "LMP", -1), ("TH_NP15", "MCE", 2), ("SP15", "LMP", 3))
    ]
    path = write("INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,NODE,LMP_TYPE,MW", *rows)
    assert list(on_steps(read_prices(path, PRICES, "np-15"), autumn)) == [-n for n in range(25)]
    for node, message in ((None, r"2 nodes \(SP15, TH_NP15\)"), ("ZP26", "no"), ("P15", "several")):
        with pytest.raises(ScenarioError, match=rf"{message}.* inputs\.price_node"):
            read_prices(path, PRICES, node)


def test_eia_stamps_end_their_hour_in_utc():
    path = write(
        "Hourly Day-Ahead Locational Marginal Prices ($/megawatt)",
        "Source: EIA collected from CAISO",
        "UTC Timestamp (Interval Ending),Local Timestamp Pacific Time (Interval Beginning),"
        "Hour Number,NP-15 LMP,SP-15 LMP,NP-15 (Congestion)",
        "2021-01-15 09:00:00,2021-01-15 00:00:00,1,30,40,1",
        "2021-01-15 10:00:00,2021-01-15 01:00:00,2,32,42,1",
    )
    prices = read_prices(path, PRICES, "NP-15")
    assert list(on_steps(prices, period("2021-01-15", 2, 30))) == [30, 30, 32, 32]
    assert prices.facts["mean_per_mwh"] == 31


def test_a_price_is_brought_to_mwh():
    def prices(header, cell, unit=None):
        path = write(f"time,{header}", *(f"{t:%F %R},{cell}" for t in DAY.times))
        return read_prices(path, PRICES, unit=unit).facts["mean_per_mwh"]

    assert prices("Price ($/kWh)", "$0.12") == prices("cents/kWh", 12) == 120
    assert prices("price", 0.12, "per_kwh") == 120
    with pytest.raises(ScenarioError, match=r"inputs\.price_unit"):
        prices("price", 0.12)


def test_resstock_ends_its_intervals_in_eastern_standard_time():
    ends = pd.date_range("2018-01-15 00:15", periods=192, freq="15min")
    total = "out.electricity.total.energy_consumption"
    rows = [[7, t, 0.5 * (t == pd.Timestamp("2018-01-15 22:00")), 9.0] for t in ends]
    path = save([["bldg_id", "timestamp", total, f"{total}_intensity"], *rows], "parquet")
    for zone, clock in (
        (None, "18:45"),
        (period("2018", zone="America/Chicago").start.tz, "20:45"),
    ):
        kw = on_steps(read_load(path, hints(zone=zone)), period(f"2021-01-15 {clock}", 1, 15))
        assert list(kw) == [2, 0, 0, 0]


def test_green_button_tables():
    autumn = period("2018-11-04", 25)
    rows = (f"Electric usage,{t:%F,%H:00,%H:59},{n},kWh,$0.13," for n, t in enumerate(autumn.times))
    path = write("Name,A", "", "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES", *rows)
    assert list(on_steps(read_load(path, hints()), autumn)) == list(range(25))
    path = write(
        "TYPE,DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh),COST",
        "Electric usage,2021-01-15,12:00,12:14,0.5,0,$0.1",
        "Electric usage,2021-01-15,12:15,12:59,0,1.5,$0",
    )
    assert list(on_steps(read_load(path, hints()), period("2021-01-15 12:00", 1, 15))) == [
        2,
        *[-2] * 3,
    ]
    path = write(
        "UOM,kWh",
        "Meter Number,Date,Start Time,Duration,Consumption,Generation,Net",
        *(f"1,1/15/2021,{clock},30,1,0.25,0.75" for clock in ("12:00 AM", "12:30 AM")),
    )
    assert on_steps(read_load(path, hints()), period("2021-01-15", 1)) == [1.5]


def test_green_button_in_captioned_blocks():
    header = "Energy consumption time period,Usage(Real energy in kilowatt-hours),Reading quality"
    lines = ["Energy Usage Information", '"For location: 1 MAIN ST, TOWN"']
    for day in ("2021-01-15", "2021-01-16"):
        edges = period(day, 24, 30).edges.strftime("%F %T")
        lines += ["", f'"Data for period starting: {edges[0]}  for 24 hours"', header]
        lines += [f'"{a}\u00a0to {b}","0.250",""' for a, b in pairwise(edges)]
    assert list(on_steps(read_load(write(*lines), hints()), period("2021-01-15", 48))) == [0.5] * 48


def test_files_from_another_zone_than_the_feeders_are_pointed_out():
    times = period("2021-01-15", zone="America/Chicago").times
    rows = [f"{t.isoformat()},{ghi}" for t, ghi in zip(times, CLEAR_DAY, strict=True)]
    assert "time.zone" in read_load(write("time,kw", *rows), hints()).warnings[0]
    weather = read_weather(write("time,ghi", *rows), WEATHER, Position(42, -88))
    assert "2.0 hours before noon in America/Los_Angeles" in weather.warnings[0]


def test_watts_are_not_taken_for_a_spreadsheets_dates():
    path = write("time,end (W)", *(f"{t:%F %R},45000" for t in DAY.times))
    assert read_load(path, hints()).facts["total_kwh"] == 24 * 45


def test_green_button_xml():
    reading = (
        "<IntervalReading><timePeriod><duration>1800</duration><start>{}</start></timePeriod>"
        "<value>{}</value></IntervalReading>"
    )
    path = write(
        '<?xml version="1.0"?><feed xmlns="http://naesb.org/espi"><ReadingType><uom>72</uom>',
        "<powerOfTenMultiplier>-1</powerOfTenMultiplier></ReadingType><IntervalBlock>",
        reading.format(1610697600, 5000) + reading.format(1610699400, 10000),
        "</IntervalBlock></feed>",
    )
    assert list(on_steps(read_load(path, hints()), period("2021-01-15", 1, 30))) == [1, 2]


def test_kw_or_kwh():
    path = write("time,usage", *(f"{t:%F %R},1" for t in period("2021-01-15", 24, 15).times))
    with pytest.raises(ScenarioError, match=r"kW or in kWh.*inputs\.load_unit"):
        read_load(path, hints())
    totals = [read_load(path, hints(), unit).facts["total_kwh"] for unit in ("kW", "kWh", "Wh")]
    assert totals == pytest.approx([24, 96, 0.096])


def test_a_register_is_not_taken_for_usage():
    times = period("2021-01-15", 48).times
    path = write("time,kWh", *(f"{t:%F %R},{5000 + n + n % 2 / 2}" for n, t in enumerate(times)))
    with pytest.raises(ScenarioError, match="register"):
        read_load(path, hints())


@pytest.mark.parametrize(
    "lines",
    [
        ["Start_plugin;End_plugout;El_kWh", "21.12.2018 18:30;22.12.2018 07:00;12,5"],
        ["Date,Start Time,End Time,Energy (Wh)", "12/21/2018,6:30 PM,7:00 AM,12500"],
        ["start,Duration (min),energy", "2018-12-21T18:30+01:00,750,12.5"],
        ["Capacity (kWh),start_time,duration,total_charge", "117.6,1110,750,12.5"],
        [
            "connectionTime,doneChargingTime,disconnectTime,kWhDelivered",
            "2018-12-22 02:30Z,2018-12-22 05:00Z,2018-12-22 15:00Z,12.5",
        ],
    ],
)
def test_a_session_log_gives_stays_by_the_clock(lines):
    habits = read_sessions(write(*lines), SESSIONS).habits
    assert [*habits.arrival_hour, *habits.departure_hour, *habits.energy_kwh] == [18.5, 7, 12.5]


def test_sessions_that_are_left_out_are_counted():
    lines = [
        "arrival,departure,kwh",
        "2021-01-15 10:00,2021-01-15 10:05,1",
        "2021-01-15 11:00,NA,2",
    ]
    with pytest.raises(ScenarioError, match="none of its 2 sessions"):
        read_sessions(write(*lines), SESSIONS)
    sessions = read_sessions(write(*lines, "2021-01-15 18:00,2021-01-16 06:00,4"), SESSIONS)
    assert sessions.facts["total_kwh"] == 7
    assert "2 of 3 sessions" in sessions.warnings[0]
