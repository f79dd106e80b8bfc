"""The hosting capacity of every case in one scenario."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cosim.config.dispatch_settings import REACTIVE
from cosim.control.controllers import CONTROLLERS
from cosim.loop.tap_allowance import strayed_taps
from cosim.loop.violations import UNSETTLED
from cosim.prepare.audit import light_load
from cosim.prepare.context import Testbed
from cosim.progress import Progress
from cosim.results.frames import with_case
from cosim.results.store import Results
from cosim.results.summary import gather
from cosim.studies.forecast_cost import forecast_figures
from cosim.studies.hosting.capacity import (
    Capacity,
    SearchContext,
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
    testbed: Testbed, progress: Progress, guess: float = 0.0
) -> tuple[SearchContext, list[str], dict[str, Capacity]]:
    """Also what the searches shared, and the names of the devices that had to be left out."""
    days = CriticalDays.of(testbed)
    testbed, left_out = screen_fleet(testbed, progress, days.stretches() if days else None)
    built = testbed.with_real_taps() if testbed.feeder.at_setpoints else None
    context, found = SearchContext(testbed, built, days), dict[str, Capacity]()
    for case in testbed.study.dispatch.cases:
        found[case] = find_capacity(context, case, guess, progress)
        guess = max(guess, found[case].percent)
    return context, left_out, found


def capacity_results(testbed: Testbed, progress: Progress, guess: float = 0.0) -> Results:
    context, left_out, found = find_capacities(testbed, progress, guess)
    testbed = context.testbed
    cases = {case: _case(context, case, capacity, progress) for case, capacity in found.items()}
    if testbed.study.hca.split_gain and "dynamic" in found:
        cases["dynamic"]["gain_by_source"] = _gain_by_source(context, found, progress)
    additions = {"der": testbed.study.hca.der, "left_out": left_out, "cases": cases}
    if context.days:
        additions["period"] = {"critical_days": context.days.dates()}
    warnings = [_left_out_warning(left_out)] if left_out else []
    for case, capacity in found.items():
        warnings += _warnings(context, case, capacity, progress)
    warnings += strayed_taps(testbed, context.built) if context.built else []
    warnings += light_load(testbed)
    tables = {"levels": with_case({case: pd.DataFrame(c.levels) for case, c in found.items()})}
    if context.built:
        rows = {case: pd.DataFrame(each.real_tap_levels) for case, each in found.items()}
        tables["real_taps"] = with_case(rows)
    runs = {case: capacity.run for case, capacity in found.items()}
    results = gather("hca", testbed, runs, additions, tables, list(dict.fromkeys(warnings)))
    # This comes last, because it settles the feeder for other days.
    results.summary["warnings"][:0] = more_critical_days(testbed, found, progress)
    return results


def _case(
    context: SearchContext, case: str, capacity: Capacity, progress: Progress
) -> dict[str, Any]:
    figures = {
        "capacity_percent": capacity.percent,
        "capacity_kw": capacity.kw,
        "at_least": capacity.limit["kind"] == "ceiling",
        "limit": capacity.limit,
        "every_level_run": capacity.every_level_run,
        "real_taps": capacity.real_taps,
    }
    if not CONTROLLERS[case].optimises:
        figures["by_criterion"] = by_criterion(context, case, capacity, progress)
    elif context.days:
        planned = (len(window.committed) for window, plan in capacity.run.plans if plan.solvers)
        figures["dispatched_hours"] = sum(planned) * context.testbed.scenario.timeline.step_h
    own = {"capacity_percent": capacity.percent}
    measure = partial(_capacity, context, case, capacity.percent, progress)
    return figures | forecast_figures(context.testbed, case, own, measure)


def _warnings(
    context: SearchContext, case: str, capacity: Capacity, progress: Progress
) -> Iterator[str]:
    limit = capacity.limit
    if limit.get("level_percent") == 0:
        how = " with the real taps, even" if "real_taps" in limit else ""
        yield (
            f"The {case} case fails{how} with none of this DER at all, so its capacity of 0 does "
            "not pass either. Lower the rest of the fleet, or look at the limit that it breaks."
        )
    if limit["kind"] == UNSETTLED:
        feeder = context.judged_on(limit).feeder
        cause = why_unsettled(feeder.opened, feeder.at_setpoints, limit["element"])
        yield (
            f"At {limit['level_percent']:g} %, {limit['element']} never settles, so no higher "
            f"{case} capacity can be confirmed. {cause}"
        )
    if (again := passes_again_percent(context, case, capacity, progress)) is not None:
        yield (
            f"The {case} case fails at {limit['level_percent']:g} % but passes again at {again:g} "
            "%, where a regulator takes another tap. Its capacity therefore depends on the "
            "regulators' dead bands, and on hca.step_percent."
        )


def _gain_by_source(
    context: SearchContext, found: Mapping[str, Capacity], progress: Progress
) -> dict[str, float]:
    """Points of capacity, as each source in turn joins those before it. PV's is its curtailment."""
    testbed = context.testbed
    kinds = set(testbed.fleet(**{testbed.study.hca.der: 100}).kind)
    if not dict(testbed.study)["pv"].curtailment_percent:
        kinds.discard("pv")
    ordered = dict.fromkeys([*_FIRST_SOURCES, *(kind.kind for kind in KINDS)])
    always = testbed.study.dispatch.uncoordinated
    sources = [s for s in ordered if (s == REACTIVE or s in kinds) and s not in always]
    levels = [(found.get("static") or find_capacity(context, "static", 0, progress)).percent]
    for count in range(1, len(sources)):
        progress.say(f"With only these coordinated: {', '.join(sources[:count])}")
        fewer = context.with_settings("dispatch", uncoordinated=(*always, *sources[count:]))
        levels.append(find_capacity(fewer, "dynamic", levels[-1], progress).percent)
    gains = np.diff([*levels, found["dynamic"].percent]).round(9)
    return dict(zip(sources, gains.tolist(), strict=False))


def _capacity(
    context: SearchContext, case: str, guess: float, progress: Progress, testbed: Testbed
) -> dict[str, float]:
    """With the forecast and the re-planning of another testbed."""
    how = "each plan applied whole" if testbed.study.forecast.any else "no forecast error"
    progress.say(f"For comparison, with {how}:")
    for section in ("forecast", "dispatch"):
        context = context.with_settings(section, **dict(getattr(testbed.study, section)))
    return {"capacity_percent": find_capacity(context, case, guess, progress).percent}


def _left_out_warning(left_out: list[str]) -> str:
    return (
        f"Left out of both cases, because they break a limit before the search adds "
        f"anything: {listed(left_out, 3)}. hca.screen_fleet = false keeps them."
    )
