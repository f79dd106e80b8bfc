"""Search the whole numbers from 0 to `top` for the first one that fails a test.

Each number is an index into a list of candidates, such as penetration levels. The function `trial`
runs one index. It returns the severity of the worst violation, or None if the index passes. Each
search returns the first failing index, or None if it finds no failure.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

IndexTest: TypeAlias = Callable[[int], float | None]

# Extrapolation saves trials where the severity is nearly linear in the index. Elsewhere it can
# advance by one index at a time, so the search falls back on bisection after this many.
_MOST_EXTRAPOLATIONS = 3


def climb(trial: IndexTest, top: int, stride: int = 1) -> int | None:
    """Try every `stride`-th index from 0 upward, then search below the first one that fails.

    With a stride of 1 this is the paper's search, and it cannot miss a failure.
    """
    passed = -1
    for index in [*range(0, top, stride), top]:
        if (severity := trial(index)) is not None:
            return _narrow(trial, passed, {index: severity})
        passed = index
    return None


def bracket(
    trial: IndexTest, top: int, guess: int, is_tight: Callable[[], bool] = lambda: False
) -> int | None:
    """Try 0, then `guess`, then ever larger jumps upward, and search below the first failure.

    The search assumes that no skipped index fails. `is_tight` returns whether the last index only
    just passed. In that case a failure is probably near, so the jumps are 1, 2, 4 and so on.
    """
    passed, index, growth, stride = -1, 0, 0.25, 1
    while (severity := trial(index)) is None:
        if index == top:
            return None
        passed = index
        if index < guess:
            index = min(guess, top)
        elif is_tight():
            index, stride = min(index + stride, top), 2 * stride
        else:
            # The second term keeps the jumps from being tiny while the index is near 0.
            jump = max(math.ceil(growth * index), math.ceil(top * growth / 10))
            index = min(index + jump, top)
            growth *= 2
    return _narrow(trial, passed, {index: severity})


def descend(trial: IndexTest, failed: int) -> int:
    """Jump downward from the index `failed` until an index passes, then search between the two."""
    failures, index, stride = {}, failed, 1
    while index >= 0 and (severity := trial(index)) is not None:
        failures[index] = severity
        index = max(index - stride, 0) if index else -1
        stride *= 2
    return _narrow(trial, index, failures)


def _narrow(trial: IndexTest, passed: int, failures: dict[int, float]) -> int:
    """Return the first failing index between `passed` and the lowest index in `failures`.

    `failures` holds the severity at each index that is known to fail. The search bisects. Once it
    knows two failures, it may instead try the index at which a straight line through the lowest two
    reaches a severity of zero.
    """
    extrapolations = 0
    while (failed := min(failures)) - passed > 1:
        index = (passed + failed) // 2
        if len(failures) > 1 and extrapolations < _MOST_EXTRAPOLATIONS:
            above = sorted(failures)[1]
            slope = (failures[above] - failures[failed]) / (above - failed)
            if 0 < slope < math.inf:
                zero_crossing = math.floor(failed - failures[failed] / slope)
                index = min(max(zero_crossing, passed + 1), failed - 1)
                extrapolations += 1
        if (severity := trial(index)) is None:
            passed = index
        else:
            failures[index] = severity
    return failed
