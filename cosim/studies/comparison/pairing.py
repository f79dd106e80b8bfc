"""Arrays that hold the same quantities from both sides of a comparison, at the common steps."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# Readings as [step, meter], where a meter is one voltage or current that is compared. Single
# precision is finer than any export, and halves the memory that a year takes.
Values: TypeAlias = NDArray[np.floating[Any]]


@dataclass(frozen=True)
class Extremes:
    """The lowest and highest value that one side gives for each step and meter, or NaN.

    Exports may give one quantity several times, and a difference in any of them must be found.
    """

    low: Values
    high: Values

    @classmethod
    def of(
        cls, frames: Iterable[pd.DataFrame], steps: int, compared_meters: pd.Index
    ) -> "Extremes":
        """Collect the extremes over `frames`, which have a row a step and a column a meter."""
        low, high = np.full((2, steps, len(compared_meters)), np.nan, dtype=np.float32)
        for frame in frames:
            if frame.shape[1] and len(compared_meters):
                meter_index = compared_meters.get_indexer(frame.columns)
                values, meter_index = (
                    frame.to_numpy(np.float32)[:, meter_index >= 0],
                    meter_index[meter_index >= 0],
                )
                low[:, meter_index] = np.fmin(low[:, meter_index], values)
                high[:, meter_index] = np.fmax(high[:, meter_index], values)
        return cls(low, high)


@dataclass(frozen=True)
class Paired:
    """The readings of sides A and B, with the same steps and meters in the same order."""

    compared_meters: pd.DataFrame  # a row for each meter, with its `name` for reports
    a: Values
    b: Values
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def furthest_apart(a: Extremes, b: Extremes) -> tuple[Values, Values]:
    """Return a value for each side: the two highs or the two lows, whichever differ more."""
    high = np.abs(b.high - a.high) > np.abs(b.low - a.low)
    return np.where(high, a.high, a.low), np.where(high, b.high, b.low)
