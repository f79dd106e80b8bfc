"""A bus's capacity when a controller moves the fleet to make room for the project."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from cosim.control.registry import optimises
from cosim.loop.closed_loop import run_case
from cosim.loop.run import Run
from cosim.prepare.context import StudyContext
from cosim.progress import Progress
from cosim.studies.hosting import search
from cosim.studies.mapping.firm import BusCapacity, ceiling_kw, profile_of
from cosim.studies.mapping.project_criteria import REVERSE_REGULATORS, VOLTAGE_CHANGE
from cosim.studies.mapping.size_search import GRAIN_KW, whole_grains
from scenarios.devices.base import Siting
from scenarios.devices.project import Projects
from scenarios.fleet import Fleet

# No controller helps with these: a sudden voltage change is too fast for it, and it does not see
# the direction of the flow through a regulator.
BEYOND_DISPATCH = (VOLTAGE_CHANGE, REVERSE_REGULATORS)
_STEP = 0.02  # Each size tried is this share above the last; finer steps cost more dispatches.
# The search starts at no less than this share of its upper bound, because steps of 2 % from a tiny
# static capacity would be too many.
_LEAST_SHARE = 0.01
_USUAL_GAIN_STEPS = 8  # The first guess is this many steps, or 17 %, above the static capacity.


def coordinated(
    context: StudyContext,
    case: str,
    site: int,
    use: str,
    static: BusCapacity,
    by_criterion: Mapping[str, BusCapacity],
) -> BusCapacity:
    """Search a bus's capacity in the closed loop, starting from its static capacity.

    The dispatch can always match the static capacity by doing nothing, so only larger sizes are
    run. A user's controller can do worse, so its search also goes downward.
    """
    fixed = [by_criterion[name] for name in BEYOND_DISPATCH if name in by_criterion]
    bound = min([BusCapacity(ceiling_kw(context)), *fixed], key=lambda limit: limit.kw)
    no_room_to_gain = static.kw >= bound.kw / (1 + _STEP)
    if not context.fleet().groups or not bound.kw or (no_room_to_gain and optimises(case)):
        return static
    least_kw = max(context.study.map.min_kw, GRAIN_KW)
    first_kw = min(max(static.kw, _LEAST_SHARE * bound.kw, least_kw), bound.kw)
    # The sizes are numbered from 0 to `top`, and `first_kw` has the number `below`.
    if optimises(case):
        below, assured_kw = 0, static.kw
    else:
        below, assured_kw = max(int(np.log(first_kw / least_kw) / np.log1p(_STEP)), 0), 0.0
    top = below + int(np.ceil(np.log(bound.kw / first_kw) / np.log1p(_STEP)))
    causes = {}

    def size_kw(index: int) -> float:
        return min(whole_grains(first_kw * (1 + _STEP) ** (index - below)), bound.kw)

    def trial(index: int) -> float | None:
        """Return the severity of the worst violation at this size, or None if it passes."""
        if index == 0 and first_kw == assured_kw:
            return None
        run = run_with_project(context, case, site, use, size_kw(index))
        if run.passed:
            return None
        causes[index] = cause_of(context, run.violations)
        return float(run.violations["severity"].iloc[0])

    # If only voltage keeps the project below the bound, the search tries the bound first.
    next_limit_kw = min(
        limit.kw for name, limit in by_criterion.items() if name != static.criterion
    )
    guess = (
        top if next_limit_kw >= bound.kw and static.criterion == "voltage" else _USUAL_GAIN_STEPS
    )
    failed = search.bracket(trial, top, min(guess, top) if optimises(case) else below)
    if failed is None:
        return bound
    return replace(causes[failed], kw=size_kw(failed - 1) if failed else assured_kw)


def run_with_project(context: StudyContext, case: str, site: int, use: str, kw: float) -> Run:
    """Run a case with the project as one more device, which no controller can move."""
    sites = np.array([site])
    siting = Siting("project", ("project",), sites, np.array([kw]), sites, 0)
    project = Projects.build(siting, profile_of(context, use), context.scenario)
    return run_case(context, Fleet((*context.fleet().groups, project)), case, Progress(), "")


def cause_of(context: StudyContext, violations: pd.DataFrame) -> BusCapacity:
    """Return the kind, element and step of the worst violation, as a capacity of 0 kW."""
    worst, times = violations.iloc[0], context.scenario.timeline.times
    return BusCapacity(0, worst["kind"], worst["element"], times.tolist().index(worst["time"]))
