"""The map of every case, and the projects' envelopes, as results."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cosim.control.registry import coordinates
from cosim.errors import InputError
from cosim.loop.closed_loop import run_case
from cosim.loop.run import Run
from cosim.name_patterns import matching
from cosim.prepare.audit import baseline_alone, light_load
from cosim.prepare.context import StudyContext, context_on
from cosim.prepare.scenario_inputs import month_hour_study, read_inputs
from cosim.progress import Progress
from cosim.results.store import Results
from cosim.results.summary import gather
from cosim.studies.ensemble.scenario_task import SharedSetup, Task
from cosim.studies.journal import Batch, Journal
from cosim.studies.mapping.bus_tasks import BusTask, map_buses, whole_bus_sites
from cosim.studies.mapping.firm import ceiling_kw
from cosim.studies.mapping.offers import offers
from cosim.studies.mapping.real_tap_sample import check_real_taps
from dss_models.engine.feeder import Feeder
from scenarios.arrays import Names

_BUSES_A_TASK, _DYNAMIC_BUSES_A_TASK = 32, 2


def map_results(
    context: StudyContext, progress: Progress, journal: Journal, scheduler: str | None
) -> Results:
    if context.study.map.period == "month-hour" != context.study.time.period:
        context = _over_month_hours(context)
    study, fleet = context.study, context.fleet()
    live = tuple(context.network.buses.name[bus] for bus in context.network.whole_buses[0].bus)
    if unknown := [bus for bus in study.map.projects if bus not in live]:
        raise InputError(
            f"map.projects names {unknown[0]}, and the feeder has no such live bus. Its names are "
            f"like {live[-1]}."
        )
    setup = replace(context.setup, operation=replace(context.setup.operation, whole_buses=True))
    tasks = dict(_tasks(context, Task(SharedSetup(setup), context.scenario), live))
    runs = {
        case: run_case(context, fleet, case, progress, f"{case} case")
        for case in study.dispatch.cases
    }
    if broken := [case for case, run in runs.items() if not run.readings.converged.all()]:
        raise InputError(
            f"With the {broken[0]} fleet the power flow does not converge. Lower [fleet]."
        )

    batch = Batch(map_buses, len(tasks), "task", _said)
    done = journal.run(batch, tasks.items(), context.workers, scheduler, progress)
    records, causes = done.records, done.causes
    rows = [
        row | {"cause": causes.get(key, "")}
        for key, task in tasks.items()
        for row in records.get(key, [{"case": task.case, "bus": bus} for bus in task.names])
    ]
    with Feeder(setup.circuit, setup.operation) as feeder:
        whole = context_on(feeder, setup, context.inputs, workers=1)
        checks: dict[str, Any] = {case: {} for case in runs}
        if feeder.at_setpoints:
            built = whole.with_real_taps()
            for case in runs:
                own = [row for row in rows if row["case"] == case]
                checks[case] = check_real_taps(built, case, own, progress)
        tables = {"map": _table(whole, rows)}
        offered, more, warnings = offers(whole, progress)
    period = "month-hour" if study.time.period == "month-hour" else "study"
    summary = {
        "status": "partial" if causes else "complete",
        "map": {"period": period, "ceiling_kw": ceiling_kw(context), **offered},
        "cases": {case: _case(tables["map"], case, study.map.uses) | checks[case] for case in runs},
    }
    warnings = [*_warnings(context, tables["map"], runs), *warnings, *baseline_alone(context)]
    return gather("map", context, runs, summary, tables | more, warnings)


def _warnings(context: StudyContext, table: pd.DataFrame, runs: Mapping[str, Run]) -> Iterator[str]:
    if len(causes := table["cause"][table["cause"] != ""]):
        first = causes.iloc[0]
        yield f"{len(causes)} buses failed. The first: {first} The same command tries them again."
    limits = table[[f"{use}_limit" for use in context.study.map.uses]]
    dead_bands = context.feeder.has_memory and not context.feeder.at_setpoints
    if dead_bands and limits.isin(["overvoltage", "undervoltage"]).any(axis=None):
        yield (
            "Where a voltage is the limit, it may hang on the dead band of a regulator or a "
            "capacitor: a larger project can pass again, and a smaller one can fail. "
            'feeder.regulators = "setpoint" gives a smoother map.'
        )
    if not all(run.passed for run in runs.values()):
        yield "The fleet breaks a limit before any project is added. " + (
            "As limits.strict is true, no bus has any room."
            if context.study.limits.strict
            else "There a project may make it no worse than the tolerances in [limits] allow."
        )
    if "load" in context.study.map.uses:
        yield from light_load(context, for_demand=True)


def _said(rows: list[dict[str, Any]]) -> str:
    return f"{rows[0]['case']}: {len(rows)} buses from {rows[0]['bus']}"


def _over_month_hours(context: StudyContext) -> StudyContext:
    spread = context.study.map.load_spread_percent
    year = context.with_settings("time", period="month-hour", load_spread_percent=spread)
    setup = replace(year.setup, study=month_hour_study(year.study))
    inputs = read_inputs(setup.study, year.feeder, year.premises)
    return context_on(context.feeder, setup, inputs, context.workers)


def _tasks(context: StudyContext, task: Task, live: Names) -> Iterator[tuple[Any, BusTask]]:
    settings = context.study.map
    mapped = matching(live, settings.buses, "map.buses", "live bus")
    for case in context.study.dispatch.cases:
        chosen, count = mapped, _BUSES_A_TASK
        if coordinates(case):
            chosen = mapped & matching(
                live, settings.dynamic_buses, "map.dynamic_buses", "live bus"
            )
            count = _DYNAMIC_BUSES_A_TASK
        if not (names := [name for name, wanted in zip(live, chosen, strict=True) if wanted]):
            raise InputError(
                f"The {case} case has no bus to map. Widen map.buses or map.dynamic_buses."
            )
        for first in range(0, len(names), count):
            yield (case, first), BusTask(task, case, tuple(names[first : first + count]))


def _table(context: StudyContext, rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Times arrive as the numbers of their steps."""
    table, times = pd.DataFrame(rows), context.scenario.timeline.times
    site, sites = whole_bus_sites(context, tuple(table["bus"])), context.network.sites
    columns: dict[str, Any] = {
        "case": table["case"],
        "bus": table["bus"],
        "terminal": np.array(sites.terminal)[site],
        "phases": sites.phases[site],
        "kv": sites.kv[site],
    }
    least = [
        f"{use}_{c}" for use in context.study.map.uses for c in ("kw", "limit", "element", "time")
    ]
    for name, cells in table.reindex(
        columns=list(dict.fromkeys([*least, *table.columns[2:]]))
    ).items():
        if str(name).endswith("_time"):
            steps = cells.astype(float).fillna(-1).to_numpy(int)
            columns[str(name)] = times[np.maximum(steps, 0)].where(steps >= 0)
        else:
            columns[str(name)] = cells.astype(float if str(name).endswith("_kw") else "string")
    return pd.DataFrame(columns)


def _case(table: pd.DataFrame, case: str, uses: tuple[str, ...]) -> dict[str, Any]:
    own = table[(table["case"] == case) & (table["cause"] == "")]
    return {
        "buses": len(own),
        **{
            f"bus_{use}": {
                **own[f"{use}_kw"].agg(["min", "median", "max"]).add_suffix("_kw"),
                "limits": dict(own[f"{use}_limit"].value_counts()),
            }
            for use in uses
        },
    }
