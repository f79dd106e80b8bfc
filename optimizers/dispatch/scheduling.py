"""Find a horizon's plan: propose it, rehearse it in the power flow, and repeat until it holds."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optimizers.dispatch.exact import MixedInteger
from optimizers.dispatch.modes import fix_modes
from optimizers.dispatch.problem import DispatchOptions, Grid, Plan
from optimizers.dispatch.rounds import Rehearsal, Rounds, rehearse
from optimizers.horizon import Horizon
from scenarios.fleet import Fleet, Schedule


def dispatch(
    fleet: Fleet,
    horizon: Horizon,
    grid: Grid,
    uncoordinated: Schedule,
    options: DispatchOptions,
    guess: Schedule | None = None,
    keep_model: Callable[[MixedInteger], None] | None = None,
) -> Plan:
    """The cheapest plan found that holds or, if none does, the one that violates least.

    The network is first linearised at `guess`, which devices need not be able to follow.
    """
    if options.only_if_needed:
        guess = None
    start = first = rehearse(guess or uncoordinated, grid, None)
    if options.only_if_needed and (plan := _least_action(fleet, horizon, grid, options, first)):
        return plan
    if not np.isfinite(start.severity):
        start = rehearse(_relieved(first), grid, None)
    if not np.isfinite(start.severity):  # there is no operating point to linearise
        return Plan(uncoordinated, fell_back=True)
    rounds = Rounds(fleet, horizon, grid, options, start)
    if not fleet.groups:
        return Plan(uncoordinated, prices=rounds.prices_without_limits(start, cleared=True))

    relaxed = rounds.relax(warm=guess is not None)
    modes, real = relaxed.directions, relaxed
    if not relaxed.real:
        modes, real = fix_modes(fleet, relaxed, rounds.propose, rounds.turnover())
        rounds.rehearse(real)
    best, certificate = rounds.enforce(modes, real), None
    if options.exact:
        best, certificate = rounds.search(modes, best)
    plan = replace(
        rounds.plan(best), relaxation_gap=max(real.cost - relaxed.cost, 0), certificate=certificate
    )
    if keep_model:
        keep_model(rounds.mixed_integer(modes, best))
    if best.severity <= 0 or not horizon.is_served_by(fleet, uncoordinated):
        return plan
    first = rehearse(uncoordinated, grid, None) if guess else first
    if best.severity <= first.severity:
        return plan

    # Saving money has moved taps that the devices' own rules leave alone.
    kept = first
    if first.severity > 0:
        mended = Rounds(fleet, horizon, grid, options, first, cautious=True).mend()
        kept = min(first, mended, key=lambda rehearsal: rehearsal.severity)
    return replace(
        plan,
        schedule=kept.schedule,
        fell_back=kept is first,
        prices=rounds.prices_without_limits(kept, cleared=False),
        picture=kept.solution.picture if kept.solution else None,
        obstacles=plan.obstacles if kept.severity > 0 else (),
    )


def _least_action(
    fleet: Fleet, horizon: Horizon, grid: Grid, options: DispatchOptions, rules: Rehearsal
) -> Plan | None:
    """The devices' own rules, moved as little as the limits demand. None if that does not hold."""
    if not (np.isfinite(rules.severity) and horizon.is_served_by(fleet, rules.schedule)):
        return None
    if rules.severity <= 0 or not fleet.groups:
        return Plan(rules.schedule)
    mended = Rounds(fleet, horizon, grid, options, rules, cautious=True).mend()
    if mended.severity > 0 or mended.solution is None:
        return None
    return Plan(mended.schedule, frozenset(mended.solution.solvers))


def _relieved(rehearsal: Rehearsal) -> Schedule:
    """The schedule without the devices' demand in the steps where the power flow diverged."""
    converged = np.array([point.readings.converged for point in rehearsal.points])[:, None]
    p_kw = rehearsal.schedule.p_kw
    return replace(rehearsal.schedule, p_kw=np.where(converged, p_kw, np.maximum(p_kw, 0)))
