"""Find the hosting capacity of one case: search the penetration levels, then confirm the answer.

A `penetration` here is a whole number of steps of `hca.step_percent`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from cosim.errors import InputError
from cosim.loop.run import Run
from cosim.loop.tap_allowance import tap_figures
from cosim.prepare.context import StudyContext
from cosim.progress import Progress
from cosim.studies.hosting import search
from cosim.studies.hosting.criteria import (
    CRITERION,
    stated_criteria,
    under,
    with_existing_condition,
)
from cosim.studies.hosting.critical_days import CriticalDays
from cosim.studies.hosting.first_failure import Guess, first_failure, least_leap
from cosim.studies.hosting.penetrations import (
    CapacityBound,
    PenetrationOutcome,
    Penetrations,
    severity_of,
)
from cosim.studies.hosting.real_tap_check import RealTaps
from cosim.studies.hosting.second_core import SecondCore
from cosim.summary.hosting import CriterionCapacity
from cosim.summary.real_taps import (
    CapacityTapCheck,
    StudyTapFigures,
)
from cosim.summary.violations import Ceiling, Limit

# This many penetrations above a voltage violation are run, to see whether a tap change removes it.
# Each costs a run, and serves only a warning.
_PENETRATIONS_BEYOND = 5


@dataclass(frozen=True)
class SearchScope:
    """The contexts and critical days that all the searches in one scenario share."""

    context: StudyContext
    # The same study with the controls as built. It is None unless `context` holds the regulators
    # at their set points.
    as_built: StudyContext | None
    days: CriticalDays | None  # None if every run covers the whole period
    second_core: SecondCore | None = None

    def with_settings(self, section: str, **values: Any) -> "SearchScope":
        """Return a copy in which both contexts have these settings changed."""
        as_built = self.as_built and self.as_built.with_settings(section, **values)
        return replace(
            self, context=self.context.with_settings(section, **values), as_built=as_built
        )

    def judged_on(self, limit: Limit | Ceiling) -> StudyContext:
        """Return the context in which the violation `limit` was found."""
        if self.as_built and isinstance(limit, Limit) and limit.real_taps:
            return self.as_built
        return self.context

    def penetrations(self, case: str, progress: Progress) -> Penetrations:
        """Return the penetrations of a case, none yet run, on the current critical days."""
        return Penetrations(
            self.context, case, progress, self.days.stretches() if self.days else None
        )


@dataclass(frozen=True)
class Capacity:
    """The hosting capacity of one case, with what limits it and the runs that support it."""

    penetration: int  # in steps of hca.step_percent
    percent: float
    kw: float
    limit: Limit | Ceiling  # the worst violation at the next penetration, or the search's ceiling
    run: Run  # at the capacity, over the whole period
    outcomes: Mapping[int, PenetrationOutcome]  # of each penetration that was run
    every_level_run: bool  # whether every lower penetration was run over the whole period
    real_taps: CapacityTapCheck | StudyTapFigures
    real_tap_rows: list[dict[str, Any]]  # of the `real_taps` table

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The case's rows of the `levels` table."""
        return [outcome.row for _, outcome in sorted(self.outcomes.items())]

    @property
    def fails_at_zero(self) -> bool:
        """Whether the case fails even with none of the DER under study."""
        return isinstance(self.limit, Limit) and self.limit.level_percent == 0


def find_capacity(scope: SearchScope, case: str, guess: Guess, progress: Progress) -> Capacity:
    """Search for the capacity, lower it if the real taps require that, and confirm it.

    The confirmation runs the whole period. If a penetration fails it, the search is repeated below
    that penetration, and the days on which it failed become critical days.
    """
    penetrations = scope.penetrations(case, progress)
    _ensure_placeable(penetrations)
    # `upper_bound` is the most that the capacity can still be, and `bound` is the current answer.
    # `at_setpoints` is the answer before the real taps lower it.
    upper_bound = at_setpoints = penetrations.at_ceiling()
    while True:
        bound = upper_bound
        if (
            failed := first_failure(scope.second_core, penetrations, upper_bound.penetration, guess)
        ) is not None:
            bound = at_setpoints = penetrations.below(failed)
        taps = scope.as_built and RealTaps(penetrations, scope.as_built)
        bound = taps.lowered(bound) if taps else bound
        run = _over_whole_period(scope, penetrations, bound.penetration)
        if taps and scope.days and (run.passed or not bound.penetration):
            taps.over_whole_period(bound.penetration, run)
        if not run.passed:
            upper_bound = at_setpoints = penetrations.below(bound.penetration)
            failures = run.violations
        elif taps and not (failures := taps.trials[bound.penetration].beyond_allowance).empty:
            upper_bound = taps.below(bound.penetration)
        else:
            break
        if not bound.penetration:  # even a penetration of 0 fails, so there is nothing lower to try
            bound = upper_bound
            break
        if scope.days:
            scope.days.add_failures(failures, with_day_before=penetrations.optimises)
            guess = Guess(penetrations.percent(upper_bound.penetration))
            penetrations = scope.penetrations(case, progress)

    real_taps: CapacityTapCheck | StudyTapFigures
    if taps:
        lowered_from = (
            penetrations.percent(at_setpoints.penetration)
            if bound.penetration < at_setpoints.penetration
            else None
        )
        real_taps = taps.summary(bound.penetration, lowered_from)
    else:  # the search itself ran with real taps
        failed_percent = bound.limit.level_percent if isinstance(bound.limit, Limit) else None
        real_taps = StudyTapFigures(
            **tap_figures(scope.context, run.readings).given_fields(),
            first_failure_percent=failed_percent,
        )
    none_skipped = all(n in penetrations.outcomes for n in range(bound.penetration))
    return Capacity(
        penetration=bound.penetration,
        percent=penetrations.percent(bound.penetration),
        kw=penetrations.kw(bound.penetration),
        limit=with_existing_condition(scope.judged_on(bound.limit), bound.limit),
        run=run,
        outcomes=penetrations.outcomes,
        every_level_run=none_skipped and not scope.days,
        real_taps=real_taps,
        real_tap_rows=taps.rows() if taps else [],
    )


