"""Find the devices' schedule for one horizon.

A *round* solves the program on a linearised feeder, and tries the answer in OpenDSS (`rounds.py`).
A schedule *holds* if that trial power flow breaks no limit. `dispatch` goes through these steps:

1. Run a trial power flow of a first guess, to have operating points to linearise at.
2. Run rounds with relaxed modes, in which a device may charge and discharge (or heat and cool)
   at once, until the cost is steady.
3. If a device did run both ways at once, give each device one direction in each step (`modes.py`).
4. Run rounds with those modes fixed, until the schedule holds or stops improving.
5. With `dispatch.exact`, find cheaper modes by branch and bound (`exact.py`), and repeat step 4.
6. If the schedule does not hold, and the devices' own uncoordinated rules break the limits less,
   use their schedule instead. If that does not hold either, try to repair it by small changes.

A reduced program takes steps 2 and 3 in fewer large solves, in `_optimise_reduced`.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from optimizers.devices.base import Modes
from optimizers.dispatch.dispatch_program import Solution
from optimizers.dispatch.exact import MixedInteger
from optimizers.dispatch.modes import acceptable_gap_dollars, fix_modes
from optimizers.dispatch.problem import DispatchOptions, DispatchResult, FeederAccess
from optimizers.dispatch.rounds import Rounds
from optimizers.dispatch.trials import Trial, trial_power_flow
from optimizers.horizon import Horizon
from optimizers.networks.base import FIRM_MARGIN
from optimizers.solvers.gurobi_licence import gurobi_session
from scenarios.arrays import BoolArray
from scenarios.fleet import Fleet, Schedule

logger = logging.getLogger(__name__)

_MOST_REDUCED_RELAXED_ROUNDS = 3  # A round is repeated only if it lacked a limit that matters.
# The whole program can lower a reduced one's violation by a few tenths, of 0.001 pu or of 1 % of a
# rating. So a near miss is tried again with it, up to this many devices times steps.
_NEARLY_HOLDS, _LARGEST_SECOND_TRY = 0.5, 20_000
# The solution with relaxed modes, the modes that were chosen, and the solution with those fixed.
_Optimised: TypeAlias = tuple[Solution, list[BoolArray], Solution]


@gurobi_session()
def dispatch(
    fleet: Fleet,
    horizon: Horizon,
    grid: FeederAccess,
    uncoordinated: Schedule,
    options: DispatchOptions,
    guess: Schedule | None = None,
    keep_model: Callable[[MixedInteger], None] | None = None,
) -> DispatchResult:
    """Return the cheapest schedule found that holds or, if none does, the one that violates least.

    `uncoordinated` is what the devices would do under their own rules. The network is first
    linearised at `guess`, which the devices need not be able to follow. `keep_model` is called
    with the horizon's mixed-integer program, so that it can be exported. With
    `options.only_if_needed`, the guess or else `uncoordinated` is changed only to keep a limit.
    """
    result, severity = _find_schedule(
        fleet, horizon, grid, uncoordinated, options, guess, keep_model
    )
    if logger.isEnabledFor(logging.INFO):
        logger.info("Steps %d to %d: %s", *horizon.step_numbers, _outcome(result, severity))
    return result


def _find_schedule(
    fleet: Fleet,
    horizon: Horizon,
    grid: FeederAccess,
    uncoordinated: Schedule,
    options: DispatchOptions,
    guess: Schedule | None,
    keep_model: Callable[[MixedInteger], None] | None,
) -> tuple[DispatchResult, float]:
    """Carry out steps 1 to 6, and return the result with the severity of its worst violation."""
    # Step 1: find operating points to linearise at.
    start = first = trial_power_flow(guess or uncoordinated, grid, None)
    if options.only_if_needed:
        trial = _smallest_change(fleet, horizon, grid, options, first)
        if trial is not None:
            return DispatchResult(trial.schedule, trial.solvers), trial.severity
    if not np.isfinite(start.severity):
        start = trial_power_flow(_without_demand_where_diverged(first), grid, None)
    if not np.isfinite(start.severity):
        return DispatchResult(uncoordinated, fell_back=True), np.inf
    rounds = Rounds(fleet, horizon, grid, options, start)
    if not fleet.groups:
        prices = rounds.prices_without_limits(start, cleared=True)
        return DispatchResult(uncoordinated, prices=prices), start.severity

    # Steps 2 to 5: optimise.
    optimise = _optimise_reduced if rounds.is_reduced else _optimise_whole
    relaxed, modes, fixed = optimise(fleet, rounds, guess is not None)
    best, certificate = rounds.iterate_until_limits_hold(modes, fixed, "fixed modes"), None
    is_affordable = start.schedule.p_kw.size <= _LARGEST_SECOND_TRY
    if rounds.is_reduced and is_affordable and 0 < best.severity < _NEARLY_HOLDS:
        whole = replace(options, may_reduce=False)
        result, severity = _find_schedule(
            fleet, horizon, grid, uncoordinated, whole, guess, keep_model
        )
        if severity < best.severity:
            return result, severity
    if options.exact:
        best, certificate = rounds.branch_and_bound(modes, best)
    relaxation_gap = max(fixed.cost - relaxed.cost, 0)
    result = replace(rounds.result(best), relaxation_gap=relaxation_gap, certificate=certificate)
    if keep_model:
        keep_model(rounds.mixed_integer_program(modes, best))

    # Step 6: the devices' own rules can do better, because a schedule that saves money may move
    # regulator taps that those rules leave alone.
    if best.severity > 0 and horizon.is_served_by(fleet, uncoordinated):
        own_rules = trial_power_flow(uncoordinated, grid, None) if guess else first
        if own_rules.severity < best.severity:
            best = own_rules
            if own_rules.severity > 0 and not (grid.trial_of_steps and rounds.is_hopeless(fixed)):
                repaired = Rounds(fleet, horizon, grid, options, own_rules, cautious=True).repair()
                best = min(own_rules, repaired, key=lambda trial: trial.severity)
            result = replace(
                result,
                schedule=best.schedule,
                fell_back=best is own_rules,
                prices=rounds.prices_without_limits(best, cleared=False),
                prediction=best.solution.prediction if best.solution else None,
                obstacles=result.obstacles if best.severity > 0 else (),
            )
    return result, best.severity


def _optimise_whole(fleet: Fleet, rounds: Rounds, warm_start: bool) -> _Optimised:
    """Carry out steps 2 and 3."""
    relaxed = rounds.iterate_until_steady(warm_start)
    if not relaxed.runs_both_ways:
        return relaxed, relaxed.directions, relaxed
    modes, fixed = fix_modes(fleet, relaxed, rounds.solve_program, rounds.dollars_traded())
    rounds.try_solution(fixed, "fixed modes")
    return relaxed, modes, fixed


def _optimise_reduced(fleet: Fleet, rounds: Rounds, warm_start: bool) -> _Optimised:
    """Carry out steps 2 and 3 with few solves of a large program.

    Rounds of reactive power alone find the limits that matter, so one relaxed round is usually
    enough. The next round both linearises again and fixes the modes. Only if it costs clearly more
    are the modes chosen afresh.
    """
    free: list[Modes] = ["relaxed"] * len(fleet.groups)
    rounds.correct_reactive_power()
    for _ in range(_MOST_REDUCED_RELAXED_ROUNDS):
        relaxed = rounds.run_round(free, "relaxed modes")
        modes, is_accurate = relaxed.directions, warm_start or not relaxed.terms.binds()
        if rounds.holds and is_accurate and not relaxed.runs_both_ways:
            return relaxed, modes, relaxed
        rounds.correct_reactive_power(relaxed)
        if rounds.is_hopeless(relaxed) or not rounds.lacked_limits(relaxed):
            break
    rounds.linearise()
    fixed, dollars = rounds.solve_program(modes), rounds.dollars_traded()
    costs_more = fixed.objective - relaxed.objective > acceptable_gap_dollars(relaxed, dollars)
    if costs_more and relaxed.excess <= FIRM_MARGIN:  # otherwise no modes can keep the limits
        fixed = relaxed = rounds.solve_program(free)
        modes = relaxed.directions
        if relaxed.runs_both_ways:
            modes, fixed = fix_modes(fleet, relaxed, rounds.solve_program, dollars)
    rounds.try_solution(fixed, "fixed modes")
    return relaxed, modes, fixed


def _outcome(result: DispatchResult, severity: float) -> str:
    """Say how a horizon ended, for the log."""
    if severity <= 0:
        verdict = "the schedule holds"
    elif np.isfinite(severity):
        verdict = (
            f"the schedule does not hold (worst violation {severity:.3f}, where 1 is 0.001 pu or "
            "1 % of a rating)"
        )
    else:
        verdict = "the schedule does not hold (the power flow diverged)"
    return f"fell back to the devices' own rules; {verdict}" if result.fell_back else verdict


def _smallest_change(
    fleet: Fleet, horizon: Horizon, grid: FeederAccess, options: DispatchOptions, given: Trial
) -> Trial | None:
    """Change a schedule as little as the limits demand. Return None if that fails."""
    if not (np.isfinite(given.severity) and horizon.is_served_by(fleet, given.schedule)):
        return None
    if given.severity <= 0 or not fleet.groups:
        return given
    repaired = Rounds(fleet, horizon, grid, options, given, cautious=True).repair()
    return None if repaired.severity > 0 else repaired


def _without_demand_where_diverged(trial: Trial) -> Schedule:
    """Return the schedule without the devices' demand in the steps whose power flow diverged."""
    converged = np.array([point.readings.converged for point in trial.points])[:, None]
    p_kw = trial.schedule.p_kw
    return replace(trial.schedule, p_kw=np.where(converged, p_kw, np.maximum(p_kw, 0)))
