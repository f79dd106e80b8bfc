"""The closed loop: plan, push setpoints, solve in OpenDSS, read back, move on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cosim.loop.controllers import CONTROLLERS, Static, Window
from cosim.loop.testbed import Testbed
from cosim.loop.violations import find_violations
from cosim.progress import Progress
from cosim.study.dispatch import DispatchSettings
from dss_models.readings import Readings
from optimizers.plan import Plan
from scenarios.arrays import FloatArray
from scenarios.fleet import Fleet, Schedule
from scenarios.timeline import Timeline


@dataclass(frozen=True)
class Run:
    """One case over the whole period, as OpenDSS ran it."""

    times: pd.DatetimeIndex
    fleet: Fleet
    start_level: FloatArray
    readings: Readings
    level: FloatArray  # [step, device], at the end of the step
    violations: pd.DataFrame  # worst first
    objective: float | None = None
    plans: Sequence[tuple[Window, Plan]] = ()

    @property
    def passed(self) -> bool:
        return self.violations.empty


def run_case(testbed: Testbed, fleet: Fleet, case: str, progress: Progress, label: str) -> Run:
    controller = CONTROLLERS[case](testbed, fleet, fleet.baseline(testbed.site_load_kw))
    return run_loop(controller, progress, label)


def run_loop(controller: Static, progress: Progress, label: str) -> Run:
    testbed, fleet, baseline = controller.testbed, controller.fleet, controller.baseline
    feeder, timeline = testbed.feeder, testbed.scenario.timeline
    feeder.connect(fleet.name, fleet.site)

    state, plans = baseline.start, []
    level, drive_kw = np.empty((2, timeline.steps, len(fleet.name)))
    with progress.bar(label, timeline.steps) as advance:
        for window in horizons(timeline, testbed.study.dispatch):
            plan = controller.plan(window, state)
            for row, step in enumerate(window.committed):
                asked = controller.setpoints(plan, window, row, state)
                read = feeder.step(testbed.profile_pu[step], asked.p_kw[0], asked.q_kvar[0])
                state = fleet.after(step, state, asked.drive_kw[0], read.device_kw)
                if step == 0:
                    readings = read.blank(timeline.steps)
                readings.fill(step, read)
                level[step], drive_kw[step] = state.level, state.drive_kw
                advance()
            plans.append((window, plan.during(slice(len(window.committed)))))

    applied = Schedule(drive_kw, readings.device_kw, readings.device_kvar)
    return Run(
        times=timeline.times,
        fleet=fleet,
        start_level=baseline.start.level,
        readings=readings,
        level=level,
        violations=find_violations(testbed, readings, fleet, level, baseline.service),
        objective=controller.objective(applied, level, readings),
        plans=plans,
    )


def horizons(timeline: Timeline, dispatch: DispatchSettings) -> Iterator[Window]:
    """No plan looks past the end of the period, where the service is settled."""
    length = timeline.steps_in(dispatch.horizon_hours)
    stride = timeline.steps_in(dispatch.replan_hours or dispatch.horizon_hours)
    period = range(timeline.steps)
    for first in period[::stride]:
        yield Window(period[first : first + length], period[first : first + stride])
