"""The hosting capacity of every case in one scenario."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from cosim.hosting.capacity import Capacity, find_capacity
from cosim.loop.audit import light_load
from cosim.loop.replanning import forecast_figures
from cosim.loop.screening import screen_fleet
from cosim.loop.testbed import Testbed
from cosim.progress import Progress
from cosim.results.frames import with_case
from cosim.results.store import Results
from cosim.results.summary import gather
from cosim.study.dispatch import REACTIVE
from scenarios.devices import KINDS
from scenarios.messages import listed

_FIRST_SOURCES = (REACTIVE, "battery", "heat_pump", "ev")


def find_capacities(
    testbed: Testbed, progress: Progress, guess: float = 0.0, looks_beyond: bool = True
) -> tuple[Testbed, list[str], dict[str, Capacity]]:
    """Also the testbed without the devices that had to be left out, and their names."""
    testbed, left_out = screen_fleet(testbed, progress)
    found: dict[str, Capacity] = {}
    for case in testbed.study.dispatch.cases:
        found[case] = find_capacity(testbed, case, guess, progress, looks_beyond)
        guess = max(guess, found[case].percent)
    return testbed, left_out, found


def capacity_results(testbed: Testbed, progress: Progress, guess: float = 0.0) -> Results:
    testbed, left_out, found = find_capacities(testbed, progress, guess)
    cases = {
        case: {
            "capacity_percent": capacity.percent,
            "capacity_kw": capacity.kw,
            "at_least": capacity.limit["kind"] == "ceiling",
            "limit": capacity.limit,
            "every_level_run": capacity.every_level_run,
            **forecast_figures(
                testbed,
                case,
                {"capacity_percent": capacity.percent},
                partial(_capacity, case=case, guess=capacity.percent, progress=progress),
            ),
        }
        for case, capacity in found.items()
    }
    if testbed.study.hca.split_gain and "dynamic" in found:
        cases["dynamic"]["gain_by_source"] = _gain_by_source(testbed, found, progress)
    warnings = [_left_out_warning(left_out)] if left_out else []
    warnings += [
        f"The {case} case fails with none of this DER at all, so its capacity of 0 does not pass "
        "either. Lower the rest of the fleet, or look at the limit that it breaks."
        for case, capacity in found.items()
        if not capacity.run.passed
    ]
    warnings += [
        f"The {case} case fails at {capacity.limit['level_percent']:g} % but passes again at "
        f"{capacity.passes_again_percent:g} %, where a regulator takes another tap. Its capacity "
        "therefore depends on the regulators' dead bands, and on hca.step_percent."
        for case, capacity in found.items()
        if capacity.passes_again_percent is not None
    ]
    warnings += light_load(testbed)
    levels = with_case({case: pd.DataFrame(capacity.levels) for case, capacity in found.items()})
    runs = {case: capacity.run for case, capacity in found.items()}
    additions = {"der": testbed.study.hca.der, "left_out": left_out, "cases": cases}
    return gather("hca", testbed, runs, additions, {"levels": levels}, warnings)


def _gain_by_source(
    testbed: Testbed, found: Mapping[str, Capacity], progress: Progress
) -> dict[str, float]:
    """Points of capacity, as each source in turn joins those before it. PV's is its curtailment."""
    kinds = set(testbed.fleet(**{testbed.study.hca.der: 100}).kind)
    if not dict(testbed.study)["pv"].curtailment_percent:
        kinds.discard("pv")
    ordered = dict.fromkeys([*_FIRST_SOURCES, *(kind.kind for kind in KINDS)])
    always = testbed.study.dispatch.uncoordinated
    sources = [s for s in ordered if (s == REACTIVE or s in kinds) and s not in always]
    levels = [(found.get("static") or find_capacity(testbed, "static", 0, progress)).percent]
    for count in range(1, len(sources)):
        progress.say(f"With only these coordinated: {', '.join(sources[:count])}")
        fewer = testbed.with_settings("dispatch", uncoordinated=(*always, *sources[count:]))
        levels.append(find_capacity(fewer, "dynamic", levels[-1], progress).percent)
    gains = np.diff([*levels, found["dynamic"].percent]).round(9)
    return dict(zip(sources, gains.tolist(), strict=False))


def _capacity(testbed: Testbed, case: str, guess: float, progress: Progress) -> dict[str, float]:
    how = "each plan applied whole" if testbed.study.forecast.any else "no forecast error"
    progress.say(f"For comparison, with {how}:")
    return {"capacity_percent": find_capacity(testbed, case, guess, progress).percent}


def _left_out_warning(left_out: list[str]) -> str:
    return (
        f"Left out of both cases, because they break a limit before the search adds "
        f"anything: {listed(left_out, 3)}. hca.screen_fleet = false keeps them."
    )
