"""Choose each device's direction at each step, from a solution in which they were relaxed."""

from collections.abc import Callable, Sequence

import numpy as np

from optimizers.dispatch.dispatch_program import Solution
from optimizers.errors import SolverError
from optimizers.networks.base import FIRM_MARGIN
from scenarios.arrays import BoolArray, FloatArray
from scenarios.fleet import Fleet

_GOOD_ENOUGH = 0.003  # of the objective, above the relaxed bound
_MOST_FLIPS = 4
_SMALL_VARIABLES = 500  # a program that solves in milliseconds
_IDLE = 1e-4  # of the rating


def fix_modes(
    fleet: Fleet,
    relaxed: Solution,
    solve: Callable[[Sequence[BoolArray], bool], Solution],
    turnover: float,
) -> tuple[list[BoolArray], Solution]:
    """Each device keeps its net direction. If that costs much, other modes are tried too.

    A relaxed store burns a surplus by running both ways at once. A real one can do nearly as well
    by taking turns, which the net direction never shows. `solve` is told whether to persist.
    """
    modes, best = relaxed.directions, solve(relaxed.directions, True)
    if relaxed.excess > FIRM_MARGIN:  # no modes can keep the limits
        return modes, best
    small = relaxed.program is not None and relaxed.program.columns.size <= _SMALL_VARIABLES
    enough = _GOOD_ENOUGH * max(abs(relaxed.objective), 0 if small else turnover) + 1e-4

    def improves(tried: list[BoolArray]) -> bool:
        nonlocal modes, best
        if best.objective - relaxed.objective <= enough or all(map(np.array_equal, tried, modes)):
            return False
        try:
            found, before = solve(tried, False), best.objective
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
    for group, share in enumerate(relaxed.forward_shares if small else ()):
        for entry in np.argwhere(_mixed(share)):
            turned = [mode.copy() for mode in modes]
            turned[group][tuple(entry)] ^= True
            improves(turned)
    return modes, best


def _mixed(forward_share: FloatArray) -> BoolArray:
    return (forward_share > 0.01) & (forward_share < 0.99)


def _in_turns(forward_share: FloatArray, direction: BoolArray, first: float) -> BoolArray:
    """Sum-up rounding: over any stretch, a device goes forward about as often as its shares say."""
    mixed = _mixed(forward_share)
    turns = np.floor(np.cumsum(forward_share * mixed, axis=0) + first)
    return np.where(mixed, np.diff(turns, axis=0, prepend=0) > 0, direction)
