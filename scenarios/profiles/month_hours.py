"""The 576 hours of California's Integration Capacity Analysis, drawn from a year."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from scenarios.arrays import FloatArray
from scenarios.scenario import Scenario
from scenarios.timeline import Timeline

STEPS = 12 * 2 * 24
LOW_DAY, HIGH_DAY = 16, 17  # of each month: no country's clocks change on them
_PERCENTILES = (10, 90)


@dataclass(frozen=True)
class MonthHours(Timeline):
    """The days run one after another, and are stamped as the 16th and 17th of each month."""

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        days = [
            pd.Timestamp(self.start.year, m, d) for m in range(1, 13) for d in (LOW_DAY, HIGH_DAY)
        ]
        hours = pd.DatetimeIndex([day + pd.Timedelta(hours=h) for day in days for h in range(24)])
        return hours.tz_localize(self.start.tz, np.ones(STEPS, dtype=bool), "shift_forward")


def month_hours(year: Scenario, nameplate_kw: FloatArray, spread: FloatArray) -> Scenario:
    """Each month's hours at the 10th and the 90th percentile of load, with sun that is the reverse.

    Where a month's days are all alike, each load is instead lowered and raised by its `spread`.
    """
    times, total_kw = year.timeline.times, year.load_pu @ nameplate_kw
    chosen = np.zeros((12, 2, 24), dtype=int)
    sun = np.zeros((12, 2, 24))
    sign = np.zeros((12, 2, 24))
    for month, hour in np.ndindex(12, 24):
        own = np.flatnonzero((times.month == month + 1) & (times.hour == hour))
        ranked = own[np.argsort(total_kw[own], kind="stable")]
        chosen[month, :, hour] = np.percentile(np.arange(len(own)), _PERCENTILES, method="nearest")
        chosen[month, :, hour] = ranked[chosen[month, :, hour]]
        sun[month, :, hour] = np.percentile(year.solar_pu[own], _PERCENTILES[::-1])
        # A change of the clocks, or of the month, gives a design day up to three values an hour.
        if len(np.unique(total_kw[own].round(6))) <= 3:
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
