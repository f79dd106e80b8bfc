"""Find the project size at which a power flow first breaks a limit, in few power flows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cosim.studies.mapping.probes import PowerFlow
from cosim.studies.mapping.project_criteria import DIVERGED
from scenarios.arrays import FloatArray

# The search ends when the sizes that pass and fail differ by this share. A finer one costs more
# power flows at every bus.
RESOLUTION = 0.005
GRAIN_KW = 0.01  # Sizes are multiples of this, so that a search near 0 kW also ends.
_MOST_FLOWS = 40  # This ends a search that makes no headway, at the largest size that held.
# Interpolation is fast where the excess is smooth, but stalls at the jump of a tap change. After
# this many tries the search bisects.
_MOST_INTERPOLATIONS = 4


@dataclass(frozen=True)
class SizeBound:
    """The result of a search: the largest size that was found to hold."""

    kw: float
    excess: FloatArray | None  # at the size that failed; None if every size up to the bound held


def whole_grains(kw: float) -> float:
    """Round a size down to a multiple of `GRAIN_KW`."""
    return round(float(np.floor(kw / GRAIN_KW + 1e-6)) * GRAIN_KW, 6)


def first_failure(
    flow: Callable[[float], PowerFlow], guess_kw: float, bound_kw: float
) -> SizeBound:
    """Return the size just below the first that fails, searching up to `bound_kw`.

    `flow` solves the power flow for a size in kW. From `guess_kw`, the search climbs to where the
    excesses extrapolate to a limit. Once a size fails, it narrows the bracket by interpolation and
    then by bisection.

    A tap change can relieve a limit that a smaller project breaks, so the search never jumps far
    past the predicted limit: it could miss the first failure.
    """
    low_kw, low = 0.0, None
    high_kw, high, slope, narrowings = np.inf, None, None, 0
    kw = guess_kw * (1 + RESOLUTION / 3)
    for _ in range(_MOST_FLOWS):
        kw = min(max(whole_grains(kw), low_kw + GRAIN_KW), bound_kw)
        found = flow(kw)
        if found.holds and kw >= bound_kw:
            return SizeBound(kw, None)
        if low is None:
            low = flow(0.0)
            if not low.holds:
                return SizeBound(0.0, low.excess)
        if found.holds:
            # A slope that spans a tap change would mislead, so the earlier one is kept.
            if slope is None or found.controls == low.controls:
                slope = (found.excess - low.excess) / (kw - low_kw)
            low_kw, low = kw, found
        else:
            high_kw, high = kw, found
        if high is not None and high_kw - low_kw <= max(RESOLUTION * high_kw, 1.5 * GRAIN_KW):
            break
        if high is None:
            # No size has failed yet. Aim just past the predicted limit, at about double at most.
            assert slope is not None
            kw = min(low_kw + _kw_to_limit(low.excess, slope), 2 * low_kw + GRAIN_KW)
            kw = max(kw * (1 + RESOLUTION / 3), low_kw * (1 + 0.9 * RESOLUTION))
            continue
        kw, narrowings = (low_kw + high_kw) / 2, narrowings + 1
        if narrowings <= _MOST_INTERPOLATIONS and high.excess.max() < DIVERGED:
            # Aim just to the other side of the limit from the last try, to close the bracket.
            aim = low_kw + _kw_to_limit(low.excess, (high.excess - low.excess) / (high_kw - low_kw))
            aim *= 1 + RESOLUTION / 3 * (1 if found.holds else -1)
            step = 0.9 * RESOLUTION * high_kw
            kw = max(min(aim, high_kw - step), min(low_kw + step, kw))
    return SizeBound(low_kw, (high or found).excess)


def _kw_to_limit(excess: FloatArray, slope: FloatArray) -> float:
    """Return the further kW at which the first rising excess reaches 0, if each is linear."""
    return float(np.min(-excess[slope > 0] / slope[slope > 0], initial=np.inf))
