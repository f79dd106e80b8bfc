"""The controllers that plug into the closed loop, one for each case."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from cosim.config.dispatch_settings import REACTIVE
from cosim.control.inverters import Inverters
from cosim.prepare.circuit_shapes import profile_pu
from cosim.prepare.context import StudyContext, site_load_kw
from dss_models.network.readings import OperatingPoint, Readings
from optimizers.dispatch.dispatch_program import device_cost
from optimizers.dispatch.distributed import Consensus
from optimizers.dispatch.exact import MixedInteger
from optimizers.dispatch.problem import DispatchOptions, DispatchResult, FeederAccess
from optimizers.dispatch.scheduling import dispatch
from optimizers.horizon import Horizon
from optimizers.solvers.selection import SolverOptions
from scenarios.arrays import FloatArray, IntArray
from scenarios.devices.base import Envelope, Order, State
from scenarios.fleet import Baseline, Fleet, Schedule
from scenarios.uncertainty.forecast import forecast


@dataclass(frozen=True)
class Window:
    """The steps that a plan looks at, and the first of them, which are applied."""

    steps: range
    committed: range


@dataclass
class Static:
    """Thermostats, charging on arrival and self-consumption, with no reactive power."""

    optimises: ClassVar[bool] = False

    context: StudyContext
    fleet: Fleet
    baseline: Baseline

    def plan(self, window: Window, state: State) -> DispatchResult:
        steps, known = window.committed, self.baseline
        before = known.level[steps.start - 1] if steps.start else known.start.level
        if np.array_equal(state.level, before):  # as the rules were already worked out
            drive_kw = known.drive_kw[steps.start : steps.stop]
            return DispatchResult(self.fleet.schedule(drive_kw, np.zeros_like(drive_kw)))
        return DispatchResult(self.fleet.uncoordinated(steps, state, self.context.site_load_kw))

    def setpoints(self, plan: DispatchResult, window: Window, row: int, state: State) -> Schedule:
        """What the devices do in one step of the latest plan, as a schedule of one row."""
        return plan.schedule.during(slice(row, row + 1))

    def objective(self, applied: Schedule, level: FloatArray, readings: Readings) -> float | None:
        """What the run cost by the controller's own measure, if it has one."""
        return None


@dataclass
class Local(Static):
    """The same rules, and each PV inverter follows its curves by the voltage at its terminals."""

    def __post_init__(self) -> None:
        is_pv = np.array(self.fleet.kind, dtype=str) == "pv"
        self._inverters = Inverters(self.context, self.fleet.site, is_pv)

    def setpoints(self, plan: DispatchResult, window: Window, row: int, state: State) -> Schedule:
        rules, step = plan.schedule, window.committed[row]
        p_kw, q_kvar = self._inverters.settle(step, rules.p_kw[row], self.fleet.rating_kw)
        drive_kw = np.where(self._inverters.smart, p_kw, rules.drive_kw[row])
        return Schedule(drive_kw[None], p_kw[None], q_kvar[None])


@dataclass
class ReplayController(Static):
    """It repeats the setpoints of an earlier run, which cover the period's `steps`."""

    applied: Schedule
    steps: IntArray

    def plan(self, window: Window, state: State) -> DispatchResult:
        first = int(np.searchsorted(self.steps, window.committed.start))
        return DispatchResult(self.applied.during(slice(first, first + len(window.committed))))


@dataclass(frozen=True)
class _Made:
    steps: range
    plan: DispatchResult
    level: FloatArray  # that it expects before its first step, and after each


