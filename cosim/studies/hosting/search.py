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


def bracket(trial: IndexTest, top: int, guess: int) -> int | None:
    """Try 0, then `guess`, then ever larger jumps upward, and search below the first failure.

    The search assumes that no skipped index fails.
    """
    passed, index, growth = -1, 0, 0.25
    while (severity := trial(index)) is None:
        if index == top:
            return None
        passed = index
        if index < guess:
            index = min(guess, top)
        else:
            # The second term keeps the jumps from being tiny while the index is near 0.
            jump = max(math.ceil(growth * index), math.ceil(top * growth / 10))
            index = min(index + jump, top)
            growth *= 2
    return _narrow(trial, passed, {index: severity})


def extrapolate(
    trial: IndexTest,
    top: int,
    crossing: Callable[[int], float | None],
    least_leap: int,
    passed: int = -1,
) -> int | None:
    """Search above `passed`, each time trying the index just below where a limit is expected.

    `crossing` returns that place, judged from the trials nearest to a given index, or None if it
    cannot tell. No leap is longer than the index that has passed, or than `least_leap` if that is
    more. The search assumes that no skipped index fails.
    """
    failures: dict[int, float] = {}
    latest, short_leaps = passed, 0
    while passed < top and min(failures, default=top + 1) - passed > 1:
        if short_leaps > _MOST_EXTRAPOLATIONS and failures:
            return _narrow(trial, passed, failures)
        furthest = min(failures, default=min(passed + max(passed, least_leap), top) + 1) - 1
        if passed < 0:
            latest = 0
        elif (expected := crossing(latest)) is None:
            latest = (passed + furthest + 1) // 2 if failures else furthest
        else:
            # If limits keep being expected where none is found, the leaps grow all the same.
            shortest = 2 ** max(short_leaps - _MOST_EXTRAPOLATIONS, 0)
            latest = min(max(math.floor(expected), passed + shortest), furthest)
        short_leaps += bool(failures) or 0 < latest < furthest
        if (severity := trial(latest)) is None:
            passed = latest
        else:
            failures[latest] = severity
    return min(failures, default=None)


def around(trial: IndexTest, top: int, predicted: int) -> int | None:
    """Try the index that is `predicted` to be the last to pass, and jump 1, 2, 4 and so on from it.

    A right prediction takes two trials. The search assumes that no skipped index fails.
    """
    if trial(predicted) is not None:
        return descend(trial, predicted)
    passed, stride = predicted, 1
    while passed < top:
        index = min(passed + stride, top)
        if (severity := trial(index)) is not None:
            return _narrow(trial, passed, {index: severity})
        passed, stride = index, 2 * stride
    return None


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
