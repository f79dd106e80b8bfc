"""The closed loop: plan, push setpoints, solve in OpenDSS, read back, move on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cosim.config.dispatch_settings import DispatchSettings
from cosim.control.controllers import CONTROLLERS, Static, Window
from cosim.loop.violations import find_violations
from cosim.prepare.context import StudyContext
from cosim.progress import Progress
from dss_models.network.readings import Readings
from dss_models.spooling import room_for
from optimizers.dispatch.problem import DispatchResult
from scenarios.arrays import FloatArray, IntArray
from scenarios.fleet import Fleet, Schedule
from scenarios.timeline import Timeline


@dataclass(frozen=True)
class Run:
    """One case as OpenDSS ran it, over the whole period or some stretches of it."""

    steps: IntArray  # of the period; every array below has a row for each
    times: pd.DatetimeIndex
    fleet: Fleet
    start_level: FloatArray
    readings: Readings
    level: FloatArray  # [step, device], at the end of the step
    drive_kw: FloatArray
    violations: pd.DataFrame  # worst first
    objective: float | None = None
    plans: Sequence[tuple[Window, DispatchResult]] = ()

    @property
    def passed(self) -> bool:
        return self.violations.empty

    @property
    def applied(self) -> Schedule:
        return Schedule(self.drive_kw, self.readings.device_kw, self.readings.device_kvar)


def run_case(
    context: StudyContext,
    fleet: Fleet,
    case: str,
    progress: Progress,
    label: str,
    stretches: Sequence[range] | None = None,
) -> Run:
    controller = CONTROLLERS[case](context, fleet, fleet.baseline(context.site_load_kw))
    return run_loop(controller, progress, label, stretches)


def run_loop(
    controller: Static, progress: Progress, label: str, stretches: Sequence[range] | None = None
) -> Run:
    """Over the whole period, or over `stretches` of whole horizons, in order of time.

    Each stretch starts from the state in which the devices' own rules would have left them.
    """
    context, fleet, baseline = controller.context, controller.fleet, controller.baseline
    timeline, plans = context.scenario.timeline, []
    stretches = stretches or [range(timeline.steps)]
    steps = np.concatenate([np.arange(each.start, each.stop) for each in stretches])
    windows = list(horizons(timeline, context.study.dispatch))
    context.feeder.connect(fleet.name, fleet.site)

    level, drive_kw = (room_for((len(steps), len(fleet.name)), float) for _ in range(2))
    with progress.bar(label, len(steps)) as advance:
        done = 0
        for stretch in stretches:
            state = baseline.before(stretch.start)
            for window in (each for each in windows if each.committed.start in stretch):
                plan = controller.plan(window, state)
                for row, step in enumerate(window.committed):
                    asked = controller.setpoints(plan, window, row, state)
                    read = context.step(step, asked.p_kw[0], asked.q_kvar[0])
                    state = fleet.after(step, state, asked.drive_kw[0], read.device_kw)
                    if done == 0:
                        readings = read.blank(len(steps))
                    readings.fill(done, read)
                    level[done], drive_kw[done] = state.level, state.drive_kw
                    done += 1
                    advance()
                plans.append((window, plan.record(len(window.committed))))

    violations = find_violations(context, steps, readings, fleet, level, baseline.service)
    times, start_level = timeline.times[steps], baseline.start.level
    run = Run(steps, times, fleet, start_level, readings, level, drive_kw, violations, plans=plans)
    if len(steps) < timeline.steps:
        return run
    return replace(run, objective=controller.objective(run.applied, level, readings))


def horizons(timeline: Timeline, dispatch: DispatchSettings) -> Iterator[Window]:
    """No plan looks past the end of the period, where the service is settled."""
    length = timeline.steps_in(dispatch.horizon_hours)
    stride = timeline.steps_in(dispatch.replan_hours or dispatch.horizon_hours)
    period = range(timeline.steps)
    for first in period[::stride]:
        yield Window(period[first : first + length], period[first : first + stride])
