"""Choose the few days of a long period that are likely to decide the capacity.

The search runs only these critical days. Its answer is then confirmed on every day, and a day that
fails the confirmation becomes a critical day too.
"""

import math

import numpy as np
import pandas as pd

from cosim.prepare.context import StudyContext
from cosim.studies.hosting.criteria import CRITERION
from dss_models.network.readings import Readings
from scenarios.arrays import FloatArray

# Up to a week, critical days would save little, so every run covers the whole period.
_LONG_HOURS = 168
# The capacity is not yet known when the days are first ranked, so they are ranked at this
# penetration.
_RANKING_PERCENT = 100.0
# Each measure of stress, or of nearness to a limit, chooses this many days. More days slow every
# run, and fewer make it likelier that the confirmation fails and the search is repeated.
_DAYS_PER_MEASURE = 3
# A failed confirmation adds this many of its worst days for each criterion, on the same trade-off.
_FAILING_DAYS = 4


def stress(context: StudyContext, percent: float) -> FloatArray:
    """Return measures of how hard each step is on the feeder, as [measure, step].

    The new DER is at a penetration of `percent`, and no power flow is solved. The net injection, in
    total and on each of the most loaded phases, stands for the loading near the source. The net
    injection weighted by each site's impedance from the source stands for the voltage far from it.
    Each measure appears with both signs, to cover export and import.
    """
    fleet, net_kw = context.fleet(**{context.study.hca.der: percent}), -context.site_load_kw
    drive_kw = fleet.baseline(context.site_load_kw).drive_kw
    np.add.at(net_kw.T, fleet.site, fleet.schedule(drive_kw, drive_kw).p_kw.T)
    premises = context.premises
    phases = pd.Series(premises.nameplate_kw).groupby(list(premises.phase)).sum().nlargest(3).index
    weights = [
        np.ones(len(premises.name)),
        *(np.equal(premises.phase, phase) for phase in phases),
        np.nan_to_num(premises.distance, posinf=0),
    ]
    measures = np.array(weights) @ net_kw.T
    return np.concatenate([measures, -measures])


def is_searched_on_days(context: StudyContext) -> bool:
    """Return whether a search runs only on critical days, and then confirms the whole period."""
    study = context.study
    # With real taps a day's result depends on the days before it.
    dead_bands = study.feeder.regulators == "auto" and context.feeder.has_memory
    return study.time.hours > _LONG_HOURS and study.hca.search != "stepwise" and not dead_bands


class CriticalDays:
    """The days of a long period on which the search runs.

    Days are counted from the period's start. Each lasts 24 hours, rounded up to a whole number of
    the intervals between dispatches.
    """

    def __init__(self, context: StudyContext) -> None:
        self._context = context
        timeline, dispatch = context.scenario.timeline, context.study.dispatch
        dispatch_steps = timeline.steps_in(dispatch.replan_hours or dispatch.horizon_hours)
        self._steps_per_day = math.ceil(timeline.steps_in(24) / dispatch_steps) * dispatch_steps
        self._days: set[int] = set()
        self._earlier_days: set[int] = set()
        self._add_highest(stress(context, _RANKING_PERCENT))
        self._add_highest(context.limits.nearness(context.base), count=1)

    @classmethod
    def of(cls, context: StudyContext) -> "CriticalDays | None":
        """Return the study's critical days, or None if every run must cover the whole period."""
        return cls(context) if is_searched_on_days(context) else None

    def stretches(self) -> list[range]:
        """Return the steps of the critical days, with consecutive days joined into one range."""
        period = range(self._context.scenario.timeline.steps)
        found: list[range] = []
        for day in sorted(self._days):
            steps = period[day * self._steps_per_day : (day + 1) * self._steps_per_day]
            if found and found[-1].stop == steps.start:
                found[-1] = range(found[-1].start, steps.stop)
            else:
                found.append(steps)
        return found

    def __len__(self) -> int:
        return len(self._days)

    def dates(self) -> list[str]:
        """Return the date of every day that is critical now or was earlier."""
        times = self._context.scenario.timeline.times
        return [
            f"{times[day * self._steps_per_day]:%Y-%m-%d}"
            for day in sorted(self._days | self._earlier_days)
        ]

    def choose_by(self, readings: Readings) -> None:
        """Replace the critical days with those on which `readings` come nearest to each limit.

        `readings` cover the whole period, so they are a better guide than the first ranking. The
        earlier days are dropped because every day costs the coordinator a dispatch.
        """
        self._earlier_days |= self._days
        self._days = set()
        self._add_highest(self._context.limits.nearness(readings))

    def add_failures(self, violations: pd.DataFrame, with_day_before: bool) -> None:
        """Add the worst days of each criterion, from violations that are in order of severity.

        `with_day_before` also adds the day before each. A coordinator needs that day, because it
        carries stored energy from one day to the next.
        """
        step = self._context.scenario.timeline.times.get_indexer(pd.Index(violations["time"]))
        days = pd.DataFrame(
            {
                "day": step // self._steps_per_day,
                "criterion": violations["kind"].map(CRITERION).to_numpy(),
            }
        )
        worst = days.drop_duplicates().groupby("criterion", dropna=False).head(_FAILING_DAYS)["day"]
        self._days.update(worst.tolist())
        if with_day_before:
            self._days.update((worst - 1).clip(0).tolist())

    def _add_highest(self, measures: FloatArray, count: int = _DAYS_PER_MEASURE) -> None:
        """Add the `count` days with the highest peaks in each row of `measures`."""
        daily = np.maximum.reduceat(
            measures, np.arange(0, measures.shape[1], self._steps_per_day), axis=1
        )
        self._days.update(np.argsort(-daily, axis=1, kind="stable")[:, :count].ravel().tolist())
