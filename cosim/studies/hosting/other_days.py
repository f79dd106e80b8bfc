"""Look for a day of the user's files that is harder on the feeder than the period studied."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from cosim.config.input_files import Files, read_files
from cosim.config.input_settings import CIRCUIT
from cosim.control.registry import optimises
from cosim.display.text.limit_wording import violation
from cosim.errors import InputError
from cosim.loop.closed_loop import run_case
from cosim.prepare.context import StudyContext, context_on, site_load_kw
from cosim.prepare.scenario_inputs import read_inputs
from cosim.progress import Progress
from cosim.results.summary import plain, worst
from cosim.studies.hosting.capacity import Capacity
from cosim.studies.hosting.critical_days import stress
from dss_models.errors import FeederError
from scenarios.errors import ScenarioError
from scenarios.series import utc_timestamp

_DAY = timedelta(days=1)
_DAYS_AT_A_TIME = 32
_FURTHEST_DAYS = 3 * 366  # from the period: older load says little about today's feeder
_DAYS_A_MEASURE = 2  # that are run in OpenDSS
_DAYS_DISPATCHED = 2  # the worst of those, since a dispatch is slow


class Failure(NamedTuple):
    start: datetime
    violations: pd.DataFrame


def more_critical_days(
    context: StudyContext, found: Mapping[str, Capacity], progress: Progress
) -> list[str]:
    """A warning for each case whose capacity fails in OpenDSS on a day that was not studied.

    It settles the feeder for those days, so the context must not run again.
    """
    study = context.study
    found = {case: capacity for case, capacity in found.items() if capacity.percent}
    if not found or context.scenario.seed is not None or study.time.period != "continuous":
        return []
    # Prices decide no limit, so a file of them need not cover the other days.
    files = replace(read_files(study), prices=None)
    percent = min(capacity.percent for capacity in found.values())
    failures: dict[str, list[Failure]] = {case: [] for case in found}
    for start in _hardest(context, files, percent):
        if day := _on_day(context, files, start):
            for case, capacity in found.items():
                own_rules = "static" if optimises(case) else case
                failures[case] += _failure(day, own_rules, capacity.percent, progress)
    warnings = []
    for case, failed in failures.items():
        if optimises(case):  # a day that the devices' own rules hold needs no dispatch
            starts = (each.start for each in sorted(failed, key=_severity)[-_DAYS_DISPATCHED:])
            days = filter(None, (_on_day(context, files, start) for start in starts))
            failed = [f for day in days for f in _failure(day, case, found[case].percent, progress)]
        if failed:
            start, violations = max(failed, key=_severity)
            warnings.append(
                f"Your files hold a more critical day than the period that was studied: "
                f"{start:%Y-%m-%d}. There the {case} capacity of {found[case].percent:g} % fails, "
                f"with {violation(plain(worst(violations)))}. Set time.start = "
                f"{start:%Y-%m-%dT%H:%M}, or study the whole year with time.hours = 8760."
            )
    return warnings


def _on_day(context: StudyContext, files: Files, start: datetime) -> StudyContext | None:
    """None if the feeder has no solution on that day even with no new DER."""
    setup = replace(context.setup, study=context.study.during(start, hours=24.0))
    with suppress(InputError, FeederError, ScenarioError):
        inputs = read_inputs(setup.study, context.feeder, context.premises, files)
        return context_on(context.feeder, setup, inputs, context.workers)
    return None


def _failure(day: StudyContext, case: str, percent: float, progress: Progress) -> list[Failure]:
    start, fleet = cast(datetime, day.study.time.start), day.fleet(**{day.study.hca.der: percent})
    run = run_case(day, fleet, case, progress, f"{case}: {start:%Y-%m-%d}")
    return [] if run.passed else [Failure(start, run.violations)]


def _severity(failure: Failure) -> float:
    return float(failure.violations["severity"].iloc[0])


def _hardest(context: StudyContext, files: Files, percent: float) -> list[datetime]:
    """The starts of the other days that rank highest by each measure of stress."""
    starts, peaks = [], []
    for days in _runs_of_days(_other_days(context, files)):
        for read, by_step in _stress_on(context, files, days, percent):
            starts += read
            peaks.append(by_step.reshape(len(by_step), len(read), 24).max(axis=2))
    if not starts:
        return []
    ranked = np.argsort(-np.hstack(peaks), axis=1, kind="stable")[:, :_DAYS_A_MEASURE]
    return [starts[day] for day in np.unique(ranked)]


def _other_days(context: StudyContext, files: Files) -> list[datetime]:
    """Each day's start that the weather and load files span, and the period does not cover."""
    study, first = context.study, cast(datetime, context.study.time.start)
    deciding = [file.series for file in (files.weather, files.load) if file]
    shapes = (follower.shape for follower in context.feeder.existing.loads)
    own_year = study.inputs.load == CIRCUIT and any(s and s.period_h > 24 for s in shapes)
    if not deciding and not own_year:
        return []
    low, high = first.replace(month=1, day=1), first.replace(month=12, day=31)
    dated = [each for each in deciding if not each.typical]
    if dated and not study.inputs.any_year:
        low = max(utc_timestamp(each.start_s[0]) for each in dated).to_pydatetime()
        high = min(utc_timestamp(each.end_s[-1]) for each in dated).to_pydatetime() - _DAY
    end = first + timedelta(hours=study.time.hours)
    days = (first + shift * _DAY for shift in range(-_FURTHEST_DAYS, _FURTHEST_DAYS))
    return [day for day in days if low <= day <= high and not first <= day <= end - _DAY]


def _runs_of_days(days: list[datetime]) -> Iterator[list[datetime]]:
    """Days that follow each other at 24 hours, a month or so at a time."""
    run: list[datetime] = []
    for day in days:
        if run and (day.timestamp() - run[-1].timestamp() != 86400 or len(run) == _DAYS_AT_A_TIME):
            yield run
            run = []
        run.append(day)
    if run:
        yield run


def _stress_on(
    context: StudyContext, files: Files, days: list[datetime], percent: float
) -> Iterator[tuple[list[datetime], np.ndarray]]:
    """Hourly, for the days that can be read. A gap in a file costs only the days that it is in."""
    study = context.study.during(days[0], hours=24.0 * len(days), step_minutes=60)
    with suppress(ScenarioError):
        inputs = read_inputs(study, context.feeder, context.premises, files)
        load_kw = site_load_kw(context.network, inputs.scenario)
        yield days, stress(replace(context, inputs=inputs, site_load_kw=load_kw), percent)
        return
    if len(days) > 1:
        for half in (days[: len(days) // 2], days[len(days) // 2 :]):
            yield from _stress_on(context, files, half, percent)
