"""Reduce a year to the 576 hours of California's Integration Capacity Analysis.

These are 24 hours of a low-load day and 24 hours of a high-load day for each of the 12 months.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from scenarios.arrays import FloatArray
from scenarios.scenario import Scenario
from scenarios.timeline import Timeline

STEPS = 12 * 2 * 24
# The days of each month on which the two profiles are dated. They are chosen to avoid the days on
# which clocks change.
LOW_DAY, HIGH_DAY = 16, 17
# The percentiles of load that the Integration Capacity Analysis takes as low and high.
_PERCENTILES = (10, 90)


@dataclass(frozen=True)
class MonthHours(Timeline):
    """A timeline of 24 days, which are dated the 16th and 17th of each month.

    The days are simulated one after another, as if they were consecutive.
    """

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        days = [
            pd.Timestamp(self.start.year, m, d) for m in range(1, 13) for d in (LOW_DAY, HIGH_DAY)
        ]
        hours = pd.DatetimeIndex([day + pd.Timedelta(hours=h) for day in days for h in range(24)])
        return hours.tz_localize(self.start.tz, np.ones(STEPS, dtype=bool), "shift_forward")


def month_hours(year: Scenario, nameplate_kw: FloatArray, spread: FloatArray) -> Scenario:
    """Return a scenario with a low-load day and a high-load day for each month of `year`.

    For each month and hour, the low day pairs the 10th percentile of total load with the 90th
    percentile of solar output, and the high day does the reverse. Where all the days of a month are
    alike, as design days are, each load is instead lowered and raised by the fraction `spread`.
    """
    times, total_kw = year.timeline.times, year.load_pu @ nameplate_kw
    chosen = np.zeros((12, 2, 24), dtype=int)
    sun = np.zeros((12, 2, 24))
    sign = np.zeros((12, 2, 24))
    for month, hour in np.ndindex(12, 24):
        candidates = np.flatnonzero((times.month == month + 1) & (times.hour == hour))
        ranked = candidates[np.argsort(total_kw[candidates], kind="stable")]
        chosen[month, :, hour] = np.percentile(
            np.arange(len(candidates)), _PERCENTILES, method="nearest"
        )
        chosen[month, :, hour] = ranked[chosen[month, :, hour]]
        sun[month, :, hour] = np.percentile(year.solar_pu[candidates], _PERCENTILES[::-1])
        # Even a repeated design day can have up to three values at one clock hour, because of
        # daylight saving and the change from one month to the next.
        if len(np.unique(total_kw[candidates].round(6))) <= 3:
            sign[month, :, hour] = (-1, 1)
    step = chosen.ravel()
    return replace(
        year,
        timeline=MonthHours(year.timeline.start, 60, STEPS),
        solar_pu=sun.ravel(),
        outdoor_c=year.outdoor_c[step],
        price_per_mwh=year.price_per_mwh[step],
        load_pu=year.load_pu[step] * (1 + sign.reshape(-1, 1) * spread),
    )
