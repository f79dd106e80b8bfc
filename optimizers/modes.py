"""Choose each device's direction at each step, from a solution in which they were relaxed."""

from collections.abc import Callable, Sequence

import numpy as np

from optimizers.errors import SolverError
from optimizers.program import Solution
from scenarios.arrays import BoolArray, FloatArray
from scenarios.fleet import Fleet

_GOOD_ENOUGH = 0.003  # of the objective, above the relaxed bound
_MOST_FLIPS = 4
_IDLE = 1e-4  # of the rating


def fix_modes(
    fleet: Fleet, relaxed: Solution, solve: Callable[[Sequence[BoolArray]], Solution]
) -> tuple[list[BoolArray], Solution]:
    """Each device keeps its net direction. If that costs much, other modes are tried too.

    A relaxed store burns a surplus by running both ways at once. A real one can do nearly as well
    by taking turns, which the net direction never shows.
    """
    modes, best = relaxed.directions, solve(relaxed.directions)
    enough = _GOOD_ENOUGH * abs(relaxed.objective) + 1e-4

    def improves(tried: list[BoolArray]) -> bool:
        nonlocal modes, best
        if best.objective - relaxed.objective <= enough or all(map(np.array_equal, tried, modes)):
            return False
        try:
            found, before = solve(tried), best.objective
        except SolverError:  # under such modes a device may be unable to serve its owner
            return False
        if found.objective < before:
            modes, best = tried, found
        return found.objective < before - enough / 10

    for first in (0.5, 0.2, 0.8):
        improves(
            [
                _in_turns(share, direction, first)
                for share, direction in zip(relaxed.forward_shares, relaxed.directions, strict=True)
            ]
        )
    for _ in range(_MOST_FLIPS):  # turning an idle device round can never cost more
        idle = np.abs(best.schedule.drive_kw) < _IDLE * fleet.rating_kw
        turned = [
            mode ^ idle[:, part] for mode, (_, part) in zip(modes, fleet.parts(), strict=True)
        ]
        if not improves(turned):
            break
    return modes, best


def _in_turns(forward_share: FloatArray, direction: BoolArray, first: float) -> BoolArray:
    """Sum-up rounding: over any stretch, a device goes forward about as often as its shares say."""
    mixed = (forward_share > 0.01) & (forward_share < 0.99)
    turns = np.floor(np.cumsum(forward_share * mixed, axis=0) + first)
    return np.where(mixed, np.diff(turns, axis=0, prepend=0) > 0, direction)
