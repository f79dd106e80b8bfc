"""The closed loop: plan, push setpoints, solve in OpenDSS, read back, move on."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cosim.loop.controllers import CONTROLLERS, Window
from cosim.loop.testbed import Testbed
from cosim.loop.violations import find_violations
from cosim.progress import Progress
from cosim.study.schema import DispatchSettings
from dss_models.readings import Readings
from scenarios.arrays import FloatArray
from scenarios.fleet import Fleet, Schedule
from scenarios.timeline import Timeline


@dataclass(frozen=True)
class Run:
    """One case over the whole period, as OpenDSS ran it."""

    fleet: Fleet
    start_level: FloatArray
    readings: Readings
    level: FloatArray  # [step, device], at the end of the step
    violations: pd.DataFrame  # worst first
    objective: float | None = None
    solvers: tuple[str, ...] = ()
    relaxation_gap: float = 0.0
    fallbacks: int = 0

    @property
    def passed(self) -> bool:
        return self.violations.empty


def run_case(testbed: Testbed, fleet: Fleet, case: str, progress: Progress, label: str) -> Run:
    feeder, scenario = testbed.feeder, testbed.scenario
    baseline = fleet.baseline(testbed.site_load_kw)
    controller = CONTROLLERS[case](testbed, fleet, baseline)
    feeder.connect(fleet.name, fleet.site)

    state, states, steps = baseline.start, [], []
    solvers, gap, fallbacks = set[str](), 0.0, 0
    with progress.bar(label, scenario.timeline.steps) as advance:
        for window in horizons(scenario.timeline, testbed.study.dispatch):
            plan = controller.plan(window, state)
            setpoints = plan.schedule
            for row, step in enumerate(window.committed):
                read = feeder.step(
                    testbed.profile_pu[step], setpoints.p_kw[row], setpoints.q_kvar[row]
                )
                state = fleet.after(step, state, setpoints.drive_kw[row], read.device_kw)
                steps.append(read)
                states.append(state)
                advance()
            solvers |= plan.solvers
            gap += plan.relaxation_gap * len(window.committed) / len(window.steps)
            fallbacks += plan.fell_back

    readings, level = Readings.stack(steps), np.array([state.level for state in states])
    drive_kw = np.array([state.drive_kw for state in states])
    applied = Schedule(drive_kw, readings.device_kw, readings.device_kvar)
    return Run(
        fleet=fleet,
        start_level=baseline.start.level,
        readings=readings,
        level=level,
        violations=find_violations(testbed, readings, fleet, level, baseline.service),
        objective=controller.objective(applied, level, readings),
        solvers=tuple(sorted(solvers)),
        relaxation_gap=gap,
        fallbacks=fallbacks,
    )


def horizons(timeline: Timeline, dispatch: DispatchSettings) -> Iterator[Window]:
    """No plan looks past the end of the period, where the service is settled."""
    length = timeline.steps_in(dispatch.horizon_hours)
    stride = timeline.steps_in(dispatch.replan_hours or dispatch.horizon_hours)
    period = range(timeline.steps)
    for first in period[::stride]:
        yield Window(period[first : first + length], period[first : first + stride])
