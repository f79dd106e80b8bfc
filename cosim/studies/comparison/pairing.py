"""The same quantities from both sides, at the common steps."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# [step, gauge]. Single precision is finer than any export, and halves the memory that a year takes.
Values: TypeAlias = NDArray[np.floating[Any]]


@dataclass(frozen=True)
class Extremes:
    """The lowest and highest of a side's readings; NaN where it has none.

    Exports may give one quantity several times, and a difference in any of them must show.
    """

    low: Values
    high: Values

    @classmethod
    def of(
        cls, frames: Iterable[pd.DataFrame], steps: int, compared_meters: pd.Index
    ) -> "Extremes":
        low, high = np.full((2, steps, len(compared_meters)), np.nan, dtype=np.float32)
        for frame in frames:
            if frame.shape[1] and len(compared_meters):
                place = compared_meters.get_indexer(frame.columns)
                values, place = frame.to_numpy(np.float32)[:, place >= 0], place[place >= 0]
                low[:, place] = np.fmin(low[:, place], values)
                high[:, place] = np.fmax(high[:, place], values)
        return cls(low, high)


@dataclass(frozen=True)
class Paired:
    compared_meters: pd.DataFrame  # what each column is, with its `name` in words
    a: Values
    b: Values
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def furthest_apart(a: Extremes, b: Extremes) -> tuple[Values, Values]:
    high = np.abs(b.high - a.high) > np.abs(b.low - a.low)
    return np.where(high, a.high, a.low), np.where(high, b.high, b.low)
