"""The hosting capacity of one case: closed-loop runs at the levels that a search asks for."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim import search
from cosim.errors import InputError
from cosim.loop.controllers import CONTROLLERS
from cosim.loop.run import Run, run_case
from cosim.loop.testbed import Testbed
from cosim.progress import Progress
from cosim.results.summary import worst
from scenarios.devices import KINDS

# A tap's dead band can fail a level and pass the next, so a case without an optimiser climbs
# through every level while a run has no more node-steps than this: IEEE 123 at 96 steps.
_CHEAP_RUN = 30_000
_STATISTICS = {"min": np.min, "mean": np.mean, "median": np.median, "max": np.max}


@dataclass(frozen=True)
class Capacity:
    percent: float
    kw: float
    limit: dict[str, Any]  # the worst violation one level up, or the ceiling
    run: Run  # at the capacity
    levels: list[dict[str, Any]]  # a row for each level that was run
    every_level_run: bool  # so no level below the capacity can fail unseen


def find_capacity(
    testbed: Testbed, case: str, guess_percent: float, progress: Progress
) -> Capacity:
    settings = testbed.study.hca
    kind = next(kind for kind in KINDS if kind.kind == settings.der)
    ceiling = min(settings.max_percent, 100) if kind.counted_in_homes else settings.max_percent
    top = math.ceil(ceiling / settings.step_percent - 1e-9)
    if settings.der not in testbed.fleet(**{settings.der: ceiling}).kind:
        raise InputError(
            f"There is nowhere to place {kind.label}: the feeder has no live load, or the placement "
            "table gives that kind no kW. Add some, or choose another hca.der."
        )
    rows: dict[int, dict[str, Any]] = {}
    limits: dict[int, dict[str, Any] | None] = {}
    kept: list[Run] = []  # passing levels come in rising order, so the last is the answer

    def trial(level: int) -> float | None:
        percent = min(round(level * settings.step_percent, 9), ceiling)
        label = f"{case}: {kind.label} at {percent:g} %"
        run = run_case(testbed, testbed.fleet(**{settings.der: percent}), case, progress, label)
        rows[level], limits[level] = _row(run, settings.der, percent), worst(run.violations)
        if run.passed or not kept:
            kept[:] = [run]
        if CONTROLLERS[case].optimises or not run.passed:
            progress.say(f"{label} {'passes' if run.passed else 'fails'}")
        advance()
        return None if run.passed else float(run.violations["severity"].iloc[0])

    with progress.bar(f"{case}: levels run") as advance:
        if settings.search == "stepwise":
            failed = search.climb(trial, top)
        elif CONTROLLERS[case].optimises:
            failed = search.bracket(trial, top, round(guess_percent / settings.step_percent))
        else:
            work = testbed.scenario.timeline.steps * len(testbed.network.nodes)
            failed = search.climb(trial, top, stride=min(math.ceil(work / _CHEAP_RUN), 20))

    best = top if failed is None else max(failed - 1, 0)
    if failed is None:
        limit = {"kind": "ceiling", "element": None, "time": None, "value": ceiling, "unit": "%"}
    else:
        limit = {**(limits[failed] or {}), "level_percent": rows[failed]["percent"]}
    return Capacity(
        percent=rows[best]["percent"],
        kw=rows[best]["kw"],
        limit=limit,
        run=kept[0],
        levels=[rows[level] for level in sorted(rows)],
        every_level_run=all(level in rows for level in range(best)),
    )


def _row(run: Run, der: str, percent: float) -> dict[str, Any]:
    readings, limit = run.readings, worst(run.violations) or {}
    row = {
        "percent": percent,
        "kw": float(sum(group.rating_kw.sum() for group in run.fleet.groups if group.kind == der)),
        "passed": run.passed,
        "violations": len(run.violations),
    }
    for column, values in (
        ("v_{}_pu", readings.voltage_pu[readings.converged]),
        ("loading_{}_percent", readings.loading_percent[readings.converged]),
    ):
        for name, statistic in _STATISTICS.items():
            row[column.format(name)] = float(statistic(values)) if values.size else np.nan
    return row | {f"limit_{key}": limit.get(key) for key in ("kind", "element", "time", "value")}
