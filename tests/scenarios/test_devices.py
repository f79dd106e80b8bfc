import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.devices import fleet, scenario

HOME = {"resistance_c_per_kw": 2, "capacitance_kwh_per_c": 2, "cop": 2.5, "setpoint_c": 22.5}
PAPER_HOME = {**HOME, "cop_loss_percent_per_c": 0, "capacity_loss_percent_per_c": 0}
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


def test_cold_takes_away_cop_and_capacity_as_in_resnets_single_speed_unit():
    """At 17 °F it has 0.626 of its rated capacity, and needs 1.356 times the energy."""
    pump = fleet(scenario(outdoor_c=-8.33), heat_pump=HOME).groups[0]
    cop = pump.lift_c_per_kw[0, 0] / 2
    assert cop == pytest.approx(2.5 / 1.356, rel=0.01)
    assert cop * pump.most_kw[0, 0] == pytest.approx(0.626 * 2.5 * 5.6, rel=0.015)


def test_homes_that_the_heat_pump_cannot_warm_are_pointed_out():
    cold, mild = (fleet(scenario(outdoor_c=c), heat_pump=HOME) for c in (-15, 5))
    for devices, said in ((cold, True), (mild, False)):
        level = devices.baseline(np.zeros((24, 1))).level
        assert bool(devices.groups[0].caveat(level)) == said


@pytest.mark.parametrize("step_minutes", [5, 60])
def test_a_water_heater_makes_up_for_its_draws_and_its_wall(step_minutes):
    tank = {"setpoint_c": 55, "loss_w_per_c": 1.5, "use_kwh_per_day": 6}
    run = baseline(scenario(24 * 60 // step_minutes, step_minutes), water_heater=tank)
    wall_kwh = 1.5e-3 * (run.level.mean() - 18) * 24
    assert run.drive_kw.mean() * 24 == pytest.approx(6 + wall_kwh, abs=2e-3)
    assert run.drive_kw.max() <= 4.5
    assert run.drive_kw[: 7 * 60 // step_minutes] == pytest.approx(1.5e-3 * 37)
    assert run.level[-1] == pytest.approx(55)
