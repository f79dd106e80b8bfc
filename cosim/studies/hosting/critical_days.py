"""The few days of a long period on which a capacity is likely to be decided.

They only choose what to run first. The capacity is then confirmed on every day, and a day that
fails there joins them.
"""

import math

import numpy as np
import pandas as pd

from cosim.prepare.context import StudyContext
from cosim.studies.hosting.criteria import CRITERION
from dss_models.network.readings import Readings
from scenarios.arrays import FloatArray

_LONG_HOURS = 168  # up to a week, every level is run over the whole period
_SCREENED_PERCENT = 100.0  # the level whose demand or output ranks the days
_DAYS_A_MEASURE = 3  # of stress, or of nearness to a kind of limit
_FAILING_DAYS = 4  # for each criterion, of those that fail a confirmation


def stress(context: StudyContext, percent: float) -> FloatArray:
    """Measures of how hard each step is on the feeder, as [measure, step].

    The net injection, in all and on each of the most loaded phases, stands for the loading near
    the source. Weighted by each site's impedance
    from the source, it stands for the voltage far from it. Each is taken in both directions.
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


class CriticalDays:
    """A day is 24 hours from the start's time of day, or the whole horizons that cover them."""

    def __init__(self, context: StudyContext) -> None:
        self._context, timeline, dispatch = (
            context,
            context.scenario.timeline,
            context.study.dispatch,
        )
        stride = timeline.steps_in(dispatch.replan_hours or dispatch.horizon_hours)
        self._length = math.ceil(timeline.steps_in(24) / stride) * stride
        self._days: set[int] = set()
        self._ever: set[int] = set()
        self._add_highest(stress(context, _SCREENED_PERCENT))
        self._add_highest(self._nearness(context.base), count=1)

    @classmethod
    def of(cls, context: StudyContext) -> "CriticalDays | None":
        """None where every level is to be run over the whole period."""
        study = context.study
        # With real taps a day's result depends on the days before it.
        dead_bands = study.feeder.regulators == "auto" and context.feeder.has_memory
        if study.time.hours <= _LONG_HOURS or study.hca.search == "stepwise" or dead_bands:
            return None
        return cls(context)

    def stretches(self) -> list[range]:
        """Their steps, with days that follow each other as one stretch."""
        found: list[range] = []
        for day in sorted(self._days):
            steps = range(self._context.scenario.timeline.steps)[day * self._length :][
                : self._length
            ]
            joins = found and found[-1].stop == steps.start
            found.append(range(found.pop().start if joins else steps.start, steps.stop))
        return found

    def __len__(self) -> int:
        return len(self._days)

    def dates(self) -> list[str]:
        """Of every day that has been critical."""
        times = self._context.scenario.timeline.times
        return [f"{times[day * self._length]:%Y-%m-%d}" for day in sorted(self._days | self._ever)]

    def choose_by(self, readings: Readings) -> None:
        """Keep only the days on which a run of the whole period comes nearest to each limit.

        That run knows more than the screening did, and every day costs a coordinator a dispatch.
        """
        self._ever |= self._days
        self._days = set()
        self._add_highest(self._nearness(readings))

    def _nearness(self, readings: Readings) -> FloatArray:
        """To the upper and the lower limits of each kind, as [kind and side, step]."""
        limits, quantities = self._context.limits, self._context.limits.quantities
        parts, nearness = list(quantities.parts.values()), []
        for rows, read in readings.pieces():
            own = limits.during(rows)
            sides = (
                np.array([read.quantities - own.high, own.low - read.quantities]) / quantities.scale
            )
            nearness.append([sides[..., part].max(axis=2, initial=-np.inf) for part in parts])
        by_step = np.concatenate(nearness, axis=-1).reshape(2 * len(parts), -1)
        by_step = np.nan_to_num(by_step, nan=-np.inf, neginf=-np.inf)
        return by_step[np.isfinite(by_step.max(axis=1))]

    def add_failures(self, violations: pd.DataFrame, with_day_before: bool) -> None:
        """`with_day_before` suits a coordinator, which carries stored energy from day to day."""
        step = self._context.scenario.timeline.times.get_indexer(pd.Index(violations["time"]))
        days = pd.DataFrame(
            {"day": step // self._length, "criterion": violations["kind"].map(CRITERION).to_numpy()}
        )
        worst = days.drop_duplicates().groupby("criterion", dropna=False).head(_FAILING_DAYS)["day"]
        self._days.update(worst.tolist(), (worst - 1).clip(0).tolist() if with_day_before else ())

    def _add_highest(self, measures: FloatArray, count: int = _DAYS_A_MEASURE) -> None:
        daily = np.maximum.reduceat(measures, np.arange(0, measures.shape[1], self._length), axis=1)
        self._days.update(np.argsort(-daily, axis=1, kind="stable")[:, :count].ravel().tolist())
