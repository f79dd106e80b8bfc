"""The devices' constraints alone, against a price and no network."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optimizers.dispatch.dispatch_program import device_cost, solve_dispatch
from optimizers.dispatch.exact import MixedInteger
from optimizers.errors import InfeasibleError
from optimizers.horizon import Horizon
from optimizers.modelling.affine import FREE as NO_COST
from optimizers.modelling.affine import Cost
from optimizers.networks.base import NetworkTerms
from optimizers.solvers.selection import SolverOptions
from scenarios.devices.base import State
from tests.devices import fleet, scenario

FREE = {"cycling_cost": 0, "solar_credit": 0, "self_discharge_percent": 0}


class Market:
    """Pays for reactive power too, which tempts a relaxed store to run both ways at once."""

    def __init__(self, horizon, per_kvarh):
        self.horizon, self.per_kvarh = horizon, per_kvarh

    def terms(self, injections):
        earned = self.horizon.price_per_kwh[:, None] * injections.p + self.per_kvarh * injections.q
        return NetworkTerms(
            [], Cost(-self.horizon.step_h * earned.sum()), NO_COST, float, None, None
        )


def dispatched(world, per_kvarh=0.0, exact=False, **kinds):
    """Dispatch one device of each kind, and return the solution, levels, fleet and horizon."""
    devices, steps = fleet(world, **kinds), range(world.timeline.steps)
    baseline = devices.baseline(np.ones((len(steps), 1)))
    horizon = Horizon.of(steps, baseline.start, world, baseline)
    market, options = Market(horizon, per_kvarh), SolverOptions("clarabel")
    modes = solve_dispatch(devices, horizon, market, ["relaxed"] * len(kinds), options).directions
    if exact:  # from the worst start there is
        model = MixedInteger.of(devices, horizon, market, [~mode for mode in modes], options)
        modes, proof = model.search(SolverOptions(exact))
        assert (proof.solver, proof.gap_percent < 0.02) == (exact, True)
        assert proof.best < proof.start
    solution = solve_dispatch(devices, horizon, market, modes, options)
    level = devices.levels(steps, baseline.start, solution.schedule)
    return solution, level, devices, horizon


@pytest.mark.parametrize("exact", [False, "scip", "gurobi"])
def test_a_battery_buys_low_and_sells_high(exact):
    world = scenario(2, price_per_mwh=[20, 100])
    solution, *_ = dispatched(world, exact=exact, battery={**FREE, "efficiency": 0.9})
    assert solution.schedule.p_kw[:, 0] == pytest.approx([-5, 5 * 0.81], abs=1e-3)
    # The paper's objective pays the price, and again its difference from the mean of 60.
    assert solution.cost == pytest.approx(5 * (0.02 - 0.04) - 4.05 * (0.1 + 0.04), abs=1e-4)


def test_a_car_without_v2g_charges_in_the_cheapest_hours_that_it_is_home():
    price = np.full(24, 90.0)
    price[[12, 21, 22, 23]] = 1, 30, 10, 20
    ev = {**FREE, "efficiency": 1, "v2g": False, "target_percent": 100}
    solution, *_ = dispatched(scenario(price_per_mwh=price), ev=ev)
    assert -solution.schedule.p_kw[:, 0] == pytest.approx([0] * 21 + [0.8, 9.6, 9.6], abs=1e-3)


def test_a_water_heater_stores_what_it_can_in_the_cheap_hour():
    """A 190-litre tank holds 15 K × 0.221 kWh/K above its setpoint."""
    price = np.full(24, 90.0)
    price[5] = -50
    tank = {"setpoint_c": 55, "loss_w_per_c": 1e-6, "use_kwh_per_day": 4, "cycling_cost": 0}
    solution, level, *_ = dispatched(scenario(price_per_mwh=price), water_heater=tank)
    assert solution.schedule.drive_kw[5] == pytest.approx(15 * 190 * 4.186 / 3600, abs=2e-3)
    assert solution.schedule.drive_kw.sum() == pytest.approx(4, abs=2e-3)
    assert (level.max(), level[-1, 0]) == pytest.approx((70, 55), abs=2e-3)


def test_a_data_centre_puts_work_off_until_its_deadline_and_no_longer():
    centre = {"firm_percent": 50, "deferrable_percent": 20, "deadline_hours": 2, "cycling_cost": 0}
    world = scenario(6, price_per_mwh=[120, 110, 100, 90, 10, 20])
    solution, level, *_ = dispatched(world, data_centre=centre)
    assert -solution.schedule.p_kw[:, 0] == pytest.approx([50, 50, 70, 70, 100, 80], abs=1e-2)
    assert level[:, 0] == pytest.approx([20, 40, 40, 40, 10, 0], abs=1e-2)


def test_a_device_that_cannot_serve_is_named():
    *_, devices, horizon = dispatched(scenario(2), heat_pump={}, battery={})
    empty = replace(horizon, state=State(horizon.state.level - [0, 50], horizon.state.drive_kw))
    with pytest.raises(InfeasibleError, match="battery cannot deliver its service"):
        solve_dispatch(devices, empty, Market(empty, 0), ["relaxed"] * 2, SolverOptions("clarabel"))


def test_curtailment_stops_at_its_budget():
    world = scenario(4, solar_pu=1, price_per_mwh=[-5000, 50, 50, 50])
    solution, level, *_ = dispatched(world, pv={"curtailment_percent": 10})
    assert solution.schedule.p_kw[:, 0] == pytest.approx([7 - 2.8, 7, 7, 7], abs=1e-3)
    assert level[-1] == pytest.approx(2.8, abs=1e-3)


def test_heat_pumps_do_not_cool_on_a_cold_day_to_burn_energy():
    solution, level, *_ = dispatched(
        scenario(outdoor_c=15, price_per_mwh=-900), heat_pump={"setpoint_c": 22}
    )
    assert solution.schedule.drive_kw.min() >= 0
    assert level.max() == pytest.approx(24, abs=1e-3)


@settings(max_examples=40)
@given(
    st.lists(st.integers(-300, 300), min_size=1, max_size=24),
    st.floats(0.7, 1),
    st.floats(0, 0.2),
    st.floats(-15, 45),
    st.sampled_from([15, 60]),
)
def test_a_schedule_is_one_that_real_devices_can_follow(
    prices, efficiency, per_kvarh, outdoor_c, step_minutes
):
    """The levels come from the physics alone, which knows one direction a step.

    They could not stay in bounds, nor cost what the program said, if it had run both ways at once.
    """
    world = scenario(len(prices), step_minutes, 0.5, outdoor_c, prices)
    store = {"efficiency": efficiency}
    solution, level, devices, horizon = dispatched(
        world, per_kvarh, heat_pump={}, ev=store, battery=store
    )
    schedule = solution.schedule
    assert horizon.envelope.shortfall(level).max() < 2e-3
    assert level[-1, 2] == pytest.approx(horizon.state.level[2], abs=2e-3)
    assert (np.hypot(schedule.p_kw, schedule.q_kvar) <= devices.rating_kw + 1e-9).all()
    earned = (horizon.price_per_kwh @ schedule.p_kw).sum() + per_kvarh * schedule.q_kvar.sum()
    applied = device_cost(devices, horizon, schedule, level) - horizon.step_h * earned
    assert applied == pytest.approx(solution.cost, abs=2e-3)
