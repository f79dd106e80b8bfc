import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scenarios.profiles import design_days
from scenarios.timeline import Timeline


def day(date, step_minutes=60, hours=24):
    start = pd.Timestamp(date, tz="America/Los_Angeles")
    return Timeline(start, step_minutes, hours * 60 // step_minutes)


@given(
    st.lists(st.integers(0, 50), min_size=6, max_size=6),
    st.sampled_from([5, 8, 15, 20, 45, 60]),
    st.booleans(),
)
def test_resampling_conserves_energy_and_sign(hourly, step_minutes, smooth):
    timeline = day("2021-05-15", step_minutes, hours=6)
    stepped = timeline.resample(day("2021-05-15", hours=6).edges, np.array(hourly), smooth)
    assert stepped.sum() * timeline.step_h == pytest.approx(sum(hourly), abs=1e-6)
    assert stepped.min() >= 0


@pytest.mark.parametrize(("date", "noon"), [("2021-01-15", 12.3), ("2021-07-15", 13.25)])
def test_the_sun_culminates_at_solar_noon_in_san_francisco(date, noon):
    timeline = day(date)
    solar = design_days.solar_pu(timeline)
    assert np.average(timeline.clock_hour, weights=solar) == pytest.approx(noon, abs=0.3)
    assert solar[0] == 0
    assert 0.7 < solar.max() <= 1


def test_a_day_on_which_the_clocks_change_has_equal_steps():
    timeline = day("2021-03-14")
    assert list(timeline.times.hour[:4]) == [0, 1, 3, 4]
    assert timeline.clock_hour[design_days.solar_pu(timeline).argmax()] in (11.5, 12.5, 13.5)


def test_homes_differ_and_use_what_the_source_says():
    year = day("2021-01-01", hours=8760)
    load_pu = design_days.load_pu(year, np.array([1, 1, 98]), seed=1)
    assert np.corrcoef(load_pu[:, 0], load_pu[:, 1])[0, 1] < 0.9
    # CityLearn's hundred homes use 576,437 kWh a year.
    assert 3.5 * (load_pu @ [1, 1, 98]).sum() == pytest.approx(576_437, rel=0.02)


def test_prices_peak_in_the_evening():
    timeline = day("2021-05-15")
    assert 18 < timeline.clock_hour[design_days.price_per_mwh(timeline).argmax()] < 22
