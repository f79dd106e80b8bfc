"""The hosting capacity of one case: closed-loop runs at the levels that a search asks for."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.errors import InputError
from cosim.hosting import search
from cosim.loop.controllers import CONTROLLERS
from cosim.loop.run import Run, run_case
from cosim.loop.testbed import Testbed
from cosim.progress import Progress
from cosim.results.dispatch import obstacles
from cosim.results.summary import worst
from scenarios.devices import kind_named

# A tap's dead band can fail a level and pass the next, so a case without an optimiser climbs
# through every level while a run has no more node-steps than this: IEEE 123 at 96 steps.
_CHEAP_RUN = 30_000
_TIGHT_PERCENT = 0.3
_LEVELS_BEYOND = 5  # run above a static voltage limit, to see whether a tap relieves it
_STATISTICS: dict[str, Any] = {"min": np.min, "mean": np.mean, "median": np.median, "max": np.max}


@dataclass(frozen=True)
class Capacity:
    percent: float
    kw: float
    limit: dict[str, Any]  # the worst violation one level up, or the ceiling
    run: Run  # at the capacity
    levels: list[dict[str, Any]]  # a row for each level that was run
    every_level_run: bool  # so no level below the capacity can fail unseen
    passes_again_percent: float | None  # a level above the limit that was seen to pass


def find_capacity(
    testbed: Testbed, case: str, guess_percent: float, progress: Progress, looks_beyond: bool = True
) -> Capacity:
    """`looks_beyond` also tries whether a few levels above a static limit pass again."""
    settings = testbed.study.hca
    kind = kind_named(settings.der)
    ceiling = min(settings.max_percent, 100) if kind.counted_in_homes else settings.max_percent
    top = math.ceil(ceiling / settings.step_percent - 1e-9)
    if settings.der not in testbed.fleet(**{settings.der: ceiling}).kind:
        raise InputError(
            f"There is nowhere to place {kind.label}: the feeder has no live load, or the "
            "placement table gives that kind no kW. Add some, or choose another hca.der."
        )
    rows: dict[int, dict[str, Any]] = {}
    limits: dict[int, dict[str, Any] | None] = {}
    held_back: dict[int, list[dict[str, Any]]] = {}
    kept: list[Run] = []  # passing levels come in rising order, so the last is the answer

    def percent(level: int) -> float:
        return min(round(level * settings.step_percent, 9), ceiling)

    def label(level: int) -> str:
        return f"{case}: {kind.label} at {percent(level):g} %"

    def run_at(level: int) -> Run:
        fleet = testbed.fleet(**{settings.der: percent(level)})
        return run_case(testbed, fleet, case, progress, label(level))

    def trial(level: int) -> float | None:
        run = run_at(level)
        rows[level], limits[level] = _row(testbed, run, percent(level)), worst(run.violations)
        held_back[level] = obstacles(run)
        if run.passed or not kept:
            kept[:] = [run]
        if CONTROLLERS[case].optimises or not run.passed:
            progress.say(f"{label(level)} {'passes' if run.passed else 'fails'}")
        advance()
        return None if run.passed else float(run.violations["severity"].iloc[0])

    def is_tight() -> bool:
        """Coordination has little left to give once a branch is full."""
        loading = testbed.limits.counted(kept[0].readings)[1].max(initial=0)
        return bool(0 <= testbed.study.limits.loading_percent - loading < _TIGHT_PERCENT)

    with progress.bar(f"{case}: levels run") as advance:
        if settings.search == "stepwise":
            failed = search.climb(trial, top)
        elif CONTROLLERS[case].optimises:
            failed = search.bracket(
                trial, top, round(guess_percent / settings.step_percent), is_tight
            )
        else:
            work = testbed.scenario.timeline.steps * len(testbed.network.nodes)
            failed = search.climb(trial, top, stride=min(math.ceil(work / _CHEAP_RUN), 20))

    best = top if failed is None else max(failed - 1, 0)
    if failed is None:
        limit: dict[str, Any] = {
            "kind": "ceiling",
            "element": None,
            "time": None,
            "value": ceiling,
            "unit": "%",
        }
    else:
        limit = {**(limits[failed] or {}), "level_percent": rows[failed]["percent"]}
        if held_back[failed]:
            limit["obstacles"] = held_back[failed]
    beyond = range(best + 2, min(best + 1 + _LEVELS_BEYOND, top) + 1)
    taps_move = testbed.study.feeder.regulators == "auto" and testbed.feeder.start.taps
    if not (looks_beyond and taps_move and limit["unit"] == "pu") or CONTROLLERS[case].optimises:
        beyond = range(0)
    return Capacity(
        percent=rows[best]["percent"],
        kw=rows[best]["kw"],
        limit=limit,
        run=kept[0],
        levels=[rows[level] for level in sorted(rows)],
        every_level_run=all(level in rows for level in range(best)),
        passes_again_percent=next((percent(n) for n in beyond if run_at(n).passed), None),
    )


def _row(testbed: Testbed, run: Run, percent: float) -> dict[str, Any]:
    readings, limit = run.readings, worst(run.violations) or {}
    der, (voltage_pu, loading_percent) = testbed.study.hca.der, testbed.limits.counted(readings)
    row = {
        "percent": percent,
        "kw": float(sum(group.rating_kw.sum() for group in run.fleet.groups if group.kind == der)),
        "passed": run.passed,
        "violations": len(run.violations),
    }
    for column, values in (
        ("v_{}_pu", voltage_pu[readings.converged]),
        ("loading_{}_percent", loading_percent[readings.converged]),
    ):
        for name, statistic in _STATISTICS.items():
            row[column.format(name)] = float(statistic(values)) if values.size else np.nan
    return row | {f"limit_{key}": limit.get(key) for key in ("kind", "element", "time", "value")}
