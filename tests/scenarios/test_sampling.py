from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from scenarios.scenario import EvHabits
from scenarios.uncertainty.sampling import Spread, perturbed, scenario_seed
from tests.devices import scenario

BASE = replace(
    scenario(48, 30, solar_pu=0.5, outdoor_c=10, price_per_mwh=50),
    load_pu=np.full((48, 3), 0.4),
    ev_habits=EvHabits(np.full(20, 15.0), np.full(20, 5.0), np.full(20, 20.0)),
)
FIXED = np.array([False, False, True])


def sample(generator, count=400, base=BASE, **spread):
    settings = Spread(generator=generator, **spread)
    return [perturbed(base, settings, FIXED, scenario_seed(1, k)) for k in range(count)]


@pytest.mark.parametrize("generator", ["gaussian", "fitted"])
@pytest.mark.parametrize(
    ("series", "mean", "sd"),
    [
        (lambda s: s.solar_pu, 0.5, 0.05),
        (lambda s: s.outdoor_c, 10, 1.5),
        (lambda s: s.price_per_mwh, 50, 7.5),
        (lambda s: s.load_pu[:, 0], 0.4, 0.4 * np.hypot(0.05, 0.15)),
    ],
)
def test_each_series_has_the_mean_spread_and_memory_asked_for(generator, series, mean, sd):
    values = np.array([series(s) for s in sample(generator, memory_hours=2)])
    assert values.mean() == pytest.approx(mean, abs=0.06 * sd)
    assert values.std() == pytest.approx(sd, rel=0.04)
    assert values[:, 0].std() == pytest.approx(sd, rel=0.12)  # from the first step on
    for lag in (1, 4):
        correlation = np.corrcoef(values[:, lag:].ravel(), values[:, :-lag].ravel())[0, 1]
        assert correlation == pytest.approx(np.exp(-lag / 4) * (generator == "fitted"), abs=0.04)


def test_sites_share_the_common_part_of_their_load_and_fixed_loads_stay():
    load_pu = np.vstack([s.load_pu for s in sample("gaussian")])
    assert np.corrcoef(load_pu[:, :2].T)[0, 1] == pytest.approx(25 / (25 + 225), abs=0.02)
    assert (load_pu[:, 2] == 0.4).all()


def test_the_fitted_sun_is_a_beta_and_keeps_its_mean_near_the_rating():
    bright = replace(BASE, solar_pu=np.full(48, 0.9))
    sun = np.array([s.solar_pu[7] for s in sample("fitted", 1500, bright)])
    size = 0.9 * 0.1 / 0.09**2 - 1
    assert stats.kstest(sun, stats.beta(0.9 * size, 0.1 * size).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("generator", "arrival"), [("gaussian", stats.norm(15, 1)), ("fitted", stats.expon(14, 1))]
)
def test_driving_has_its_distribution(generator, arrival):
    habits = [s.ev_habits for s in sample(generator, 200)]
    arrive, leave, kwh = (np.concatenate([vars(h)[n] for h in habits]) for n in vars(habits[0]))
    assert stats.kstest(arrive, arrival.cdf).pvalue > 0.01
    assert (leave.mean(), leave.std()) == pytest.approx((5, 1), abs=0.05)
    assert (kwh.mean(), kwh.std()) == pytest.approx((20, 4), abs=0.2)


@given(st.sampled_from(["gaussian", "fitted"]), st.floats(0, 1), st.floats(0, 100))
def test_values_stay_physical_at_any_spread(generator, sun, percent):
    base = replace(BASE, solar_pu=np.tile([0, sun, 1], 16))
    keys = ("solar", "load", "site_load", "trip")
    spread = {f"{key}_sd_percent": percent for key in keys} | {"ev_sd_hours": percent / 10}
    drawn = sample(generator, 1, base, **spread)[0]
    assert ((drawn.solar_pu >= 0) & (drawn.solar_pu <= 1)).all()
    assert not drawn.solar_pu[::3].any()
    assert min(drawn.load_pu.min(), drawn.ev_habits.energy_kwh.min()) >= 0
    assert 0 <= drawn.ev_habits.arrival_hour.min() <= drawn.ev_habits.arrival_hour.max() < 24
