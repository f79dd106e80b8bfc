"""Add up the channels of electricity meters into a table of the net energy in each interval."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from scenarios.arrays import BoolArray, FloatArray, IntArray
from scenarios.readers.sheets import TEXT
from scenarios.readers.tabular import Table


@dataclass(frozen=True)
class Channel:
    """Energy over intervals that are in time order and do not overlap."""

    start_s: IntArray  # in seconds since 1970, UTC
    end_s: IntArray
    kwh: FloatArray  # negative for energy sent to the grid, and NaN for a missing reading

    def __len__(self) -> int:
        return len(self.kwh)

    def only(self, kept: BoolArray | IntArray) -> "Channel":
        return Channel(self.start_s[kept], self.end_s[kept], self.kwh[kept])

    def filled_from(self, other: "Channel") -> "Channel":
        """Return this channel with those readings of `other` that overlap none of its own."""
        next_start_s = np.append(self.start_s, np.iinfo(np.int64).max)
        following = np.searchsorted(self.end_s, other.start_s, "right")
        added = other.only(next_start_s[following] >= other.end_s)
        both = Channel(
            np.r_[self.start_s, added.start_s],
            np.r_[self.end_s, added.end_s],
            np.r_[self.kwh, added.kwh],
        )
        return both.only(np.argsort(both.start_s))


def total(channels: Sequence[Channel], edges_s: IntArray | None = None) -> Channel:
    """Return the sum of some channels, wherever any of them has a reading.

    Their intervals are cut at `edges_s`, which by default are the ends of them all. A reading that
    is cut is spread evenly over its parts, which conserves energy.
    """
    edges_s = _edges_s(channels) if edges_s is None else edges_s
    start_s, end_s = edges_s[:-1], edges_s[1:]
    kwh, covered = np.zeros(len(start_s)), np.zeros(len(start_s), dtype=bool)
    for channel in filter(len, channels):
        whole = channel.only(np.searchsorted(channel.start_s, start_s, "right") - 1)
        inside = (whole.start_s <= start_s) & (start_s < whole.end_s)
        kwh += np.where(inside, whole.kwh * ((end_s - start_s) / (whole.end_s - whole.start_s)), 0)
        covered |= inside
    return Channel(start_s, end_s, kwh).only(covered)


def usage_table(source: str, meters: Mapping[str, Sequence[Channel]], named: bool) -> Table:
    """Return the columns `start`, `end` and `usage kWh`, and `meter` too if `named` is true.

    All the meters are given the same intervals, as the series of one table must have.
    """
    edges_s = _edges_s([channel for channels in meters.values() for channel in channels])
    parts = []
    for meter, channels in meters.items():
        net = total(channels, edges_s)
        columns = {"start": net.start_s, "end": net.end_s, "meter": meter, "usage kWh": net.kwh}
        parts.append(pd.DataFrame(columns))
    cells = pd.concat(parts, ignore_index=True).astype({"meter": TEXT})
    cells = cells if named else cells.drop(columns="meter")
    return Table(source, cells.set_axis(cells.index + 1), delimiter=None)


def _edges_s(channels: Sequence[Channel]) -> IntArray:
    edges_s = [times for channel in channels for times in (channel.start_s, channel.end_s)]
    return np.unique(np.concatenate([np.zeros(0, np.int64), *edges_s]))
