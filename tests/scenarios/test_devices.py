import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.devices import fleet, scenario

PAPER_HOME = {"resistance_c_per_kw": 2, "capacitance_kwh_per_c": 2, "cop": 2.5, "setpoint_c": 22.5}
LOSSLESS = {"efficiency": 1, "self_discharge_percent": 0}


def baseline(world, load_kw=0.0, **settings):
    site_load_kw = np.broadcast_to(load_kw, world.timeline.steps).astype(float)[:, None]
    return fleet(world, **settings).baseline(site_load_kw)


@pytest.mark.parametrize(("outdoor_c", "drive_kw"), [(32, -1.9), (2.5, 4.0)])
def test_a_thermostat_draws_the_steady_power(outdoor_c, drive_kw):
    """Heat flows at the difference over R, and the heat pump moves it at that over its COP."""
    run = baseline(scenario(outdoor_c=outdoor_c), heat_pump=PAPER_HOME)
    assert run.drive_kw == pytest.approx(drive_kw)
    assert run.level == pytest.approx(22.5)


@pytest.mark.parametrize("step_minutes", [5, 60])
def test_a_home_too_cold_to_heat_cools_exponentially_and_that_is_its_service(step_minutes):
    world = scenario(8 * 60 // step_minutes, step_minutes, outdoor_c=-20)
    run = baseline(world, heat_pump=PAPER_HOME)
    settles_at_c = -20 + 2 * 2.5 * 5.6
    assert run.level[-1] == pytest.approx(settles_at_c + (22.5 - settles_at_c) * np.exp(-8 / 4))
    assert run.service.low == pytest.approx(np.minimum(run.level, 20.5))


def test_a_car_charges_on_arrival_what_it_drove():
    run = baseline(scenario(), ev={**LOSSLESS, "target_percent": 90})
    assert -run.drive_kw[:, 0] == pytest.approx([0] * 18 + [9.6, 9.6, 0.8, 0, 0, 0])
    assert run.level[[7, 17, 23], 0] == pytest.approx([63, 43, 63])


def test_a_battery_stores_the_surplus_and_covers_the_evening():
    run = baseline(scenario(6), [-2, -9, 0, 1, 8, 3], battery={**LOSSLESS, "reserve_percent": 0})
    assert run.drive_kw[:, 0] == pytest.approx([-2, -5, 0, 1, 5, 1])


@given(
    st.lists(st.floats(-12, 12), min_size=1, max_size=30),
    st.floats(0.6, 1),
    st.floats(0, 5),
    st.sampled_from([5, 30, 60]),
)
def test_self_consumption_conserves_energy_keeps_its_bounds_and_is_cyclic(
    load_kw, efficiency, daily_leak, step_minutes
):
    settings = {"efficiency": efficiency, "self_discharge_percent": daily_leak}
    run = baseline(scenario(len(load_kw), step_minutes), load_kw, battery=settings)
    p, energy, step_h = run.drive_kw[:, 0], run.level[:, 0], step_minutes / 60
    leaked = np.r_[run.start.level, energy[:-1]] * (1 - (1 - daily_leak / 100) ** (step_h / 24))
    stored, drawn = -p[p < 0].sum() * efficiency, p[p > 0].sum() / efficiency
    assert step_h * (stored - drawn) == pytest.approx(leaked.sum(), abs=1e-5)
    assert energy[-1] == pytest.approx(run.start.level[0], abs=1e-5)
    assert np.abs(p).max() <= 5
    assert 1.75 - 1e-9 <= energy.min() <= energy.max() <= 17.5 + 1e-9
