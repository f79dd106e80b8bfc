"""A bus's capacity when the fleet is dispatched to make room for the project."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from cosim.loop.run import Run, run_case
from cosim.prepare.context import StudyContext
from cosim.progress import Progress
from cosim.studies.hosting import search
from cosim.studies.mapping.firm import BusCapacity, ceiling_kw, profile_of
from cosim.studies.mapping.project_criteria import REVERSE_REGULATORS, VOLTAGE_CHANGE
from cosim.studies.mapping.size_search import whole_grains
from scenarios.devices.base import Siting
from scenarios.devices.project import Projects
from scenarios.fleet import Fleet

BEYOND_DISPATCH = (VOLTAGE_CHANGE, REVERSE_REGULATORS)  # it is too slow for one, and blind to one
_STEP = 0.02  # of the size
_LEAST_SHARE = 0.01  # of the bound: where the search starts if the static capacity is less


def coordinated(
    context: StudyContext, site: int, use: str, static: BusCapacity, each: Mapping[str, BusCapacity]
) -> BusCapacity:
    """Up from the static capacity, which a coordinator can always match by doing nothing."""
    fixed = [each[name] for name in BEYOND_DISPATCH if name in each]
    bound = min([BusCapacity(ceiling_kw(context)), *fixed], key=lambda limit: limit.kw)
    if static.kw >= bound.kw / (1 + _STEP) or not context.fleet().groups:
        return static
    first_kw = max(static.kw, _LEAST_SHARE * bound.kw, context.study.map.min_kw)
    top = int(np.ceil(np.log(bound.kw / first_kw) / np.log1p(_STEP)))
    causes = {}

    def size_kw(level: int) -> float:
        return min(whole_grains(first_kw * (1 + _STEP) ** level), bound.kw)

    def trial(level: int) -> float | None:
        if level == 0 and first_kw == static.kw:
            return None
        run = run_with_project(context, site, use, size_kw(level))
        if run.passed:
            return None
        causes[level] = cause_of(context, run.violations)
        return float(run.violations["severity"].iloc[0])

    likely = min(limit.kw for name, limit in each.items() if name != static.criterion)
    guess = top if likely >= bound.kw and static.criterion == "voltage" else min(8, top)
    if (failed := search.bracket(trial, top, guess)) is None:
        return bound
    return replace(causes[failed], kw=size_kw(failed - 1) if failed else static.kw)


def run_with_project(context: StudyContext, site: int, use: str, kw: float) -> Run:
    """The dynamic case, with the project as one more device that it cannot move."""
    at = np.array([site])
    siting = Siting("project", ("project",), at, np.array([kw]), at, 0)
    project = Projects.build(siting, profile_of(context, use), context.scenario)
    return run_case(context, Fleet((*context.fleet().groups, project)), "dynamic", Progress(), "")


def cause_of(context: StudyContext, violations: pd.DataFrame) -> BusCapacity:
    """The worst of them, as a limit that has no size yet."""
    worst, times = violations.iloc[0], context.scenario.timeline.times
    return BusCapacity(0, worst["kind"], worst["element"], times.tolist().index(worst["time"]))
