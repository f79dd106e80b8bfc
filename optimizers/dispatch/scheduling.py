"""Find a horizon's plan: propose it, rehearse it in the power flow, and repeat until it holds."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optimizers.dispatch.exact import MixedInteger
from optimizers.dispatch.modes import fix_modes
from optimizers.dispatch.problem import DispatchOptions, DispatchResult, FeederAccess
from optimizers.dispatch.rounds import Rounds, Trial, trial_power_flow
from optimizers.horizon import Horizon
from scenarios.fleet import Fleet, Schedule


def dispatch(
    fleet: Fleet,
    horizon: Horizon,
    grid: FeederAccess,
    uncoordinated: Schedule,
    options: DispatchOptions,
    guess: Schedule | None = None,
    keep_model: Callable[[MixedInteger], None] | None = None,
) -> DispatchResult:
    """The cheapest plan found that holds or, if none does, the one that violates least.

    The network is first linearised at `guess`, which devices need not be able to follow.
    """
    if options.only_if_needed:
        guess = None
    start = first = trial_power_flow(guess or uncoordinated, grid, None)
    if options.only_if_needed and (plan := _least_action(fleet, horizon, grid, options, first)):
        return plan
    if not np.isfinite(start.severity):
        start = trial_power_flow(_relieved(first), grid, None)
    if not np.isfinite(start.severity):  # there is no operating point to linearise
        return DispatchResult(uncoordinated, fell_back=True)
    rounds = Rounds(fleet, horizon, grid, options, start)
    if not fleet.groups:
        return DispatchResult(
            uncoordinated, prices=rounds.prices_without_limits(start, cleared=True)
        )

    relaxed = rounds.relax(warm=guess is not None)
    modes, real = relaxed.directions, relaxed
    if not relaxed.real:
        modes, real = fix_modes(fleet, relaxed, rounds.propose, rounds.turnover())
        rounds.trial_power_flow(real)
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
    first = trial_power_flow(uncoordinated, grid, None) if guess else first
    if best.severity <= first.severity:
        return plan

    # Saving money has moved taps that the devices' own rules leave alone.
    kept = first
    if first.severity > 0:
        mended = Rounds(fleet, horizon, grid, options, first, cautious=True).mend()
        kept = min(first, mended, key=lambda trial: trial.severity)
    return replace(
        plan,
        schedule=kept.schedule,
        fell_back=kept is first,
        prices=rounds.prices_without_limits(kept, cleared=False),
        prediction=kept.solution.prediction if kept.solution else None,
        obstacles=plan.obstacles if kept.severity > 0 else (),
    )


def _least_action(
    fleet: Fleet, horizon: Horizon, grid: FeederAccess, options: DispatchOptions, rules: Trial
) -> DispatchResult | None:
    """The devices' own rules, moved as little as the limits demand. None if that does not hold."""
    if not (np.isfinite(rules.severity) and horizon.is_served_by(fleet, rules.schedule)):
        return None
    if rules.severity <= 0 or not fleet.groups:
        return DispatchResult(rules.schedule)
    mended = Rounds(fleet, horizon, grid, options, rules, cautious=True).mend()
    if mended.severity > 0 or mended.solution is None:
        return None
    return DispatchResult(mended.schedule, frozenset(mended.solution.solvers))


def _relieved(trial: Trial) -> Schedule:
    """The schedule without the devices' demand in the steps where the power flow diverged."""
    converged = np.array([point.readings.converged for point in trial.points])[:, None]
    p_kw = trial.schedule.p_kw
    return replace(trial.schedule, p_kw=np.where(converged, p_kw, np.maximum(p_kw, 0)))
