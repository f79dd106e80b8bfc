"""Choose each device's direction in each step, from a solution in which the modes were relaxed.

A mode is True for *forward* (discharging, or heating) and False for *backward* (charging, or
cooling). The relaxed solution's objective is a lower bound for every choice of modes.
"""

from collections.abc import Callable, Sequence

import numpy as np

from optimizers.dispatch.dispatch_program import Solution
from optimizers.errors import SolverError
from optimizers.networks.base import FIRM_MARGIN
from scenarios.arrays import BoolArray, FloatArray
from scenarios.fleet import Fleet

# Each other choice of modes costs a solve, so the search ends within this share of the bound. The
# tolerance in dollars is for an objective near zero.
_ACCEPTABLE_GAP_SHARE, _ACCEPTABLE_GAP_DOLLARS = 0.003, 1e-4
_MOST_IDLE_REVERSALS = 4  # each costs a solve too
_SMALL_VARIABLES = 500  # such a program solves in milliseconds, so it gets a longer search
_IDLE_SHARE = 1e-4  # of the rating: less power is the solver's rounding
# Rounding from different offsets makes a device take its turns earlier or later.
_ROUNDING_OFFSETS = (0.5, 0.2, 0.8)


def fix_modes(
    fleet: Fleet,
    relaxed: Solution,
    solve: Callable[[Sequence[BoolArray], bool], Solution],
    dollars_traded: float,
) -> tuple[list[BoolArray], Solution]:
    """Return the best modes found, and the solution with those modes fixed.

    Each device first keeps the net direction that it has in `relaxed`. While that costs much more
    than `relaxed` does, three changes are tried:

    1. Devices that ran both ways take turns. A relaxed battery wastes a surplus by charging and
       discharging at once, and a real one can do nearly as well by alternating.
    2. Idle devices are reversed. That can never cost more, since they may stay idle.
    3. In a small program, each mode that ran both ways is reversed on its own.

    `solve(modes, retry)` solves the program with the given modes.
    """
    modes, best = relaxed.directions, solve(relaxed.directions, True)
    if relaxed.excess > FIRM_MARGIN:  # no modes can keep the limits
        return modes, best
    acceptable_gap = acceptable_gap_dollars(relaxed, dollars_traded)

    def try_modes(candidate: list[BoolArray]) -> bool:
        """Keep the candidate if it is better, and return whether it is clearly better."""
        nonlocal modes, best
        good_enough = best.objective - relaxed.objective <= acceptable_gap
        if good_enough or all(map(np.array_equal, candidate, modes)):
            return False
        try:
            found, best_before = solve(candidate, False), best.objective
        except SolverError:  # a device cannot deliver its service so, or the solver failed
            return False
        if found.objective < best_before:
            modes, best = candidate, found
        return found.objective < best_before - acceptable_gap / 10

    for offset in _ROUNDING_OFFSETS:
        groups = zip(relaxed.forward_shares, relaxed.directions, strict=True)
        helped = try_modes([_taking_turns(share, direction, offset) for share, direction in groups])
        if not helped and relaxed.is_reduced:  # each further offset would cost a large solve
            break
    for _ in range(_MOST_IDLE_REVERSALS):
        idle = np.abs(best.schedule.drive_kw) < _IDLE_SHARE * fleet.rating_kw
        candidate = [
            mode ^ idle[:, part] for mode, (_, part) in zip(modes, fleet.parts(), strict=True)
        ]
        if not try_modes(candidate):
            break
    if _is_small(relaxed):
        for group, share in enumerate(relaxed.forward_shares):
            for entry in np.argwhere(_runs_both_ways(share)):
                candidate = [mode.copy() for mode in modes]
                candidate[group][tuple(entry)] ^= True
                try_modes(candidate)
    return modes, best


def acceptable_gap_dollars(relaxed: Solution, dollars_traded: float) -> float:
    """Return how much more than `relaxed` fixed modes may cost before better ones are sought.

    A large program measures this against the `dollars_traded` at the substation, if those exceed
    its objective.
    """
    scale = max(abs(relaxed.objective), 0 if _is_small(relaxed) else dollars_traded)
    return _ACCEPTABLE_GAP_SHARE * scale + _ACCEPTABLE_GAP_DOLLARS


def _is_small(solution: Solution) -> bool:
    return solution.program is not None and solution.program.columns.size <= _SMALL_VARIABLES


def _runs_both_ways(forward_share: FloatArray) -> BoolArray:
    return (forward_share > 0.01) & (forward_share < 0.99)


def _taking_turns(forward_share: FloatArray, direction: BoolArray, offset: float) -> BoolArray:
    """Turn the shares of the steps that run both ways into modes, by sum-up rounding.

    A device goes forward each time that its running total of shares passes a whole number. Over
    any stretch it then goes forward about as often as the shares say. Other steps keep `direction`.
    """
    both_ways = _runs_both_ways(forward_share)
    turns = np.floor(np.cumsum(forward_share * both_ways, axis=0) + offset)
    return np.where(both_ways, np.diff(turns, axis=0, prepend=0) > 0, direction)
