"""Check a map that was made at the regulators' set points against the controls as built.

Real taps have dead bands, so a run may exceed a limit by an allowance (see
`cosim.loop.tap_allowance`). A capacity that exceeds the allowance is lowered.
"""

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
from cosim.studies.mapping.bus_tasks import capacity_columns, whole_bus_sites
from cosim.studies.mapping.coordinated import cause_of, run_with_project
from cosim.studies.mapping.firm import BusCapacity, FirmCapacitySearch, profile_of
from cosim.studies.mapping.probes import Probes
from cosim.studies.mapping.size_search import whole_grains
from cosim.summary.real_taps import (
    MapTapCheck,
    TapFigures,
)
from scenarios.arrays import IntArray

# Every value is tried if values × nodes × steps is at most this, which takes about a minute.
_MOST_NODE_STEPS = 15_000_000
# At least this many values are tried. A coordinated case tries no more, as each takes seconds.
_LEAST_SAMPLE = 12
# A coordinated capacity is tried at these shares of its value until one holds. The reductions grow,
# so a slight failure costs little capacity and a bad one costs few runs.
_SHARES = (1.0, 0.98, 0.96, 0.92, 0.84, 0.68, 0.5, 0.25, 0.0)

Checked = tuple[BusCapacity, TapFigures]


def check_real_taps(
    as_built: StudyContext, case: str, rows: Record, progress: Progress
) -> MapTapCheck | None:
    """Run a sample of a case's capacities with the real taps, and return the summary.

    The rows are changed in place: each value that is tried is marked, and lowered if it fails.
    Return None if no capacity is above zero.
    """
    values = [(row, use) for row in rows for use in as_built.study.map.uses if row.get(f"{use}_kw")]
    sample = _sample(as_built, case, values)
    if not sample:
        return None
    buses = list(dict.fromkeys(row["bus"] for row, _ in sample))
    checker = _Checker(as_built, case, whole_bus_sites(as_built, tuple(buses)))
    figures, lowered = [], 0
    with progress.bar(f"{case}: real taps", len(sample)) as advance:
        for row, use in sample:
            given = BusCapacity(row[f"{use}_kw"])
            limit, found = checker.check(buses.index(row["bus"]), use, given)
            row[f"{use}_real_taps"] = "holds" if limit is given else "lowered"
            if limit is not given:
                row |= capacity_columns(
                    use, limit, {limit.criterion: limit} if limit.criterion else {}
                )
                lowered += 1
            figures.append(found)
            advance()
    return MapTapCheck(
        **worst_figures(figures).given_fields(),
        allowance_pu=allowance_pu(as_built),
        values=len(values),
        values_tried=len(sample),
        values_lowered=lowered,
    )


def _sample(
    as_built: StudyContext, case: str, values: Sequence[tuple[Any, str]]
) -> list[tuple[Any, str]]:
    """Return all the values if that is affordable, or else some spread evenly by rank."""
    affordable = _MOST_NODE_STEPS // (
        as_built.scenario.timeline.steps * len(as_built.network.nodes)
    )
    count = _LEAST_SAMPLE if coordinates(case) else max(affordable, _LEAST_SAMPLE)
    ranked = sorted(values, key=lambda value: value[0][f"{value[1]}_kw"])
    chosen = np.linspace(0, len(ranked) - 1, min(count, len(ranked))).round().astype(int)
    return [ranked[index] for index in chosen]


class _Checker:
    """Runs projects with the real taps, against a base of the fleet alone with real taps too."""

    def __init__(self, as_built: StudyContext, case: str, sites: IntArray) -> None:
        self._case, self._dispatched = case, coordinates(case)
        self._probes = Probes(as_built, "static" if self._dispatched else case, sites)
        criteria = self._probes.criteria
        self._as_built = replace(as_built, limits=criteria.limits)
        criteria.limits = with_allowance(as_built, criteria.limits)

    def check(self, probe: int, use: str, limit: BusCapacity) -> Checked:
        """Return `limit` itself if it holds, or else a lower one, with the figures of its run."""
        if self._dispatched:
            return self._with_dispatch(probe, use, limit)
        holds, figures = self._run(probe, use, limit.kw)
        if holds:
            return limit, figures
        lowered = FirmCapacitySearch(self._probes, probe, use).confirmed(
            limit, self._probes.criteria.study_limit_names
        )
        return lowered, self._run(probe, use, lowered.kw)[1]

    def _run(self, probe: int, use: str, kw: float) -> tuple[bool, TapFigures]:
        """Run the period with a project of `kw`. Return whether it holds, and its figures."""
        probes, size_kw = self._probes, kw * np.eye(1, len(self._probes.sites), probe)[0]
        injected_kw, holds = np.outer(profile_of(self._as_built, use), size_kw), True
        flows = probes.run(injected_kw, size_kw, probes.criteria.study_limit_names)
        for step, flow in enumerate(flows):
            if step == 0:
                readings = flow.readings.blank(probes.steps)
            readings.fill(step, flow.readings)
            holds = holds and flow.holds
        return holds, tap_figures(self._as_built, readings)

    def _with_dispatch(self, probe: int, use: str, limit: BusCapacity) -> Checked:
        """Run the closed loop with ever smaller projects, until one keeps the allowance."""
        as_built, site, kw = self._as_built, int(self._probes.sites[probe]), limit.kw
        for share in _SHARES:
            if share < 1:
                limit = replace(limit, kw=whole_grains(share * kw))
            run = run_with_project(as_built, self._case, site, use, limit.kw)
            beyond = beyond_allowance(as_built, run.violations)
            if beyond.empty:
                break
            limit = cause_of(as_built, beyond)
        return limit, tap_figures(as_built, run.readings)
