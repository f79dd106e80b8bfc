"""The size at which a power flow first fails, in a few runs of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cosim.studies.mapping.probes import PowerFlow
from cosim.studies.mapping.project_criteria import DIVERGED
from scenarios.arrays import FloatArray

RESOLUTION = 0.005  # of the size
GRAIN_KW = 0.01
_MOST_FLOWS = 40
_MOST_INTERPOLATIONS = 4


@dataclass(frozen=True)
class SizeBound:
    kw: float  # it holds
    excess: FloatArray | None  # just above, where it does not; None if it held up to the bound


def whole_grains(kw: float) -> float:
    return round(float(np.floor(kw / GRAIN_KW + 1e-6)) * GRAIN_KW, 6)


def first_failure(
    flow: Callable[[float], PowerFlow], guess_kw: float, bound_kw: float
) -> SizeBound:
    """Climb to where each flow says that the next limit lies, then close in.

    A tap can relieve a limit that a smaller project breaks, so it never leaps past a prediction.
    """
    low_kw, low = 0.0, None
    high_kw, high, slope, closings = np.inf, None, None, 0
    kw = guess_kw * (1 + RESOLUTION / 3)
    for _ in range(_MOST_FLOWS):
        kw = min(max(whole_grains(kw), low_kw + GRAIN_KW), bound_kw)
        found = flow(kw)
        if found.holds and kw >= bound_kw:
            return SizeBound(kw, None)
        if low is None and not (low := flow(0.0)).holds:
            return SizeBound(0.0, low.excess)
        if found.holds:
            if slope is None or found.controls == low.controls:
                slope = (found.excess - low.excess) / (kw - low_kw)
            low_kw, low = kw, found
        else:
            high_kw, high = kw, found
        if high is not None and high_kw - low_kw <= max(RESOLUTION * high_kw, 1.5 * GRAIN_KW):
            break
        if high is None:
            assert slope is not None
            kw = min(low_kw + _room(low.excess, slope), 2 * low_kw + GRAIN_KW)
            kw = max(kw * (1 + RESOLUTION / 3), low_kw * (1 + 0.9 * RESOLUTION))
            continue
        kw, closings = (low_kw + high_kw) / 2, closings + 1
        if closings <= _MOST_INTERPOLATIONS and high.excess.max() < DIVERGED:
            aim = low_kw + _room(low.excess, (high.excess - low.excess) / (high_kw - low_kw))
            aim *= 1 + RESOLUTION / 3 * (1 if found.holds else -1)
            step = 0.9 * RESOLUTION * high_kw
            kw = max(min(aim, high_kw - step), min(low_kw + step, kw))
    return SizeBound(low_kw, (high or found).excess)


def _room(excess: FloatArray, slope: FloatArray) -> float:
    return float(np.min(-excess[slope > 0] / slope[slope > 0], initial=np.inf))
