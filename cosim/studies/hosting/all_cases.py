"""The hosting capacity of every case in one scenario."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cosim.config.dispatch_settings import REACTIVE
from cosim.control.registry import optimises
from cosim.loop.judging import UNSETTLED
from cosim.loop.tap_allowance import strayed_taps
from cosim.prepare.audit import light_load
from cosim.prepare.context import StudyContext
from cosim.progress import Progress
from cosim.results.frames import with_case
from cosim.results.store import Results
from cosim.results.summary import gather
from cosim.studies.forecast_cost import forecast_figures
from cosim.studies.hosting.capacity import (
    Capacity,
    SearchScope,
    by_criterion,
    find_capacity,
    passes_again_percent,
)
from cosim.studies.hosting.critical_days import CriticalDays
from cosim.studies.hosting.fleet_screening import screen_fleet
from cosim.studies.hosting.other_days import more_critical_days
from dss_models.engine.hunting import why_unsettled
from scenarios.devices import KINDS
from scenarios.messages import listed

_FIRST_SOURCES = (REACTIVE, "battery", "heat_pump", "ev")


def find_capacities(
    context: StudyContext, progress: Progress, guess: float = 0.0
) -> tuple[SearchScope, list[str], dict[str, Capacity]]:
    """Also what the searches shared, and the names of the devices that had to be left out."""
    days = CriticalDays.of(context)
    context, left_out = screen_fleet(context, progress, days.stretches() if days else None)
    built = context.with_real_taps() if context.feeder.at_setpoints else None
    scope, found = SearchScope(context, built, days), dict[str, Capacity]()
    for case in context.study.dispatch.cases:
        found[case] = find_capacity(scope, case, guess, progress)
        guess = max(guess, found[case].percent)
    return scope, left_out, found


def capacity_results(context: StudyContext, progress: Progress, guess: float = 0.0) -> Results:
    scope, left_out, found = find_capacities(context, progress, guess)
    context = scope.context
    cases = {case: _case(scope, case, capacity, progress) for case, capacity in found.items()}
    if context.study.hca.split_gain and "dynamic" in found:
        cases["dynamic"]["gain_by_source"] = _gain_by_source(scope, found, progress)
    additions = {"der": context.study.hca.der, "left_out": left_out, "cases": cases}
    if scope.days:
        additions["period"] = {"critical_days": scope.days.dates()}
    warnings = [_left_out_warning(left_out)] if left_out else []
    for case, capacity in found.items():
        warnings += _warnings(scope, case, capacity, progress)
    warnings += strayed_taps(context, scope.built) if scope.built else []
    warnings += light_load(context)
    tables = {"levels": with_case({case: pd.DataFrame(c.levels) for case, c in found.items()})}
    if scope.built:
        rows = {case: pd.DataFrame(each.real_tap_levels) for case, each in found.items()}
        tables["real_taps"] = with_case(rows)
    runs = {case: capacity.run for case, capacity in found.items()}
    results = gather("hca", context, runs, additions, tables, list(dict.fromkeys(warnings)))
    # This comes last, because it settles the feeder for other days.
    results.summary["warnings"][:0] = more_critical_days(context, found, progress)
    return results


def _case(scope: SearchScope, case: str, capacity: Capacity, progress: Progress) -> dict[str, Any]:
    figures = {
        "capacity_percent": capacity.percent,
        "capacity_kw": capacity.kw,
        "at_least": capacity.limit["kind"] == "ceiling",
        "limit": capacity.limit,
        "every_level_run": capacity.every_level_run,
        "real_taps": capacity.real_taps,
    }
    if not optimises(case):
        figures["by_criterion"] = by_criterion(scope, case, capacity, progress)
    elif scope.days:
        planned = (
            len(window.committed) for window, plan in capacity.run.dispatches if plan.solvers
        )
        figures["dispatched_hours"] = sum(planned) * scope.context.scenario.timeline.step_h
    own = {"capacity_percent": capacity.percent}
    measure = partial(_capacity, scope, case, capacity.percent, progress)
    return figures | forecast_figures(scope.context, case, own, measure)


def _warnings(
    scope: SearchScope, case: str, capacity: Capacity, progress: Progress
) -> Iterator[str]:
    limit = capacity.limit
    if limit.get("level_percent") == 0:
        how = " with the real taps, even" if "real_taps" in limit else ""
        yield (
            f"The {case} case fails{how} with none of this DER at all, so its capacity of 0 does "
            "not pass either. Lower the rest of the fleet, or look at the limit that it breaks."
        )
    if limit["kind"] == UNSETTLED:
        feeder = scope.judged_on(limit).feeder
        cause = why_unsettled(feeder.opened, feeder.at_setpoints, limit["element"])
        yield (
            f"At {limit['level_percent']:g} %, {limit['element']} never settles, so no higher "
            f"{case} capacity can be confirmed. {cause}"
        )
    if (again := passes_again_percent(scope, case, capacity, progress)) is not None:
        yield (
            f"The {case} case fails at {limit['level_percent']:g} % but passes again at {again:g} "
            "%, where a regulator takes another tap. Its capacity therefore depends on the "
            "regulators' dead bands, and on hca.step_percent."
        )


def _gain_by_source(
    scope: SearchScope, found: Mapping[str, Capacity], progress: Progress
) -> dict[str, float]:
    """Points of capacity, as each source in turn joins those before it. PV's is its curtailment."""
    context = scope.context
    kinds = set(context.fleet(**{context.study.hca.der: 100}).kind)
    if not dict(context.study)["pv"].curtailment_percent:
        kinds.discard("pv")
    ordered = dict.fromkeys([*_FIRST_SOURCES, *(kind.kind for kind in KINDS)])
    always = context.study.dispatch.uncoordinated
    sources = [s for s in ordered if (s == REACTIVE or s in kinds) and s not in always]
    levels = [(found.get("static") or find_capacity(scope, "static", 0, progress)).percent]
    for count in range(1, len(sources)):
        progress.say(f"With only these coordinated: {', '.join(sources[:count])}")
        fewer = scope.with_settings("dispatch", uncoordinated=(*always, *sources[count:]))
        levels.append(find_capacity(fewer, "dynamic", levels[-1], progress).percent)
    gains = np.diff([*levels, found["dynamic"].percent]).round(9)
    return dict(zip(sources, gains.tolist(), strict=False))


def _capacity(
    scope: SearchScope, case: str, guess: float, progress: Progress, context: StudyContext
) -> dict[str, float]:
    """With the forecast and the re-planning of another context."""
    how = "each plan applied whole" if context.study.forecast.any else "no forecast error"
    progress.say(f"For comparison, with {how}:")
    for section in ("forecast", "dispatch"):
        scope = scope.with_settings(section, **dict(getattr(context.study, section)))
    return {"capacity_percent": find_capacity(scope, case, guess, progress).percent}


def _left_out_warning(left_out: list[str]) -> str:
    return (
        f"Left out of both cases, because they break a limit before the search adds "
        f"anything: {listed(left_out, 3)}. hca.screen_fleet = false keeps them."
    )
