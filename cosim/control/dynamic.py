"""The `dynamic` case: a coordinator dispatches all the devices together, one horizon at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cosim.config.dispatch_settings import REACTIVE, DispatchSettings
from cosim.control.base import CaseController, Window
from cosim.control.observation import Observation, expected_scenario
from cosim.prepare.circuit_shapes import profiles_of
from cosim.prepare.context import StudyContext, site_load_kw
from dss_models.network.readings import OperatingPoint, Readings
from optimizers.dispatch.dispatch_program import device_cost
from optimizers.dispatch.distributed import Consensus
from optimizers.dispatch.exact import MixedInteger
from optimizers.dispatch.problem import DispatchOptions, DispatchResult, FeederAccess
from optimizers.dispatch.scheduling import dispatch
from optimizers.horizon import Horizon
from optimizers.sizing.largest import LargestSize
from optimizers.solvers.selection import SolverOptions
from scenarios.arrays import FloatArray, IntArray
from scenarios.devices.base import Envelope, Order, State
from scenarios.fleet import Fleet, Schedule
from scenarios.timeline import Timeline

# Levels, in kWh or °C, that differ by less than this differ only by rounding.
_SAME_LEVEL = 1e-6


@dataclass(frozen=True)
class _SolvedHorizon:
    steps: range
    result: DispatchResult
    level: FloatArray  # that the schedule expects before its first step, and after each step


@dataclass
class DynamicController(CaseController):
    """Solve a dispatch at the start of each window, and hand out its schedule step by step."""

    keep_model: Callable[[Window, MixedInteger], None] | None = None  # is given each program
    # If true, the devices follow `preferred`, or else their own rules, wherever no limit is broken.
    only_if_needed: bool = False
    preferred: Schedule | None = None  # for the whole period

    def __post_init__(self) -> None:
        windows = horizons(self.context.scenario.timeline, self.context.study.dispatch)
        self._windows = {window.committed.start: window for window in windows}
        self._latest: _SolvedHorizon | None = None

    def act(self, seen: Observation) -> Schedule:
        self._baseline = seen.baseline
        if window := self._windows.get(seen.step):
            self._start_window(window, seen.state)
        assert self._latest is not None
        schedule, row = self._latest.result.schedule, seen.step - self._latest.steps.start
        if not self.context.study.forecast.any:
            return schedule.during(slice(row, row + 1))
        # The weather is not what was forecast, so each device follows the schedule as best it can.
        service, level = self._baseline.service, self._latest.level
        band = Envelope(service.low[seen.step], service.high[seen.step])
        drive_kw, q_kvar = schedule.drive_kw[row], schedule.q_kvar[row]
        order = Order(drive_kw, q_kvar, level[row], level[row + 1], band)
        return self.fleet.follow(seen.step, seen.state, order)

    def objective(self, applied: Schedule, level: FloatArray, readings: Readings) -> float:
        """Return the dispatch's objective in dollars, with OpenDSS's imports and losses."""
        baseline = self._baseline
        period = Horizon.of(range(len(level)), baseline.start, self.context.scenario, baseline)
        loss_cost_per_kwh = self.context.study.dispatch.loss_cost_per_mwh / 1e3
        hourly = period.price_per_kwh * readings.source_kw + loss_cost_per_kwh * readings.losses_kw
        network_cost = period.step_h * float(np.sum(hourly))
        return network_cost + device_cost(self.fleet, period, applied, level)

    def _start_window(self, window: Window, state: State) -> None:
        latest = self._latest
        if latest and not self.keep_model and self._nothing_is_new(latest, window, state):
            result = latest.result.during(slice(window.steps.start - latest.steps.start, None))
        else:
            self._latest = self._solve(window, state)
            result = self._latest.result
        self.dispatches.append((window, result.record(len(window.committed))))

    def _nothing_is_new(self, latest: _SolvedHorizon, window: Window, state: State) -> bool:
        """Return whether the rest of the latest schedule is as good as a new one.

        It is if the horizon ends at the same step, the forecast has no errors, and the devices are
        where that schedule expected them to be.
        """
        if window.steps.stop != latest.steps.stop or self.context.study.forecast.any:
            return False
        expected = latest.level[window.steps.start - latest.steps.start]
        return np.allclose(state.level, expected, rtol=0, atol=_SAME_LEVEL)

    def _solve(self, window: Window, state: State) -> _SolvedHorizon:
        """Dispatch one horizon, on the forecast that is known at its start."""
        context, errors = self.context, self.context.study.forecast
        expected = expected_scenario(context, window.steps)
        fleet, load_kw, foreseen = self.fleet, context.site_load_kw, context
        if errors.any:
            fleet, load_kw = fleet.under(expected), site_load_kw(context.network, expected)
            foreseen = replace(
                context, profiles=profiles_of(context.study, context.feeder, expected)
            )
        uncoordinated = fleet.uncoordinated(window.steps, state, load_kw)
        horizon = Horizon.of(window.steps, state, expected, self._baseline)
        if errors.any:
            horizon = horizon.eased_for_weather(fleet, uncoordinated)
        fleet, horizon = _without_unused_flexibility(context, fleet, horizon)
        feeder = feeder_access(foreseen, window.steps)
        keep = self.keep_model and partial(self.keep_model, window)
        guess = self._first_guess(window, uncoordinated)
        result = dispatch(fleet, horizon, feeder, uncoordinated, self._options(), guess, keep)
        levels = fleet.levels(window.steps, state, result.schedule)
        return _SolvedHorizon(window.steps, result, np.vstack([state.level, levels]))

    def _first_guess(self, window: Window, uncoordinated: Schedule) -> Schedule | None:
        """Return the preferred schedule, or the rest of the latest followed by the own rules."""
        latest = self._latest
        if self.only_if_needed:
            return self.preferred and self.preferred.during(
                slice(window.steps.start, window.steps.stop)
            )
        if not latest or latest.steps.stop <= window.steps.start:
            return None
        rest = latest.result.schedule.during(slice(window.steps.start - latest.steps.start, None))
        return rest.followed_by(uncoordinated.during(slice(len(rest.p_kw), None)))

    def _options(self) -> DispatchOptions:
        settings = self.context.study.dispatch
        solver = _solver_options(self.context)
        consensus = None
        if settings.coordination == "distributed":
            price_error = settings.price_error_per_mwh / 1e3
            consensus = Consensus(settings.iterations, settings.mismatch_kw, price_error)
        loss_cost = settings.loss_cost_per_mwh / 1e3
        return DispatchOptions(solver, settings.exact, loss_cost, consensus, self.only_if_needed)


def _solver_options(context: StudyContext) -> SolverOptions:
    settings = context.study.dispatch
    gap = settings.gap_percent / 100
    return SolverOptions(settings.solver, context.workers, gap, settings.time_limit_seconds)


def _without_unused_flexibility(
    context: StudyContext, fleet: Fleet, horizon: Horizon
) -> tuple[Fleet, Horizon]:
    """Return the fleet and the horizon without the flexibility that the study leaves unused."""
    held = context.study.dispatch.uncoordinated
    return fleet.without_reactive_power() if REACTIVE in held else fleet, replace(
        horizon, held=held
    )


def largest_size(context: StudyContext, fleet: Fleet, kind: str, steps: range) -> LargestSize:
    """Connect a fleet, and return the rounds that find the largest size of one of its kinds.

    The horizon of `steps` starts as the devices' own rules would have left it.
    """
    baseline = fleet.baseline(context.site_load_kw)
    state = baseline.before(steps.start)
    horizon = Horizon.of(steps, state, context.scenario, baseline)
    dispatched, horizon = _without_unused_flexibility(context, fleet, horizon)
    context.feeder.connect(fleet.name, fleet.site)
    if steps.start:
        context.feeder.set_stored_kwh(context.base.stored_kwh[steps.start - 1])
    own_rules = fleet.uncoordinated(steps, state, context.site_load_kw)
    grid = feeder_access(context, steps)
    return LargestSize(dispatched, kind, horizon, grid, own_rules, _solver_options(context))


def feeder_access(context: StudyContext, steps: range) -> FeederAccess:
    """Return the optimiser's access to the feeder, for the steps that come next in a run."""

    def of_all_steps(schedule: Schedule) -> Sequence[OperatingPoint]:
        span = slice(steps.start, steps.stop)
        return context.trial_power_flow(span, schedule.p_kw, schedule.q_kvar)

    def of_some_steps(schedule: Schedule, rows: IntArray) -> Sequence[OperatingPoint]:
        p_kw, q_kvar = schedule.p_kw[rows], schedule.q_kvar[rows]
        return context.trial_power_flow(steps.start + rows, p_kw, q_kvar)

    errors = context.study.forecast
    limits = context.limits.during(slice(steps.start, steps.stop))
    limits = limits.with_margin(errors.margin_pu, errors.margin_percent)
    in_order_only = context.feeder.has_memory or context.feeder.existing.remembers
    some = None if in_order_only else of_some_steps
    return FeederAccess(context.network, limits, of_all_steps, context.equivalent, some)


def horizons(timeline: Timeline, settings: DispatchSettings) -> Iterator[Window]:
    """Yield the period's windows. None looks past its end, where every service is due."""
    length = timeline.steps_in(settings.horizon_hours)
    stride = timeline.steps_in(settings.replan_hours or settings.horizon_hours)
    period = range(timeline.steps)
    for first in period[::stride]:
        yield Window(period[first : first + length], period[first : first + stride])
