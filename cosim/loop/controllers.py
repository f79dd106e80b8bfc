"""The controllers that plug into the closed loop, one for each case."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cosim.loop.testbed import Testbed
from dss_models.readings import OperatingPoint, Readings
from optimizers.dispatch import DispatchOptions, Grid, Plan, dispatch
from optimizers.horizon import Horizon
from optimizers.program import device_cost
from optimizers.solvers import SolverOptions
from scenarios.arrays import FloatArray
from scenarios.devices.base import State
from scenarios.fleet import Baseline, Fleet, Schedule


@dataclass(frozen=True)
class Window:
    """The steps that a plan looks at, and the first of them, which are applied."""

    steps: range
    committed: range


@dataclass(frozen=True)
class Static:
    """Thermostats, charging on arrival and self-consumption, with no reactive power."""

    optimises: ClassVar[bool] = False

    testbed: Testbed
    fleet: Fleet
    baseline: Baseline

    def plan(self, window: Window, state: State) -> Plan:
        return Plan(self.fleet.uncoordinated(window.committed, state, self.testbed.site_load_kw))

    def objective(self, applied: Schedule, level: FloatArray, readings: Readings) -> float | None:
        """What the run cost by the controller's own measure, if it has one."""
        return None


class Dynamic(Static):
    """One coordinator dispatches every device, and knows the horizon's weather, load and prices."""

    optimises = True

    def plan(self, window: Window, state: State) -> Plan:
        testbed, settings = self.testbed, self.testbed.study.dispatch
        uncoordinated = self.fleet.uncoordinated(window.steps, state, testbed.site_load_kw)
        if not self.fleet.groups:
            return Plan(uncoordinated)
        horizon = Horizon.of(window.steps, state, testbed.scenario, self.baseline)

        def rehearse(schedule: Schedule) -> Sequence[OperatingPoint]:
            profiles = testbed.profile_pu[horizon.steps]
            return testbed.feeder.rehearse(profiles, schedule.p_kw, schedule.q_kvar)

        solver = SolverOptions(
            settings.solver,
            testbed.workers,
            settings.gap_percent / 100,
            settings.time_limit_seconds,
        )
        return dispatch(
            self.fleet,
            horizon,
            Grid(testbed.network, testbed.limits.during(horizon.steps), rehearse),
            uncoordinated,
            DispatchOptions(solver, settings.exact, settings.loss_cost_per_mwh / 1e3),
        )

    def objective(self, applied: Schedule, level: FloatArray, readings: Readings) -> float:
        """The dispatch's objective in dollars, with imports and losses as OpenDSS found them."""
        scenario = self.testbed.scenario
        period = Horizon.of(range(len(level)), self.baseline.start, scenario, self.baseline)
        loss_cost = self.testbed.study.dispatch.loss_cost_per_mwh / 1e3
        hourly = period.price_per_kwh * readings.source_kw + loss_cost * readings.losses_kw
        return period.step_h * float(np.sum(hourly)) + device_cost(
            self.fleet, period, applied, level
        )


CONTROLLERS: dict[str, type[Static]] = {"static": Static, "dynamic": Dynamic}
