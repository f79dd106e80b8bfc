"""Stamps, zones, clock changes, gaps and years, shown on load files."""

from datetime import UTC

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scenarios.errors import ScenarioError
from scenarios.readers.load import read_load
from tests.files import PACIFIC, hints, on_steps, period, save, write

SPELLINGS = (
    *("%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S.000", "%Y/%m/%d %H:%M:%S", "%Y%m%d %H%M"),
    *("%m/%d/%Y %I:%M %p", "%d/%m/%y %H:%M", "%d.%m.%Y %H.%M", "%d-%b-%Y %H:%M"),
    *("%B %d, %Y %I:%M:%S %p", "%a, %d %b %Y %H:%M %Z", "%Y-%m-%d %H:%M%z"),
)


def counting(times, spelling="%Y-%m-%d %H:%M", header="time,kw"):
    """A file whose readings are 0, 1, 2, ..."""
    return write(header, *(f"{time:{spelling}},{n}" for n, time in enumerate(times)))


@settings(max_examples=60)
@given(
    eve=st.sampled_from(["2021-03-13", "2019-11-02", "2020-02-28", "2021-12-31"]),
    file_minutes=st.sampled_from([15, 30, 60]),
    step_minutes=st.sampled_from([5, 20, 60]),
    spelling=st.sampled_from(SPELLINGS),
    ending=st.booleans(),
    backwards=st.booleans(),
    seed=st.integers(0, 99),
)
def test_every_kwh_lands_in_its_own_hour(
    eve, file_minutes, step_minutes, spelling, ending, backwards, seed
):
    edges = period(eve, 48, file_minutes).edges
    kwh = np.random.default_rng(seed).integers(0, 400, len(edges) - 1) / 100
    stamps = (edges[1:] if ending else edges[:-1]).strftime(spelling)
    rows = list(zip(stamps, kwh.tolist(), strict=True))[:: -1 if backwards else 1]
    path = save([["Interval end" if ending else "Interval start", "Usage (kWh)"], *rows])
    order = "day-first" if spelling.startswith("%d") else "month-first"
    load = read_load(path, hints(date_order=order))
    kw = on_steps(load, period(eve, 48, step_minutes))
    assert kw.reshape(48, -1).mean(axis=1) == pytest.approx(kwh.reshape(48, -1).sum(axis=1))
    assert load.facts["total_kwh"] == pytest.approx(kwh.sum())
    assert not load.warnings


@given(st.text("0123456789-/.:+ TZapmJan", max_size=22))
def test_any_stamp_is_read_or_refused(cell):
    path = write("time,kw", "2021-05-15 00:00,1", "2021-05-15 01:00,1", f"{cell},1")
    try:
        assert read_load(path, hints()).facts["rows"] == 3
    except ScenarioError as error:
        assert str(error).startswith("input.csv")


@pytest.mark.parametrize(
    ("day", "endings"),
    [("2021-03-14", [1, 2, *range(4, 25)]), ("2021-11-07", [1, 2, 2, *range(3, 25)])],
)
def test_hours_numbered_by_their_end_across_a_clock_change(day, endings):
    path = write("Date,Hour Ending,kW", *(f"{day},{h},{n}" for n, h in enumerate(endings)))
    kw = on_steps(read_load(path, hints()), period(day, len(endings)))
    assert list(kw) == list(range(len(endings)))


def test_spreadsheet_dates_and_unix_time():
    times = period("2021-05-15").times
    local = times.tz_localize(None)
    serial = 44331 + np.arange(24) / 24  # 44331 is 15 May 2021 in Excel
    for header, columns, form in (
        (["time"], [local.to_pydatetime()], "xlsx"),
        (["date", "time"], [local.date, local.time], "xlsx"),
        (["time"], [times], "parquet"),
        (["time"], [serial.tolist()], "csv"),
        (["time"], [1621062000 + 3600 * np.arange(24)], "csv"),
    ):
        path = save([[*header, "kw"], *zip(*columns, range(24), strict=True)], form)
        assert list(on_steps(read_load(path, hints()), period("2021-05-15"))) == list(range(24))


def test_a_file_that_ignores_the_clock_change_is_in_standard_time():
    load = read_load(counting(pd.date_range("2021-03-14", periods=48, freq="h")), hints())
    assert on_steps(load, period("2021-03-14 12:00", 1)) == [11]
    assert "standard time" in load.warnings[0]