def by_criterion(
    scope: SearchScope, case: str, capacity: Capacity, progress: Progress
) -> dict[str, CriterionCapacity]:
    """Return the capacity under each kind of limit alone, which is at least `capacity`."""
    penetrations = scope.penetrations(case, progress)
    if not scope.days:  # the critical days may have changed since those runs
        penetrations.outcomes = dict(capacity.outcomes)
    passed = -1 if capacity.fails_at_zero else capacity.penetration
    binding = CRITERION.get(capacity.limit.kind)
    found = {}
    for name in dict.fromkeys([*stated_criteria(scope.context), *filter(None, [binding])]):
        # The ceiling, or a step with no solution, stops every criterion at the same penetration.
        bound = CapacityBound(capacity.penetration, capacity.limit)
        if binding not in (name, None):
            bound = _bound_under(penetrations, name, passed)
        is_same = bound.penetration == capacity.penetration
        found[name] = CriterionCapacity(
            capacity_percent=penetrations.percent(bound.penetration),
            capacity_kw=capacity.kw if is_same else penetrations.kw(bound.penetration),
            at_least=isinstance(bound.limit, Ceiling),
            limit=bound.limit,
        )
    return found


def passes_again_percent(
    scope: SearchScope, case: str, capacity: Capacity, progress: Progress
) -> float | None:
    """Return a penetration, in per cent, that passes although a slightly lower one failed.

    This can happen at a voltage limit, when a real tap moves. Return None if none is found.
    """
    context, penetrations = scope.context, scope.penetrations(case, progress)
    taps_move = context.study.feeder.regulators == "auto" and context.feeder.start.taps
    if not taps_move or capacity.limit.unit != "pu" or penetrations.optimises:
        return None
    beyond = range(
        capacity.penetration + 2,
        min(capacity.penetration + 1 + _PENETRATIONS_BEYOND, penetrations.top) + 1,
    )
    return next(
        (
            penetrations.percent(penetration)
            for penetration in beyond
            if penetrations.run(penetration).passed
        ),
        None,
    )


def _ensure_placeable(penetrations: Penetrations) -> None:
    """Raise an InputError if even the highest penetration places no device."""
    kind = penetrations.kind
    if kind.kind not in penetrations.context.fleet(**{kind.kind: penetrations.ceiling}).kind:
        raise InputError(
            f"There is nowhere to place {kind.label}: the feeder has no live load, or the "
            "placement table gives that kind no kW. Add some, or choose another hca.der."
        )


def _over_whole_period(scope: SearchScope, penetrations: Penetrations, penetration: int) -> Run:
    """Return the run of a penetration over the whole period.

    If it passes in a case without an optimiser, its readings choose the critical days afresh.
    """
    if not scope.days:
        return penetrations.run(penetration)
    days = len(scope.days)
    penetrations.progress.say(
        f"{penetrations.label(penetration)}, from {days} critical days: the whole period"
    )
    run = penetrations.run_on(scope.context, penetration, None)
    penetrations.record(penetration, run)
    if run.passed and not penetrations.optimises:
        scope.days.choose_by(run.readings)
    return run


def _bound_under(penetrations: Penetrations, criterion: str, passed: int) -> CapacityBound:
    """Return the capacity under one criterion alone. Penetrations up to `passed` pass them all."""

    def trial(penetration: int) -> float | None:
        return severity_of(under(penetrations.outcome(penetration).worst, criterion))

    crossing = partial(penetrations.expected_crossing, criterion=criterion)
    leap = least_leap(penetrations)
    if (failed := search.extrapolate(trial, penetrations.top, crossing, leap, passed)) is None:
        bound = penetrations.at_ceiling()
    else:
        bound = penetrations.below(failed, under(penetrations.outcome(failed).worst, criterion))
    return replace(bound, limit=with_existing_condition(penetrations.context, bound.limit))
