"""The hosting capacity of one case: search the levels, then confirm the answer."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from cosim.control.registry import is_users_own
from cosim.errors import InputError
from cosim.loop.run import Run
from cosim.loop.tap_allowance import tap_figures
from cosim.prepare.context import StudyContext
from cosim.progress import Progress
from cosim.studies.hosting import search
from cosim.studies.hosting.criteria import CRITERION, existing_condition, stated_criteria, under
from cosim.studies.hosting.critical_days import CriticalDays
from cosim.studies.hosting.penetrations import CapacityBound, Penetrations, severity_of
from cosim.studies.hosting.real_tap_check import RealTaps

# A tap's dead band can fail a level and pass the next, so a case without an optimiser climbs
# through every level while a run has no more node-steps than this: IEEE 123 at 96 steps.
_CHEAP_RUN = 30_000
_LONGEST_STRIDE = 20  # levels
# At the set points a violation rises smoothly, so no failing level lies between two that pass.
_SMOOTH_STRIDE_PERCENT = 10
_TIGHT_PERCENT = 0.3  # of a rating: coordination has little left to give once a branch is so full
_LEVELS_BEYOND = 5  # run above a static voltage limit, to see whether a tap relieves it


@dataclass(frozen=True)
class SearchScope:
    """What the searches of one scenario share."""

    context: StudyContext
    built: (
        StudyContext | None
    )  # with the controls as built, if the study has them at their set points
    days: CriticalDays | None  # of a long period

    def with_settings(self, section: str, **values: Any) -> "SearchScope":
        built = self.built and self.built.with_settings(section, **values)
        return SearchScope(self.context.with_settings(section, **values), built, self.days)

    def judged_on(self, limit: Mapping[str, Any]) -> StudyContext:
        """The context on which a limit was met."""
        return self.built if self.built and "real_taps" in limit else self.context

    def levels(self, case: str, progress: Progress) -> Penetrations:
        return Penetrations(
            self.context, case, progress, self.days.stretches() if self.days else None
        )


@dataclass(frozen=True)
class Capacity:
    level: int
    percent: float
    kw: float
    limit: dict[str, Any]  # the worst violation one level up, or the ceiling
    run: Run  # at the capacity, over the whole period
    levels: list[dict[str, Any]]  # a row for each level that was run
    every_level_run: bool  # so no level below the capacity can fail unseen
    real_taps: dict[str, Any]
    real_tap_levels: list[dict[str, Any]]  # a row for each level that was run with them


def find_capacity(
    scope: SearchScope, case: str, guess_percent: float, progress: Progress
) -> Capacity:
    """Search the levels, lower the answer if the real taps demand it, and confirm it.

    The confirmation runs the whole period. A level that fails it becomes the bound of another
    search, and the days on which it failed become critical days.
    """
    levels = scope.levels(case, progress)
    _ensure_placeable(levels)
    bound = at_setpoints = levels.at_ceiling()
    guess = round(guess_percent / scope.context.study.hca.step_percent)
    while True:
        edge = bound
        if (failed := _first_failure(levels, bound.level, guess)) is not None:
            edge = at_setpoints = levels.below(failed)
        taps = scope.built and RealTaps(levels, scope.built)
        edge = taps.lowered(edge) if taps else edge
        run = _over_whole_period(scope, levels, edge.level)
        if taps and scope.days and (run.passed or not edge.level):
            taps.over_whole_period(edge.level, run)
        if not run.passed:
            bound = at_setpoints = levels.below(edge.level)
            failures = run.violations
        elif taps and not (failures := taps.trials[edge.level].beyond_allowance).empty:
            bound = taps.below(edge.level)
        else:
            break
        if not edge.level:
            edge = bound
            break
        if scope.days:
            scope.days.add_failures(failures, with_day_before=levels.optimises)
            levels, guess = scope.levels(case, progress), bound.level

    if taps:
        lowered_from = (
            levels.percent(at_setpoints.level) if edge.level < at_setpoints.level else None
        )
        real_taps = taps.summary(edge.level) | {"lowered_from_percent": lowered_from}
    else:  # the study's own taps are real ones
        first_failure = {"first_failure_percent": edge.limit.get("level_percent")}
        real_taps = tap_figures(scope.context, run.readings) | first_failure
    return Capacity(
        level=edge.level,
        percent=levels.percent(edge.level),
        kw=levels.kw(edge.level),
        limit=edge.limit | existing_condition(scope.judged_on(edge.limit), edge.limit),
        run=run,
        levels=[outcome.row for _, outcome in sorted(levels.outcomes.items())],
        every_level_run=not scope.days and all(n in levels.outcomes for n in range(edge.level)),
        real_taps=real_taps,
        real_tap_levels=taps.rows() if taps else [],
    )


def by_criterion(
    scope: SearchScope, case: str, capacity: Capacity, progress: Progress
) -> dict[str, dict[str, Any]]:
    """The capacity under each kind of limit alone. None is below the capacity under them all."""
    levels, binding = scope.levels(case, progress), CRITERION.get(capacity.limit["kind"])
    found = {}
    for name in dict.fromkeys([*stated_criteria(scope.context), *filter(None, [binding])]):
        # The ceiling, or a step with no solution, ends every criterion at the same level.
        edge = CapacityBound(capacity.level, capacity.limit)
        if binding not in (name, None):
            edge = _edge_under(levels, name, capacity.level)
        found[name] = {
            "capacity_percent": levels.percent(edge.level),
            "capacity_kw": capacity.kw if edge.level == capacity.level else levels.kw(edge.level),
            "at_least": edge.limit["kind"] == "ceiling",
            "limit": edge.limit,
        }
    return found


def passes_again_percent(
    scope: SearchScope, case: str, capacity: Capacity, progress: Progress
) -> float | None:
    """A level a little above a voltage limit that passes, because a real tap has moved."""
    context, levels = scope.context, scope.levels(case, progress)
    taps_move = context.study.feeder.regulators == "auto" and context.feeder.start.taps
    if not taps_move or capacity.limit["unit"] != "pu" or levels.optimises:
        return None
    beyond = range(capacity.level + 2, min(capacity.level + 1 + _LEVELS_BEYOND, levels.top) + 1)
    return next((levels.percent(level) for level in beyond if levels.run(level).passed), None)


def _ensure_placeable(levels: Penetrations) -> None:
    kind = levels.kind
    if kind.kind not in levels.context.fleet(**{kind.kind: levels.ceiling}).kind:
        raise InputError(
            f"There is nowhere to place {kind.label}: the feeder has no live load, or the "
            "placement table gives that kind no kW. Add some, or choose another hca.der."
        )


def _first_failure(levels: Penetrations, top: int, guess: int) -> int | None:
    context, settings = levels.context, levels.context.study.hca

    def trial(level: int) -> float | None:
        severity = levels.trial(level)
        advance()
        return severity

    def is_tight() -> bool:
        return bool(0 <= levels.loading_room_percent() < _TIGHT_PERCENT)

    with levels.progress.bar(f"{levels.case}: levels run") as advance:
        if settings.search == "stepwise":
            return search.climb(trial, top)
        if levels.optimises or levels.days:
            return search.bracket(trial, top, guess, lambda: levels.optimises and is_tight())
        work = context.scenario.timeline.steps * len(context.network.nodes)
        stride = min(math.ceil(work / _CHEAP_RUN), _LONGEST_STRIDE)
        # A user's controller may switch at a threshold, so its violations need not rise smoothly.
        if context.feeder.at_setpoints and not is_users_own(levels.case):
            stride = max(stride, round(_SMOOTH_STRIDE_PERCENT / settings.step_percent))
        return search.climb(trial, top, stride)


def _over_whole_period(scope: SearchScope, levels: Penetrations, level: int) -> Run:
    if not scope.days:
        return levels.run(level)
    days = len(scope.days)
    levels.progress.say(f"{levels.label(level)}, from {days} critical days: the whole period")
    run = levels.run_on(scope.context, level, None)
    levels.record(level, run)
    if run.passed and not levels.optimises:
        scope.days.choose_by(run.readings)
    return run


def _edge_under(levels: Penetrations, criterion: str, passed: int) -> CapacityBound:
    def trial(level: int) -> float | None:
        if 0 < level <= passed:
            return None
        return severity_of(under(levels.outcome(level).worst, criterion))

    if (failed := search.bracket(trial, levels.top, passed)) is None:
        edge = levels.at_ceiling()
    else:
        edge = levels.below(failed, under(levels.outcome(failed).worst, criterion))
    return replace(edge, limit=edge.limit | existing_condition(levels.context, edge.limit))
