"""Try a schedule in OpenDSS without applying it, and measure how badly it breaks the limits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dss_models.network.readings import OperatingPoint, Readings
from optimizers.dispatch.dispatch_program import Solution
from optimizers.dispatch.problem import FeederAccess
from scenarios.arrays import FloatArray
from scenarios.fleet import Schedule


@dataclass(frozen=True)
class Trial:
    """A schedule, and what a trial power flow found for it."""

    schedule: Schedule
    points: Sequence[OperatingPoint]  # one for each step
    step_severity: FloatArray  # the worst in each step; infinite if its power flow diverged
    solution: Solution | None = None  # the program that chose its active power, if one did
    solvers: frozenset[str] = frozenset()  # the names of all those that led to it

    @property
    def severity(self) -> float:
        """The worst violation, which is at most 0 if the schedule holds."""
        return float(self.step_severity.max())


def trial_power_flow(schedule: Schedule, grid: FeederAccess, earlier: Trial | None) -> Trial:
    """Return the trial of a schedule.

    If the steps are independent, those whose setpoints are as in `earlier` are not solved again. A
    step that diverges has no operating point to linearise at, so it also keeps that of `earlier`.
    """
    if earlier and grid.trial_of_steps and np.isfinite(earlier.severity):
        before, points = earlier.schedule, list(earlier.points)
        differs = (schedule.p_kw != before.p_kw) | (schedule.q_kvar != before.q_kvar)
        if len(changed := np.flatnonzero(differs.any(axis=1))):
            for row, point in zip(changed, grid.trial_of_steps(schedule, changed), strict=True):
                points[row] = point
    else:
        points = list(grid.trial_power_flow(schedule))
    readings = Readings.stack([point.readings for point in points])
    severity = np.where(readings.converged, grid.limits.severity(readings).max(axis=1), np.inf)
    if earlier is not None:
        pairs = zip(points, earlier.points, strict=True)
        points = [new if new.readings.converged else old for new, old in pairs]
    return Trial(schedule, points, severity)
