"""Tables as publishers lay them out. Each holds one known day, whatever its shape."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.config.input_files import read_files
from cosim.config.loading import load_study
from cosim.errors import as_input_errors
from tests.files import CLEAR_DAY, on_steps, period, write

ZONE = "America/Chicago"
DAY = period("2023-05-15", zone=ZONE)
HOURS = list(enumerate(DAY.times))
QUARTERS = [(n // 4, t) for n, t in enumerate(period("2023-05-15", 24, 15, ZONE).times)]
HALVES = [(n // 2, t) for n, t in enumerate(period("2023-05-15", 24, 30, ZONE).times)]
HOUR, QUARTER = pd.Timedelta("1h"), pd.Timedelta("15min")
VALUES = np.arange(24) + 10.0  # the price per MWh, or the kW, in each hour of the day


def read(key, lines, zone=ZONE, **inputs):
    settings = {"time.zone": zone, "inputs": {key: write(*lines), **inputs}}
    with as_input_errors():
        return getattr(read_files(load_study(settings=settings, resolve_start=False)), key)


def total(file, timeline=DAY):
    return file.series.onto(timeline, False, False, []).sum(axis=1)


def utc(time):
    return time.tz_convert("UTC")


def across(values):
    return ",".join(f"{value:g}" for value in values)


PRICES = {
    "zone in a column": ["time,tz,price_per_mwh"]
    + [f"{utc(t):%F %R},UTC,{n + 10}" for n, t in HOURS],
    "zone in each row": ['"Start Time","Time Zone","LBMP ($/MWHr)"']
    + [f"{t + HOUR:%m/%d/%Y %T},EDT,{n + 10}" for n, t in HOURS],
    "zone in a title": ["Pacific Gas report,", "Times are in Eastern Standard Time,", "start,lmp"]
    + [f"{t:%F %R},{n + 10}" for n, t in HOURS],
    "zone in a legend": ["start,lmp"]
    + [f"{utc(t):%F %R},{n + 10}" for n, t in HOURS]
    + ["", "Time zone: UTC", "lmp: the price of the hub"],
    "the zone of the report's making": ["Report generated: 05/14/2023 13:00 PDT", "time,lmp"]
    + [f"{t:%F %R},{n + 10}" for n, t in HOURS],
    "a local end beside an end in GMT": ["Interval,GMTIntervalEnd,LMP"]
    + [f"{t + HOUR:%m/%d/%Y %T},{utc(t) + HOUR:%m/%d/%Y %T},{n + 10}" for n, t in HOURS],
    "CET in summer": ["Delivery Start (CET),lmp"]
    + [f"{t.tz_convert('Europe/Oslo'):%F %R},{n + 10}" for n, t in HOURS],
    "hours across, with one for the repeated hour": [
        "date," + ",".join(f"Hour {n}" for n in [1, 2, "3A", "3B", *range(4, 25)]) + ",unit",
        f"2023-05-15,10,11,12,,{across(VALUES[3:])},EUR/MWh",
    ],
    "an empty extra row": ["start,lmp", "2023-05-15 14:08,"]
    + [f"{t:%F %R},{n + 10}" for n, t in HOURS],
    "a market on fixed time": ["REGION,SETTLEMENTDATE,TOTALDEMAND,RRP"]
    + [f"SA1,{utc(t) + 11 * HOUR:%Y/%m/%d %T},900,{n + 10}" for n, t in HOURS],
    "quarters of numbered hours": ["DeliveryDate,DeliveryHour,DeliveryInterval,SPP"]
    + [f"{t:%m/%d/%Y},{n + 1},{t.minute // 15 + 1},{n + 8.5 + t.minute / 15}" for n, t in QUARTERS],
    "numbered periods": ["SETTLEMENT_DATE,SETTLEMENT_PERIOD,price_per_mwh"]
    + [f"15-MAY-2023,{number},{n + 10}" for number, (n, _) in enumerate(HALVES, 1)],
    "parts of a date": ["YR,MO,DY,HR,lmp"] + [f"2023,May,15,{n},{n + 10}" for n, _ in HOURS],
    "day of the year": ["year,doy,time,lmp"] + [f"2023,135,{n + 1}00,{n + 10}" for n, _ in HOURS],
    "ranges of times": ["date,time,lmp"]
    + [f"{t:%F,%R}-{t + QUARTER:%R},{n + 10}" for n, t in QUARTERS],
    "ranges of hours": ["date,hours,lmp"]
    + [f"{t:%F},{n:02} - {n + 1:02},{n + 10}" for n, t in HOURS],
    "ISO intervals": ["interval,lmp"]
    + [f"{t.isoformat()}/{(t + HOUR).isoformat()},{n + 10}" for n, t in HOURS],
    "ranges of two lengths": ["MTU,lmp"]
    + [f"{t:%d.%m.%Y %R} - {t + HOUR:%d.%m.%Y %R},{n + 10}" for n, t in HOURS[:12]]
    + [f"{t:%d.%m.%Y %R} - {t + QUARTER:%d.%m.%Y %R},{n + 10}" for n, t in QUARTERS[48:]],
    "from and to in German": ["Datum von;Datum bis;Deutschland/Luxemburg [€/MWh]"]
    + [f"{t:%d.%m.%Y %R};{t + QUARTER:%d.%m.%Y %R};{n + 10},00" for n, t in QUARTERS],
    "hours across, with components": [
        "Prices for 05/15/2023",
        "Node,Part," + ",".join(f"HE {n}" for n in range(1, 25)),
        f"HUB,LMP,{across(VALUES)}",
        f"HUB,MCC,{across(VALUES / 9)}",
    ],
    "a row of types and a trailer": [
        '"H","Date","Hour Ending","LMP"',
        '"H","String","String","Number"',
    ]
    + [f'"D","{t:%m/%d/%Y}","{n + 1:02}",{n + 10}' for n, t in HOURS]
    + ['"T","24 lines"'],
    "an extra interval": ["Time Stamp,lmp"]
    + [f"{t + QUARTER:%F %T},{n + 10 - 3 * (f'{t:%R}' == '14:00')}" for n, t in QUARTERS]
    + ["2023-05-15 14:05:00,30"],
    "an extra interval within a minute of another": ["Time Stamp,lmp"]
    + [f"{t + QUARTER:%F %T},{n + 10}" for n, t in QUARTERS]
    + ["2023-05-15 14:14:40,24"],
}


@pytest.mark.parametrize("layout", PRICES)
def test_each_layout_of_prices_gives_the_same_day(layout):
    prices = read("prices", PRICES[layout])
    assert total(prices) == pytest.approx(VALUES)
    assert not prices.warnings


def test_any_name_for_the_column_of_nodes_and_no_sum_over_another_column():
    rows = [
        f"{t:%F %R},{hub},DA,{n + more}" for n, t in HOURS for hub, more in (("A", 10), ("B", 0))
    ]
    assert total(read("prices", ["time,Lugar,Market,lmp", *rows], price_node="A")) == pytest.approx(
        VALUES
    )
    both = ["time,node,Market,lmp", *rows, *(row.replace("DA,", "RT,1") for row in rows)]
    with pytest.raises(cosim.InputError, match='prices_where = "Market = DA"'):
        read("prices", both, price_node="A")
    chosen = read("prices", both, price_node="A", prices_where="market = da")
    assert total(chosen) == pytest.approx(VALUES)


@pytest.mark.parametrize("day", ["2023-03-12", "2023-11-05"])
def test_periods_that_count_elapsed_time_through_a_change_of_the_clocks(day):
    timeline = period(day, 23 if "-03-" in day else 25, zone=ZONE)
    rows = [f"{day},{n + 1},{n // 2}" for n in range(2 * timeline.steps)]
    prices = read("prices", ["date,period,lmp", *rows])
    assert list(on_steps(prices, timeline)) == list(range(timeline.steps))


@pytest.mark.parametrize(
    ("key", "heading"), [("prices", "lmp"), ("load", "kw"), ("weather", "temp")]
)
def test_an_empty_row_for_the_skipped_hour_is_dropped(key, heading):
    wall = pd.date_range("2023-03-11", periods=72, freq="h")
    rows = [f"{t:%F %R},{'' if f'{t:%d %H}' == '12 02' else t.hour}" for t in wall]
    file = read(key, [f"time,{heading}", *rows])
    assert list(on_steps(file, period("2023-03-13", zone=ZONE))) == list(range(24))


SHAPES = np.column_stack([VALUES / 4 + np.sin(VALUES), VALUES / 4 - np.sin(VALUES), VALUES / 2])
FEEDERS = {
    "phases and their total": ["time,kW A,kW B,kW C,kW 3ph"]
    + [f"{t:%F %R},{across([(n + 10) / 3] * 3)},{n + 10}" for n, t in HOURS],
    "a relay's names for them": ["time,MWA,MWB,MWC,MW3"]
    + [f"{t:%F %R},{across([(n + 10) / 3e3] * 3)},{(n + 10) / 1e3}" for n, t in HOURS],
    "a total with no such name": ["time,Main kW,L1 kW,L2 kW,L3 kW"]
    + [f"{t:%F %R},{n + 10},{across(SHAPES[n])}" for n, t in HOURS],
    "other quantities": ["time,F1 MW,F1 MVAR,F1 Ia,F1 Amps B,F1 (kV),F1 Hz,F1 Tap"]
    + [f"{t:%F %R},{(n + 10) / 1e3},1,40,40,12.5,60,3" for n, t in HOURS],
    "statistics": ["time,kW Min,kW Avg,kW Max"] + [f"{t:%F %R},1,{n + 10},99" for n, t in HOURS],
    "a historian's tags": ["time,Tag,Value"]
    + [f"{t:%F %R},F1.{tag},{v}" for n, t in HOURS for tag, v in (("KW", n + 10), ("AMPS", 7))],
    "a column of units": ["time,Value,UOM"]
    + [f"{t:%F %R},{v},{unit}" for n, t in HOURS for unit, v in (("kW", n + 10), ("kVAR", 7))],
    "a total among the rows": ["time,name,kw"]
    + [
        f"{t:%F %R},{m},{(n + 10) * s}"
        for n, t in HOURS
        for m, s in (("A", 0.4), ("B", 0.6), ("Total", 1))
    ],
    "any name for the meters": ["Tariff,Ref,DateTime,KWH/hh"]
    + [f"Std,{meter},{t:%F %T},{(n + 10) / 4}" for meter in ("M1", "M2") for n, t in HALVES],
    "channels, and a date of revision": [
        "ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_END_TIME,USAGE_KWH,KIND",
        *(
            f"'10443,{t:%m/%d/%Y},05/16/2023 07:40:29, {t:%R}, {t + QUARTER:%R},{kwh},{kind}"
            for n, t in QUARTERS
            for kind, kwh in (("Consumption", (n + 12) / 4), ("Surplus Generation", 0.5))
        ),
    ],
    "a home beside its solar and battery": ["time,Home (kW),Solar (kW),Battery (kW),Grid (kW)"]
    + [f"{t:%F %R},{n + 10},3,2,{n + 5}" for n, t in HOURS],
    "produced and consumed": ["time,Energy Produced (Wh),Energy Consumed (Wh)"]
    + [f"{t:%F %R},70,{1000 * (n + 10)}" for n, t in HOURS],
    "delivered and received": ["time,kWh Del,kWh Rec"]
    + [f"{t:%F %R},{n + 12},2" for n, t in HOURS],
    "channels with long names": ["MPRN,Read Value,Read Type,Start"]
    + [
        f"10000000001,{kw},Active {way} Interval (kW),{t:%F %R}"
        for n, t in HALVES
        for way, kw in (("Import", n + 12), ("Export", 2))
    ],
    "mains beside circuits": ["time,Mains_A (kWhs),Mains_B (kWhs),Dryer (kWhs)"]
    + [f"{t:%F %R},{n},10,3" for n, t in HOURS],
    "readings that are flagged or marked as bad": ["time,MW,MW Quality"]
    + [
        f"{t:%F %R},{ {5: '0,Telemetry Failed', 9: '-9999,Good'}.get(n, f'{(n + 10) / 1e3},Good') }"
        for n, t in HOURS
    ],
    "watts in a cell above the header": ["Meter;Unite", "12345;W", "Horodate;Valeur"]
    + [f"{t.isoformat()};{1000 * (n + 10)}" for n, t in HOURS],
    "hours across on a 12-hour clock": [
        "Reading Date," + ",".join(f"{t + HOUR:%I %p} KWH Usage" for _, t in HOURS),
        f"2023-05-15,{across(VALUES)}",
    ],
    "grid and solar": ["dataid,local_15min,air1,grid,solar,solar2,leg1v"]
    + [f"7,{t:%F %T}-05,0.3,{n - 20},25,{5},121" for n, t in QUARTERS],
    "half hours across": [
        "Customer,Postcode,Category,date,"
        + ",".join(f"{t + 2 * QUARTER:%H:%M}" for _, t in HALVES),
        "1,2000,GC,15/05/2023," + across(np.repeat(VALUES / 2 - 1, 2)),
        "1,2000,CL,15/05/2023," + across([1] * 48),
        "1,2000,GG,15/05/2023," + across([7] * 48),
    ],
    "a logger's rows of units and of processing": ["TIMESTAMP,RECORD,P", "TS,RN,kW", ",,Avg"]
    + [f"{t + QUARTER:%F %T},{number},{n + 10}" for number, (n, t) in enumerate(QUARTERS)],
}


@pytest.mark.parametrize("layout", FEEDERS)
def test_each_layout_of_load_gives_the_same_day(layout):
    assert total(read("load", FEEDERS[layout], load_of="feeder")) == pytest.approx(VALUES, abs=1e-3)


@pytest.mark.parametrize(
    ("header", "inputs", "message"),
    [
        ("time,Load (A),Bus kV", {}, "no column of real power"),
        ("time,kVA,kVAR", {}, "no column of real power"),
        ("time,Load (A),kw", {"load_column": "Load (A)"}, "not headed as real power"),
        ("Readings in amps\ntime,north,south", {}, "says that it holds amps"),
        ("time,ND,TSD", {"load_of": "feeder"}, "load_column"),
        ("time,north kW,south kWh", {"load_of": "feeder"}, "load_column"),
        ("time,Total kW,north kW", {}, "load_column"),
    ],
)
def test_what_is_no_load_is_refused(header, inputs, message):
    with pytest.raises(cosim.InputError, match=message):
        read("load", [header, *(f"{t:%F %R},{n + 10},3" for n, t in HOURS)], **inputs)


def test_meters_that_happen_to_add_up_are_all_kept():
    lines = ["time,a,b,c", *(f"{t:%F %R},{n},{n},{2 * n}" for n, t in HOURS)]
    assert read("load", lines).series.names == ("a", "b", "c")


def test_load_that_is_negative_at_noon_or_peaks_at_night_is_pointed_out():
    net = [
        "time,kw",
        *(f"{t:%F %R},{1 - light / 400}" for (_, t), light in zip(HOURS, CLEAR_DAY, strict=True)),
    ]
    assert "negative around noon" in read("load", net).warnings[0]
    times = period("2023-05-15", 96, zone=ZONE).times
    in_utc = ["start,kw", *(f"{utc(t):%F %R},{1 + 2 * (t.hour == 20)}" for t in times)]
    assert "inputs.load_zone" in read("load", in_utc).warnings[0]
    assert not read("load", in_utc, load_zone="UTC").warnings[1:]


def weather_rows(cells, stamp=lambda t: f"{t:%F %R}"):
    return [f"{stamp(t)},{cells(light)}" for (_, t), light in zip(HOURS, CLEAR_DAY, strict=True)]


WEATHER = {
    "a title of the unit and the place": [
        "Station at Lat: 41.9 N  Lon: 87.6 W",
        "Temperatures in degrees Fahrenheit",
        "time,GHI,Temperature",
        *weather_rows(lambda light: f"{light},50"),
    ],
    "names and values in pairs": [
        "Lat (deg N):,41.9",
        "Long (deg W):,87.6",
        "time,Global Horizontal (MJ/m2),Dry Bulb [K],Wind Speed (km/h)",
        *weather_rows(lambda light: f"{light * 0.0036},283.15,130"),
    ],
    "columns of the place": [
        "time,latitude,longitude,ghi,temp_air",
        *weather_rows(lambda light: f"41.9,-87.6,{light},10"),
    ],
    "a legend": [
        "Latitude (decimal degrees): 41.9",
        "Longitude (decimal degrees): -87.6",
        "Slope: 0 deg.",
        "time,G(i),H_sun,T2m",
        *weather_rows(lambda light: f"{light / 1e3},9,50", lambda t: f"{utc(t):%Y%m%d:%H}30"),
        "",
        "G(i): Global irradiance on the inclined plane (kW/m2)",
        "T2m: 2-m air temperature (degree Fahrenheit)",
    ],
    "a header block, in local standard time": [
        "-BEGIN HEADER-",
        "Dates (month/day/year): 05/14/2023 through 05/15/2023 in LST",
        "Location: Latitude  41.9   Longitude -87.6",
        "ALLSKY_SFC_SW_DWN     All Sky Surface Shortwave Downward Irradiance (MJ/hr)",
        "T2M                   Temperature at 2 Meters (C)",
        "-END HEADER-",
        "YEAR,MO,DY,HR,ALLSKY_SFC_SW_DWN,T2M",
        *weather_rows(lambda light: f"{light * 0.0036},10", lambda t: f"{t - HOUR:%Y,%m,%d,%H}"),
    ],
}


@pytest.mark.parametrize("layout", WEATHER)
def test_each_layout_of_weather_gives_the_same_day(layout):
    weather = read("weather", WEATHER[layout])
    assert (weather.facts["ghi_kwh_per_m2"], weather.facts["mean_c"]) == pytest.approx((5.7, 10))
    assert "at 41.9, -87.6" in weather.facts["description"]
    assert list(np.flatnonzero(on_steps(weather, DAY))) == list(range(6, 18))


def test_weather_that_cannot_be_is_pointed_out():
    always_sunny = ["time,latitude,longitude,ghi", *weather_rows(lambda _: "41.9,-87.6,500")]
    with pytest.raises(cosim.InputError, match="around midnight"):
        read("weather", always_sunny)
    january = ["time,air temperature", *(f"2023-01-15 {n:02}:00,{24 + n / 2}" for n in range(24))]
    assert "temperature_unit" in read("weather", january).warnings[0]
    assert "temperature_unit" not in read("weather", january, "America/Lima").warnings[0]
    with pytest.raises(cosim.InputError, match='temperature_unit = "F"'):
        read("weather", ["time,air temperature", *weather_rows(lambda _: 45)])


@pytest.mark.parametrize(
    ("place", "zone"), [("33.4,-112.1", "America/Phoenix"), ("39.7,-105", "America/Denver")]
)
def test_a_station_gives_the_zone_of_its_place(place, zone):
    heading = ["Latitude,Longitude,Time Zone", f"{place},-7", "Year,Month,Day,Hour,Minute,GHI"]
    rows = weather_rows(str, lambda t: f"{t:%Y,%m,%d,%H},30")
    assert load_study(settings={"inputs.weather": write(*heading, *rows)}).time.zone == zone


def lines_offered(error):
    """The settings that a refusal shows, as a user would paste them."""
    return tomllib.loads(str(error).partition("add them to the study file:\n")[2])["inputs"]


def test_a_refusal_shows_the_lines_that_make_the_file_read():
    rows = [f"7;{t:%Y%j%H};3;{n + 10};eor" for n, t in HOURS]
    lines = ["STATIONS_ID;STAND;QN_9;TT_TU;eor", *rows]
    with pytest.raises(cosim.InputError) as refusal:
        read("weather", lines)
    offered = lines_offered(refusal.value)
    assert {"weather_skip_rows", "weather_time_column"} <= set(offered)
    assert "weather_date_format" in str(refusal.value)
    stated = {"weather_time_column": "STAND", "weather_date_format": "%Y%j%H"}
    weather = read("weather", lines, **stated, temperature_column="TT_TU")
    assert total(weather) == pytest.approx(VALUES)


def test_a_mark_of_a_gap_is_read_with_the_setting_that_its_refusal_shows():
    lines = ["time,kw", *(f"{t:%F %R},{'M' if n == 5 else n + 10}" for n, t in HOURS)]
    with pytest.raises(cosim.InputError, match=re.escape('inputs.missing_values = ["M"]')):
        read("load", lines)
    assert total(read("load", lines, missing_values=["M"])) == pytest.approx(VALUES)


def test_air_that_is_warmest_at_night_shows_stamps_in_utc():
    times = period("2023-05-15", 96, zone=ZONE).times
    rows = [f"{utc(t):%F %R},{15 + 5 * np.cos(np.pi * (t.hour - 16) / 12):.1f}" for t in times]
    assert "warmest at 21:00" in read("weather", ["start,temp", *rows]).warnings[0]
    assert "warmest" not in read("weather", ["start,temp", *rows], weather_zone="UTC").warnings[0]


def test_a_file_with_no_header_is_read_by_the_lines_that_its_refusal_shows():
    lines = [f"{t:%F %R},{n + 10}" for n, t in HOURS]
    with pytest.raises(cosim.InputError, match="no header") as refusal:
        read("load", lines)
    assert total(read("load", lines, **lines_offered(refusal.value))) == pytest.approx(VALUES)


def test_settings_state_every_part_of_a_layout():
    rows = [f"{m}|15|5|23|{n + 1}|{(n + 10) / 2}|9" for m in (4, 5) for n, _ in HOURS]
    stated = {
        "load_skip_rows": 2,
        "load_time_column": ["d", "m", "y", "h"],
        "load_date_format": "%d %m %y %H",
        "load_column": "x",
        "load_id_column": "k",
    }
    load = read("load", ["1|2|3|4|5|6|7", "a|b|c|d|e|f|g", "k|d|m|y|h|x|z", *rows], **stated)
    assert load.series.names == ("4", "5")
    assert total(load) == pytest.approx(VALUES)
    with pytest.raises(cosim.InputError, match=re.escape("does not fit inputs.load_date_format")):
        read(
            "load",
            ["time,kw", "2023-05-15 00:00,1", "2023-05-15 01:00,1"],
            load_date_format="%d.%m.%Y",
        )


def test_one_meters_quantities_are_not_taken_for_several_homes():
    header = "Date;Time;Global_active_power;Global_reactive_power;Voltage;Sub_metering_1"
    lines = [header, *(f"{t:%d/%m/%Y;%T};{n + 10};0.4;234.8;1" for n, t in QUARTERS)]
    with pytest.raises(cosim.InputError, match='load_column = "Global_active_power"'):
        read("load", lines, load_unit="kW")
    load = read("load", lines, load_unit="kW", load_column="Global_active_power")
    assert total(load) == pytest.approx(VALUES)


def test_settings_name_the_columns_of_a_session_log():
    lines = ["Ankunft;Abfahrt;Ladeende;Menge", "2023_135 18:30;2023_136 07:00;2023_135 22:00;12,5"]
    with pytest.raises(cosim.InputError, match="arrival_column"):
        read("ev_sessions", lines)
    named = {"arrival_column": "Ankunft", "departure_column": "Abfahrt", "energy_column": "Menge"}
    habits = read("ev_sessions", lines, **named, ev_sessions_date_format="%Y_%j %H:%M").habits
    assert [*habits.arrival_hour, *habits.departure_hour, *habits.energy_kwh] == [18.5, 7, 12.5]


def test_a_meter_file_in_nem12_is_a_load():
    lines = ["100,NEM12,202305170900,A,B", "200,N1,E1,1,E1,N1,S1,kWh,30,"]
    lines += [f"300,20230515,{across(np.repeat(VALUES / 2, 2))},A,,,20230516000000,", "900"]
    day = period("2023-05-15", zone="Australia/Brisbane")
    assert total(read("load", lines, "Australia/Brisbane"), day) == pytest.approx(VALUES)
    assert "set time.zone" in read("load", lines).warnings[0]


def test_load_far_above_the_nameplate_stops_the_study():
    path = write("time,end", *(f"{t:%F %R},42000" for _, t in HOURS))
    settings = {"time.zone": ZONE, "inputs.load": path}
    with pytest.raises(cosim.InputError, match=r"1e\+03 times their nameplate.*load_unit"):
        cosim.check(feeder="tiny", settings=settings)


@pytest.mark.parametrize(("offset", "zone"), [("-06:00", ZONE), ("+00:00", "America/Los_Angeles")])
def test_a_year_in_standard_time_at_a_stated_place_gives_the_zone(offset, zone):
    rows = (
        f"{t:%FT%T}{offset},41.9,-87.6,5" for t in pd.date_range("2021", periods=8760, freq="h")
    )
    path = write("time,latitude,longitude,temp_air", *rows)
    assert load_study(settings={"inputs.weather": path}).time.zone == zone
