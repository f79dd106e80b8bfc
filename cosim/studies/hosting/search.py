"""Find the highest passing level below the first failing one.

Levels are whole steps from 0 to `top`. A trial runs one and returns its worst violation's
severity, or None if it passes. Each search returns the first failing level, or None.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

LevelTest: TypeAlias = Callable[[int], float | None]

_MOST_EXTRAPOLATIONS = 3


def climb(trial: LevelTest, top: int, stride: int = 1) -> int | None:
    """Walk upward. With a stride of 1 this is the paper's search, and it misses nothing."""
    passed = -1
    for level in [*range(0, top, stride), top]:
        if (severity := trial(level)) is not None:
            return _narrow(trial, passed, {level: severity})
        passed = level
    return None


def bracket(
    trial: LevelTest, top: int, guess: int, is_tight: Callable[[], bool] = lambda: False
) -> int | None:
    """Leap upward from a guess, then close in. It assumes that no skipped level fails.

    `is_tight` says that the last level only just passed, and the leaps then start again, small.
    """
    passed, level, growth, stride = -1, 0, 0.25, 1
    while (severity := trial(level)) is None:
        if level == top:
            return None
        passed = level
        if level < guess:
            level = min(guess, top)
        elif is_tight():
            level, stride = min(level + stride, top), 2 * stride
        else:
            level = min(level + max(math.ceil(growth * level), math.ceil(top * growth / 10)), top)
            growth *= 2
    return _narrow(trial, passed, {level: severity})


def descend(trial: LevelTest, failed: int) -> int:
    """Leap downward from a level that fails until one passes, then close in."""
    failures, level, stride = {}, failed, 1
    while level >= 0 and (severity := trial(level)) is not None:
        failures[level] = severity
        level, stride = (max(level - stride, 0) if level else -1), 2 * stride
    return _narrow(trial, level, failures)


def _narrow(trial: LevelTest, passed: int, failures: dict[int, float]) -> int:
    """Bisect, but aim where the two lowest failures say that the violation vanishes."""
    extrapolations = 0
    while (failed := min(failures)) - passed > 1:
        level = (passed + failed) // 2
        if len(failures) > 1 and extrapolations < _MOST_EXTRAPOLATIONS:
            above = sorted(failures)[1]
            slope = (failures[above] - failures[failed]) / (above - failed)
            if 0 < slope < math.inf:
                aim = math.floor(failed - failures[failed] / slope)
                level = min(max(aim, passed + 1), failed - 1)
                extrapolations += 1
        if (severity := trial(level)) is None:
            passed = level
        else:
            failures[level] = severity
    return failed