def test_whole_days_show_whether_stamps_start_or_end_and_other_files_must_say():
    edges = period("2021-05-15").edges
    for times in (edges[:-1], edges[1:]):
        assert on_steps(read_load(counting(times), hints()), period("2021-05-15"))[5] == 5
    with pytest.raises(ScenarioError, match=r"line 2: .* inputs\.load_stamps"):
        read_load(counting(edges[9:13]), hints())
    load = read_load(counting(edges[9:13]), hints(marks="end"))
    assert list(on_steps(load, period("2021-05-15 08:00", 4))) == [0, 1, 2, 3]


def test_the_third_of_april_or_the_fourth_of_march():
    path = counting(period("2021-04-03").times, "%d/%m/%Y %H:%M")
    with pytest.raises(ScenarioError, match=r"line 2: time '03/04/2021 00:00'.*inputs\.date_order"):
        read_load(path, hints())
    assert on_steps(read_load(path, hints(date_order="day-first")), period("2021-04-03"))[7] == 7
    later = counting(period("2021-04-12", 48).times, "%d/%m/%Y %H:%M")
    assert on_steps(read_load(later, hints()), period("2021-04-12"))[7] == 7


def test_a_repeated_hour_needs_the_zone_whose_clocks_repeat_it():
    oslo = period("2021-10-31", 25, zone="Europe/Oslo")
    with pytest.raises(ScenarioError, match=r"line 4: .*02:00.* inputs\.load_zone"):
        read_load(counting(oslo.times), hints())
    load = read_load(counting(oslo.times), hints(zone=oslo.start.tz))
    assert list(on_steps(load, oslo)) == list(range(25))
    shuffled = period("2021-11-07", 25).times[np.random.default_rng(1).permutation(25)]
    with pytest.raises(ScenarioError, match="not in order"):
        read_load(counting(shuffled), hints())


def test_a_zone_may_stand_in_the_heading_or_in_the_study():
    times = period("2021-01-15").times.tz_convert(UTC)
    for header, zone in (("Time (UTC),kw", None), ("time,kw", UTC)):
        load = read_load(counting(times, header=header), hints(zone=zone))
        assert list(on_steps(load, period("2021-01-15"))) == list(range(24))


def test_a_short_gap_is_filled_and_a_long_one_refused_where_the_study_needs_it():
    times = period("2021-05-15", 48).times
    rows = [f"{t:%F %R},{'NA' if n == 6 else n}" for n, t in enumerate(times)]
    load, warnings = read_load(write("time,kw", *rows[:5], *rows[6:30], *rows[34:]), hints()), []
    assert list(on_steps(load, period("2021-05-15"), warnings=warnings)) == list(range(24))
    assert "1 gap of up to 120 minutes" in warnings[0]
    assert load.facts["missing_hours"] == 6
    with pytest.raises(ScenarioError, match="from 2021-05-16 06:00 to 2021-05-16 10:00"):
        on_steps(load, period("2021-05-16"))


def test_a_change_of_step_is_not_taken_for_gaps():
    times = period("2021-05-15").times.append(period("2021-05-16", 24, 15).times)
    with pytest.raises(ScenarioError, match="breaks the file's step of 15 minutes"):
        read_load(counting(times, header="time,kwh"), hints())


def test_a_dated_file_serves_another_year_only_on_request():
    load, warnings = read_load(counting(period("2017-05-14", 72).times), hints()), []
    with pytest.raises(ScenarioError, match=r"2017-05-14 00:00 to 2017-05-17.*inputs\.any_year"):
        on_steps(load, period("2021-05-15"))
    assert list(on_steps(load, period("2021-05-15"), True, warnings)) == list(range(24, 48))
    assert "taken from 2017" in warnings[0]


def test_a_leap_year_that_leaves_out_its_leap_day():
    times = period("2020-02-28").times.append(period("2020-03-01").times)
    warnings = []
    kw = on_steps(read_load(counting(times), hints()), period("2020-02-28", 72), warnings=warnings)
    assert list(kw[::24]) == [0, 0, 24]
    assert warnings == ["input.csv has no 29 February, so the 28th is repeated."]


@pytest.mark.parametrize("header", ["month,hour,home_1", "home_1"])
def test_a_year_with_no_dates_fits_any_year_and_wraps_round(header):
    hours = pd.date_range("2018", periods=8760, freq="h")
    rows = [[t.month, t.hour + 1, n][-len(header.split(",")) :] for n, t in enumerate(hours)]
    load = read_load(save([header.split(","), *rows]), hints())
    assert list(on_steps(load, period("2030-12-31 23:00", 2))) == [8759, 0]
    assert list(on_steps(load, period("2024-02-28", 72))[::24]) == [58 * 24, 58 * 24, 59 * 24]
    assert on_steps(load, period("2024-07-01 01:00", 1, zone=PACIFIC)) == [181 * 24]
