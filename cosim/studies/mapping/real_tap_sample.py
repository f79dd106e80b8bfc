"""Try a map that was made at the regulators' set points with the controls as built."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.control.registry import coordinates
from cosim.loop.tap_allowance import (
    allowance_pu,
    beyond_allowance,
    tap_figures,
    with_allowance,
    worst_figures,
)
from cosim.prepare.context import StudyContext
from cosim.progress import Progress
from cosim.studies.journal import Record
from cosim.studies.mapping.bus_tasks import cells, whole_bus_sites
from cosim.studies.mapping.coordinated import cause_of, run_with_project
from cosim.studies.mapping.firm import BusCapacity, Firm, profile_of
from cosim.studies.mapping.probes import Probes
from cosim.studies.mapping.size_search import whole_grains
from scenarios.arrays import IntArray

# Every value is tried while that takes no more node-steps than this, or about a minute.
_MOST_NODE_STEPS = 15_000_000
_LEAST_SAMPLE = 12  # values; a case with a dispatch never has more, as each takes seconds
_SHARES = (1.0, 0.98, 0.96, 0.92, 0.84, 0.68, 0.5, 0.25, 0.0)  # of a dynamic value, until it holds

Checked = tuple[BusCapacity, dict[str, float]]


def check_real_taps(
    built: StudyContext, case: str, rows: Record, progress: Progress
) -> dict[str, Any]:
    """Mark the values that were tried in a case's rows, and lower any that fail. Then sum up."""
    values = [(row, use) for row in rows for use in built.study.map.uses if row.get(f"{use}_kw")]
    sample = _sample(built, case, values)
    if not sample:
        return {}
    buses = list(dict.fromkeys(row["bus"] for row, _ in sample))
    checker = _Checker(built, case, whole_bus_sites(built, tuple(buses)))
    figures, lowered = [], 0
    with progress.bar(f"{case}: real taps", len(sample)) as advance:
        for row, use in sample:
            given = BusCapacity(row[f"{use}_kw"])
            limit, found = checker.check(buses.index(row["bus"]), use, given)
            row[f"{use}_real_taps"] = "holds" if limit is given else "lowered"
            if limit is not given:
                row |= cells(use, limit, {limit.criterion: limit} if limit.criterion else {})
                lowered += 1
            figures.append(found)
            advance()
    counts = {"values": len(values), "values_tried": len(sample), "values_lowered": lowered}
    return {"real_taps": worst_figures(figures) | counts | {"allowance_pu": allowance_pu(built)}}


def _sample(
    built: StudyContext, case: str, values: Sequence[tuple[Any, str]]
) -> list[tuple[Any, str]]:
    """All the values, or some that are spread evenly from the smallest to the largest."""
    affordable = _MOST_NODE_STEPS // (built.scenario.timeline.steps * len(built.network.nodes))
    count = _LEAST_SAMPLE if coordinates(case) else max(affordable, _LEAST_SAMPLE)
    ranked = sorted(values, key=lambda value: value[0][f"{value[1]}_kw"])
    chosen = np.linspace(0, len(ranked) - 1, min(count, len(ranked))).round().astype(int)
    return [ranked[index] for index in chosen]


class _Checker:
    """A project is judged beside the fleet alone, which has the real taps too."""

    def __init__(self, built: StudyContext, case: str, sites: IntArray) -> None:
        self._case, self._dispatched = case, coordinates(case)
        self._probes = Probes(built, "static" if self._dispatched else case, sites)
        criteria = self._probes.criteria
        self._built = replace(built, limits=criteria.limits)
        criteria.limits = with_allowance(built, criteria.limits)

    def check(self, probe: int, use: str, limit: BusCapacity) -> Checked:
        """The same limit if it holds, or else a lower one; and the figures of its run."""
        if self._dispatched:
            return self._with_dispatch(probe, use, limit)
        holds, figures = self._run(probe, use, limit.kw)
        if holds:
            return limit, figures
        lowered = Firm(self._probes, probe, use).confirmed(limit, self._probes.criteria.of_limits)
        return lowered, self._run(probe, use, lowered.kw)[1]

    def _run(self, probe: int, use: str, kw: float) -> tuple[bool, dict[str, float]]:
        probes, size_kw = self._probes, kw * np.eye(1, len(self._probes.sites), probe)[0]
        controls, holds = probes.controls[0], True
        for step, share in enumerate(profile_of(self._built, use)):
            flow = probes.flow(step, share * size_kw, size_kw, probes.criteria.of_limits, controls)
            controls, holds = flow.controls, holds and flow.holds
            if step == 0:
                readings = probes.latest.blank(probes.steps)
            readings.fill(step, probes.latest)
        return holds, tap_figures(self._built, readings)

    def _with_dispatch(self, probe: int, use: str, limit: BusCapacity) -> Checked:
        built, site, kw = self._built, int(self._probes.sites[probe]), limit.kw
        for share in _SHARES:
            if share < 1:
                limit = replace(limit, kw=whole_grains(share * kw))
            run = run_with_project(built, self._case, site, use, limit.kw)
            if (beyond := beyond_allowance(built, run.violations)).empty:
                break
            limit = cause_of(built, beyond)
        return limit, tap_figures(built, run.readings)