@dataclass
class Dynamic(Static):
    """The devices are dispatched together, on a forecast of the horizon."""

    optimises = True

    keep_model: Callable[[Window, MixedInteger], None] | None = None
    only_if_needed: bool = False  # the devices' own rules stand wherever they keep every limit
    _latest: _Made | None = field(default=None, init=False)

    def plan(self, window: Window, state: State) -> DispatchResult:
        latest = self._latest
        if latest and not self.keep_model and self._nothing_is_new(latest, window, state):
            return latest.plan.during(slice(window.steps.start - latest.steps.start, None))
        self._latest = self._make(window, state)
        return self._latest.plan

    def _nothing_is_new(self, latest: _Made, window: Window, state: State) -> bool:
        """Then the rest of the latest plan is as good as a new one, and has had its rehearsal."""
        if window.steps.stop != latest.steps.stop or self.context.study.forecast.any:
            return False
        planned = latest.level[window.steps.start - latest.steps.start]
        return np.allclose(state.level, planned, rtol=0, atol=1e-6)

    def _guess(self, window: Window, uncoordinated: Schedule) -> Schedule | None:
        """The rest of the latest plan, and then the devices' own rules."""
        if not self._latest or self._latest.steps.stop <= window.steps.start:
            return None
        rest = self._latest.plan.schedule.during(
            slice(window.steps.start - self._latest.steps.start, None)
        )
        later = uncoordinated.during(slice(len(rest.p_kw), None))
        return Schedule(
            *map(np.vstack, zip(vars(rest).values(), vars(later).values(), strict=True))
        )

    def _make(self, window: Window, state: State) -> _Made:
        context, errors = self.context, self.context.study.forecast
        expected, fleet = context.scenario, self.fleet
        load_kw, foreseen = context.site_load_kw, context
        if errors.any:
            fixed = context.network.loads.fixed
            expected = forecast(expected, errors, window.steps, fixed, context.seed())
            fleet, load_kw = fleet.under(expected), site_load_kw(context.network, expected)
            foreseen = replace(context, profile_pu=profile_pu(context.feeder, expected))
        uncoordinated = fleet.uncoordinated(window.steps, state, load_kw)
        horizon = Horizon.of(window.steps, state, expected, self.baseline)
        if errors.any:
            horizon = horizon.in_weather(fleet, uncoordinated)
        horizon = replace(horizon, held=context.study.dispatch.uncoordinated)
        if REACTIVE in horizon.held:
            fleet = fleet.without_reactive_power()

        def trial_power_flow(schedule: Schedule) -> Sequence[OperatingPoint]:
            return foreseen.trial_power_flow(horizon.steps, schedule.p_kw, schedule.q_kvar)

        limits = context.limits.during(horizon.steps)
        limits = limits.with_margin(errors.margin_pu, errors.margin_percent)
        grid = FeederAccess(context.network, limits, trial_power_flow, context.equivalent)
        keep = self.keep_model and partial(self.keep_model, window)
        guess = self._guess(window, uncoordinated)
        plan = dispatch(fleet, horizon, grid, uncoordinated, self._options(), guess, keep)
        levels = fleet.levels(window.steps, state, plan.schedule)
        return _Made(window.steps, plan, np.vstack([state.level, levels]))

    def setpoints(self, plan: DispatchResult, window: Window, row: int, state: State) -> Schedule:
        if not (self._latest and self.context.study.forecast.any):
            return super().setpoints(plan, window, row, state)
        step, service = window.committed[row], self.baseline.service
        order = Order(
            plan.schedule.drive_kw[row],
            plan.schedule.q_kvar[row],
            self._latest.level[row],
            self._latest.level[row + 1],
            Envelope(service.low[step], service.high[step]),
        )
        return self.fleet.follow(step, state, order)

    def objective(self, applied: Schedule, level: FloatArray, readings: Readings) -> float:
        """The dispatch's objective in dollars, with imports and losses as OpenDSS found them."""
        scenario = self.context.scenario
        period = Horizon.of(range(len(level)), self.baseline.start, scenario, self.baseline)
        loss_cost = self.context.study.dispatch.loss_cost_per_mwh / 1e3
        hourly = period.price_per_kwh * readings.source_kw + loss_cost * readings.losses_kw
        return period.step_h * float(np.sum(hourly)) + device_cost(
            self.fleet, period, applied, level
        )

    def _options(self) -> DispatchOptions:
        settings = self.context.study.dispatch
        solver = SolverOptions(
            settings.solver,
            self.context.workers,
            settings.gap_percent / 100,
            settings.time_limit_seconds,
        )
        consensus = None
        if settings.coordination == "distributed":
            price_error = settings.price_error_per_mwh / 1e3
            consensus = Consensus(settings.iterations, settings.mismatch_kw, price_error)
        loss_cost = settings.loss_cost_per_mwh / 1e3
        return DispatchOptions(solver, settings.exact, loss_cost, consensus, self.only_if_needed)


CONTROLLERS: dict[str, type[Static]] = {"static": Static, "local": Local, "dynamic": Dynamic}
