"""Time series read from an input file, and their resampling onto the steps of a study.

Times whose names end in `_s` are seconds since 1970 in UTC.
"""

from dataclasses import dataclass, replace
from datetime import date, timedelta, timezone, tzinfo
from typing import cast

import numpy as np
import pandas as pd

from scenarios.arrays import FloatArray, IntArray, Names
from scenarios.errors import ScenarioError
from scenarios.timeline import Timeline
from scenarios.zones import as_clock

# The longest gap that is filled by linear interpolation. A straight line across a longer gap would
# flatten a daily peak.
MAX_GAP_H = 3
HOUR_S, DAY_S = 3600, 86400


def utc_timestamp(seconds: int) -> pd.Timestamp:
    """Return the UTC timestamp that is `seconds` after the start of 1970."""
    return pd.Timestamp(int(seconds), unit="s", tz="UTC")


@dataclass(frozen=True)
class Series:
    """The mean values of some quantities over a sequence of time intervals.

    The intervals are in order and do not overlap. NaN marks a missing reading.
    """

    source: str  # the file's name
    start_s: IntArray  # since 1970, UTC
    end_s: IntArray
    names: Names
    values: FloatArray  # [interval, name]
    standard_time: timedelta  # the offset from UTC at which the file's days begin
    typical: bool = False  # True for a typical year, whose readings apply to any calendar year

    @property
    def hours(self) -> FloatArray:
        """The length of each interval in hours."""
        return (self.end_s - self.start_s) / HOUR_S

    @property
    def middles(self) -> pd.DatetimeIndex:
        return pd.to_datetime((self.start_s + self.end_s) // 2, unit="s", utc=True)

    def only(self, columns: list[int]) -> "Series":
        """Return the series with only the columns at these positions."""
        names = tuple(self.names[column] for column in columns)
        return replace(self, names=names, values=self.values[:, columns])

    def plus(self, amount: float) -> "Series":
        return replace(self, values=self.values + amount)

    def borrowed(self, theirs: timedelta, ours: timedelta) -> "Series":
        """Shift the series from one time zone to another, keeping the local time of day.

        `theirs` and `ours` are the UTC offsets of standard time where the data was recorded and
        where it is to be used. A reading taken at noon there is moved to noon here.
        """
        shift = theirs - ours
        shift_s = int(shift.total_seconds())
        return replace(
            self,
            start_s=self.start_s + shift_s,
            end_s=self.end_s + shift_s,
            standard_time=self.standard_time - shift,
        )

    def span(self, zone: tzinfo) -> str:
        """Describe the period that the series covers, for a message."""
        first, last = utc_timestamp(self.start_s[0]), utc_timestamp(self.end_s[-1])
        if not self.typical:
            return f"{as_clock(first, zone)} to {as_clock(last, zone)}"
        days = self.middles[[0, -1]].tz_convert(timezone(self.standard_time))
        return " to ".join(f"{day.day} {day:%B}" for day in days) + " of any year"

    def holds(self, start_s: int, end_s: int, any_year: bool) -> bool:
        """Return whether a period lies between the first reading and the last.

        With `any_year`, or for a typical year, the same dates of another year count too.
        """
        moved = self._moved_to_period(start_s, end_s, []) if self.typical or any_year else self
        return moved._covers(start_s, end_s)

    def _covers(self, start_s: int, end_s: int) -> bool:
        if not len(self.start_s):
            return False
        # Instantaneous readings are centred on their timestamps, which leaves up to half an
        # interval uncovered at each end of the file. That much is tolerated.
        slack = np.ceil(self.hours[[0, -1]] * HOUR_S / 2)
        return bool(self.start_s[0] - slack[0] <= start_s and end_s <= self.end_s[-1] + slack[1])

    def onto(
        self, timeline: Timeline, smooth: bool, any_year: bool, warnings: list[str]
    ) -> FloatArray:
        """Return the mean of each column over each step of `timeline`, as [step, name].

        The integral is conserved. Gaps of up to MAX_GAP_H hours are filled, with a sentence added
        to `warnings`, and a longer gap is an error. `smooth` is explained in `Timeline.resample`.
        `any_year` allows the readings to come from the same dates of another year.
        """
        first, last = (int(edge.timestamp()) for edge in timeline.edges[[0, -1]])
        zone = cast(tzinfo, timeline.start.tz)
        by_date = self.typical or any_year or self._skips_leap_day(first, last)
        moved = self._moved_to_period(first, last, warnings) if by_date else self
        if not moved._covers(first, last):
            remedy = "Change time.start or time.hours"
            if moved is self:
                remedy += ", or set inputs.any_year = true to use the same dates of another year"
            raise ScenarioError(
                f"{self.source} covers {self.span(zone)}, and the study runs from "
                f"{as_clock(utc_timestamp(first), zone)} to {as_clock(utc_timestamp(last), zone)}. "
                f"{remedy}."
            )
        near = (moved.end_s > first - DAY_S) & (moved.start_s < last + DAY_S)
        start_s, end_s = moved.start_s[near], moved.end_s[near]
        edges = np.union1d(start_s, end_s)
        if not len(edges) or edges[0] > first:
            edges = np.r_[first, edges]
        if edges[-1] < last:
            edges = np.r_[edges, last]
        values = np.full((len(edges) - 1, len(self.names)), np.nan)
        values[np.searchsorted(edges, start_s)] = moved.values[near]
        # The uncovered half interval at each end of the file does not count as a gap.
        inside = max(first, moved.start_s[0]), min(last, moved.end_s[-1])
        self._fill_gaps(edges, values, inside, zone, warnings)
        return timeline.resample(pd.to_datetime(edges, unit="s", utc=True), values, smooth)

    def _skips_leap_day(self, first: int, last: int) -> bool:
        """Return whether the file covers the period except for a 29 February in or next to it.

        NSRDB leaves that day out of a leap year unless the user asks for it.
        """
        begins = self.end_s[:-1][self.start_s[1:] - self.end_s[:-1] == DAY_S]
        noons = (utc_timestamp(s + DAY_S // 2) + self.standard_time for s in begins)
        leap = [noon.timestamp() for noon in noons if (noon.month, noon.day) == (2, 29)]
        return self._covers(first, last) and any(first - DAY_S < s < last + DAY_S for s in leap)

    def _fill_gaps(
        self,
        edges: IntArray,
        values: FloatArray,
        period: tuple[int, int],
        zone: tzinfo,
        warnings: list[str],
    ) -> None:
        """Replace the NaNs in `values` by linear interpolation, in place.

        `edges` are the boundaries of the rows' intervals. Only gaps that overlap `period` cause a
        warning or, if they are too long, an error.
        """
        middle, filled = (edges[:-1] + edges[1:]) / 2, []
        for column in np.flatnonzero(np.isnan(values).any(axis=0)):
            missing = np.isnan(values[:, column])
            gaps = edges[np.flatnonzero(np.diff(missing, prepend=False, append=False))]
            for begin, end in gaps.reshape(-1, 2):
                if end <= period[0] or begin >= period[1]:
                    continue
                if end - begin > MAX_GAP_H * HOUR_S or missing.all():
                    raise ScenarioError(
                        f"{self.source} has no {self.names[column]} from "
                        f"{as_clock(utc_timestamp(begin), zone)} to "
                        f"{as_clock(utc_timestamp(end), zone)}, and "
                        f"only gaps of up to {MAX_GAP_H} hours are filled. Supply the readings, or "
                        "choose another period with time.start and time.hours."
                    )
                filled.append((begin, end))
            known = ~missing
            values[missing, column] = np.interp(
                middle[missing], middle[known], values[known, column]
            )
        if gaps_filled := sorted(set(filled)):
            count, longest = len(gaps_filled), max(end - begin for begin, end in gaps_filled)
            warnings.append(
                f"{self.source}: {count} gap{'s' * (count > 1)} of up to {longest / 60:g} minutes "
                f"filled with a straight line, the first at "
                f"{as_clock(utc_timestamp(gaps_filled[0][0]), zone)}."
            )

    def _moved_to_period(self, first: int, last: int, warnings: list[str]) -> "Series":
        """Return a series for the period from `first` to `last`, using other years if need be.

        Each day takes the readings of the same date in the nearest year, preferring a year in which
        that day is complete. If there is no complete 29 February, the 28th is repeated.
        """
        offset_s = int(self.standard_time.total_seconds())
        days, begins, counts = np.unique(
            (self.start_s + offset_s) // DAY_S, return_index=True, return_counts=True
        )
        complete = np.add.reduceat(self.hours, begins) >= 24 - MAX_GAP_H
        days_by_date: dict[tuple[int, int], list[int]] = {}
        for index, day in enumerate(map(_date, days)):
            days_by_date.setdefault((day.month, day.day), []).append(index)
        rows, shifts, years = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)], set()
        for wanted in range((first + offset_s) // DAY_S - 1, (last + offset_s) // DAY_S + 2):
            day = _date(wanted)
            leap = (day.month, day.day) == (2, 29)
            choices = [
                i for i in days_by_date.get((day.month, day.day), []) if complete[i] or not leap
            ]
            choices = choices or (days_by_date.get((2, 28), []) if leap else [])
            if not choices:
                continue
            index = min(choices, key=lambda i: (not complete[i], abs(days[i] - wanted)))
            rows.append(begins[index] + np.arange(counts[index]))
            shifts.append(np.full(counts[index], (wanted - days[index]) * DAY_S))
            if first - DAY_S < wanted * DAY_S - offset_s < last and days[index] != wanted:
                years |= {_date(days[index]).year} - {day.year}
                if leap and _date(days[index]).day == 28:
                    warnings.append(f"{self.source} has no 29 February, so the 28th is repeated.")
        if years and not self.typical:
            warnings.append(
                f"{self.source}: the study's dates are taken from "
                f"{' and '.join(map(str, sorted(years)))}, so the days of the week may differ."
            )
        row, shift = np.concatenate(rows), np.concatenate(shifts)
        start_s, end_s = self.start_s[row] + shift, self.end_s[row] + shift
        return replace(self, start_s=start_s, end_s=end_s, values=self.values[row])


def _date(days_since_1970: int) -> date:
    return date(1970, 1, 1) + timedelta(days=int(days_since_1970))
