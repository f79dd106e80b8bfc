"""The controllers that plug into the closed loop, one for each case."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from cosim.loop.own_shapes import profile_pu
from cosim.loop.testbed import Testbed, site_load_kw
from dss_models.readings import OperatingPoint, Readings
from optimizers.dispatch import dispatch
from optimizers.distributed import Consensus
from optimizers.exact import MixedInteger
from optimizers.horizon import Horizon
from optimizers.plan import DispatchOptions, Grid, Plan
from optimizers.program import device_cost
from optimizers.solvers import SolverOptions
from scenarios.arrays import FloatArray
from scenarios.devices.base import Envelope, Order, State
from scenarios.fleet import Baseline, Fleet, Schedule
from scenarios.forecast import forecast


@dataclass(frozen=True)
class Window:
    """The steps that a plan looks at, and the first of them, which are applied."""

    steps: range
    committed: range


@dataclass
class Static:
    """Thermostats, charging on arrival and self-consumption, with no reactive power."""

    optimises: ClassVar[bool] = False

    testbed: Testbed
    fleet: Fleet
    baseline: Baseline

    def plan(self, window: Window, state: State) -> Plan:
        return Plan(self.fleet.uncoordinated(window.committed, state, self.testbed.site_load_kw))

    def setpoints(self, plan: Plan, window: Window, row: int, state: State) -> Schedule:
        """What the devices do in one step of the latest plan, as a schedule of one row."""
        return plan.schedule.during(slice(row, row + 1))

    def objective(self, applied: Schedule, level: FloatArray, readings: Readings) -> float | None:
        """What the run cost by the controller's own measure, if it has one."""
        return None


@dataclass
class Dynamic(Static):
    """The devices are dispatched together, on a forecast of the horizon."""

    optimises = True

    keep_model: Callable[[Window, MixedInteger], None] | None = None

    def plan(self, window: Window, state: State) -> Plan:
        testbed, errors = self.testbed, self.testbed.study.forecast
        expected, fleet = testbed.scenario, self.fleet
        load_kw, profiles = testbed.site_load_kw, testbed.profile_pu
        if errors.any:
            fixed = testbed.network.loads.fixed
            expected = forecast(expected, errors, window.steps, fixed, testbed.study.seed)
            fleet, load_kw = fleet.under(expected), site_load_kw(testbed.network, expected)
            profiles = profile_pu(testbed.feeder, expected)
        uncoordinated = fleet.uncoordinated(window.steps, state, load_kw)
        horizon = Horizon.of(window.steps, state, expected, self.baseline)
        if errors.any:
            horizon = horizon.in_weather(fleet, uncoordinated)

        def rehearse(schedule: Schedule) -> Sequence[OperatingPoint]:
            return testbed.feeder.rehearse(profiles[horizon.steps], schedule.p_kw, schedule.q_kvar)

        limits = testbed.limits.during(horizon.steps)
        limits = limits.with_margin(errors.margin_pu, errors.margin_percent)
        grid = Grid(testbed.network, limits, rehearse, testbed.equivalent)
        keep = self.keep_model and partial(self.keep_model, window)
        plan = dispatch(fleet, horizon, grid, uncoordinated, self._options(), keep)
        levels = fleet.levels(
            window.committed, state, plan.schedule.during(slice(len(window.committed)))
        )
        self._expected_level = np.vstack([state.level, levels])
        return plan

    def setpoints(self, plan: Plan, window: Window, row: int, state: State) -> Schedule:
        if not self.testbed.study.forecast.any:
            return super().setpoints(plan, window, row, state)
        step, service = window.committed[row], self.baseline.service
        order = Order(
            plan.schedule.drive_kw[row],
            plan.schedule.q_kvar[row],
            self._expected_level[row],
            self._expected_level[row + 1],
            Envelope(service.low[step], service.high[step]),
        )
        return self.fleet.follow(step, state, order)

    def objective(self, applied: Schedule, level: FloatArray, readings: Readings) -> float:
        """The dispatch's objective in dollars, with imports and losses as OpenDSS found them."""
        scenario = self.testbed.scenario
        period = Horizon.of(range(len(level)), self.baseline.start, scenario, self.baseline)
        loss_cost = self.testbed.study.dispatch.loss_cost_per_mwh / 1e3
        hourly = period.price_per_kwh * readings.source_kw + loss_cost * readings.losses_kw
        return period.step_h * float(np.sum(hourly)) + device_cost(
            self.fleet, period, applied, level
        )

    def _options(self) -> DispatchOptions:
        settings = self.testbed.study.dispatch
        solver = SolverOptions(
            settings.solver,
            self.testbed.workers,
            settings.gap_percent / 100,
            settings.time_limit_seconds,
        )
        consensus = None
        if settings.coordination == "distributed":
            price_error = settings.price_error_per_mwh / 1e3
            consensus = Consensus(settings.iterations, settings.mismatch_kw, price_error)
        return DispatchOptions(solver, settings.exact, settings.loss_cost_per_mwh / 1e3, consensus)


CONTROLLERS: dict[str, type[Static]] = {"static": Static, "dynamic": Dynamic}
