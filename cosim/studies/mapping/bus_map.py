"""Run `cosim map`: find the size of one more project that each bus can take, in each case.

The buses are searched in groups on the workers. This module joins their rows into one table, checks
the values with the real taps, and adds the envelopes of the proposed projects.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cosim.control.registry import coordinates
from cosim.errors import InputError
from cosim.loop.closed_loop import run_case
from cosim.loop.run import Run
from cosim.name_patterns import matching
from cosim.prepare.audit import baseline_alone, light_load
from cosim.prepare.context import StudyContext, context_on
from cosim.prepare.scenario_inputs import month_hour_study, read_inputs
from cosim.progress import Progress
from cosim.results.gather import gather
from cosim.results.typed_results import TypedResults
from cosim.studies.ensemble.scenario_task import SharedSetup, Task, close_feeder
from cosim.studies.journal import Batch, Journal
from cosim.studies.mapping.bus_tasks import BusTask, map_buses, whole_bus_sites
from cosim.studies.mapping.firm import ceiling_kw
from cosim.studies.mapping.offers import offers
from cosim.studies.mapping.real_tap_sample import check_real_taps
from cosim.summary.bus_map import BusCapacities, MapCase, MapFacts, MapSummary
from cosim.summary.real_taps import (
    MapTapCheck,
)
from cosim.summary.study import Case
from dss_models.engine.feeder import Feeder
from scenarios.arrays import Names

# Every task first runs the period with the fleet alone, and its buses share that cost. Larger tasks
# spread less evenly over the workers. A bus takes least time if its capacities can be predicted,
# and by far the most if it needs closed-loop runs.
_PREDICTED_BUSES_PER_TASK, _BUSES_PER_TASK, _DYNAMIC_BUSES_PER_TASK = 160, 32, 8
# The cost of starting a task grows with the feeder, so a task has a bus for every so many nodes.
# On IEEE 8500 the start then takes about an eighth of a task's time.
_NODES_PER_BUS_OF_TASK = 16
# A worker takes about 3 s to start. That gains nothing for a single task, or for a map of no more
# buses × nodes × steps than this, which is three buses of IEEE 123 over a day.
_FEW_NODE_STEPS = 20_000


def map_results(
    context: StudyContext, progress: Progress, journal: Journal, scheduler: str | None
) -> TypedResults[MapSummary]:
    """Map the buses in every case, and return the summary, tables and warnings."""
    if context.study.map.period == "month-hour" and context.study.time.period != "month-hour":
        context = _over_month_hours(context)
    study, fleet = context.study, context.fleet()
    live_buses = tuple(
        context.network.buses.name[bus] for bus in context.network.whole_buses[0].bus
    )
    if unknown := [bus for bus in study.map.projects if bus not in live_buses]:
        raise InputError(
            f"map.projects names {unknown[0]}, and the feeder has no such live bus. Its names are "
            f"like {live_buses[-1]}."
        )
    setup = replace(context.setup, operation=replace(context.setup.operation, whole_buses=True))
    tasks = dict(_tasks(context, Task(SharedSetup(setup), context.scenario), live_buses))
    runs = {
        case: run_case(context, fleet, case, progress, f"{case} case")
        for case in study.dispatch.cases
    }
    if diverged := [case for case, run in runs.items() if not run.readings.converged.all()]:
        raise InputError(
            f"With the {diverged[0]} fleet the power flow does not converge. Lower [fleet]."
        )

    batch = Batch(map_buses, len(tasks), "task", _progress_line)
    buses = sum(len(task.names) for task in tasks.values())
    node_steps = buses * len(context.network.nodes) * context.scenario.timeline.steps
    workers = 0 if len(tasks) == 1 or node_steps <= _FEW_NODE_STEPS else context.workers
    # A task that runs in this process uses one thread, as on a worker, to round in the same way.
    with threadpool_limits(1), ExitStack() as resources:
        resources.callback(close_feeder)
        done = journal.run(batch, tasks.items(), workers, scheduler, progress)
    records, causes = done.records, done.causes
    rows = [
        row | {"cause": causes.get(key, "")}
        for key, task in tasks.items()
        for row in records.get(key, [{"case": task.case, "bus": bus} for bus in task.names])
    ]
    with Feeder(setup.circuit, setup.operation) as feeder:
        bus_context = context_on(feeder, setup, context.inputs, workers=1)
        checks = {}
        if feeder.at_setpoints:
            as_built = bus_context.with_real_taps()
            for case in runs:
                case_rows = [row for row in rows if row["case"] == case]
                checks[case] = check_real_taps(as_built, case, case_rows, progress)
        table = _table(bus_context, rows)
        period = "month-hour" if study.time.period == "month-hour" else "study"
        facts = MapFacts(period=period, ceiling_kw=ceiling_kw(context))
        facts, offer_tables, warnings = offers(bus_context, facts, progress)
    warnings = [*_warnings(context, table, runs), *warnings, *baseline_alone(context)]
    results = gather(
        "map",
        context,
        runs,
        tables={"map": table, **offer_tables},
        warnings=warnings,
        complete=not causes,
    )
    cases = {
        name: _map_case(case, table[table["case"] == name], study.map.uses, checks.get(name))
        for name, case in results.summary.cases.items()
    }
    summary = MapSummary(
        **results.summary.given_fields(excluding={"cases"}), cases=cases, map=facts
    )
    return results.with_summary(summary)


def _warnings(context: StudyContext, table: pd.DataFrame, runs: Mapping[str, Run]) -> Iterator[str]:
    if len(causes := table["cause"][table["cause"] != ""]):
        first = causes.iloc[0]
        yield (
            f"{len(causes)} buses could not be mapped. The first error was: {first} Run the same "
            "command to try them again."
        )
    limits = table[[f"{use}_limit" for use in context.study.map.uses]]
    dead_bands = context.feeder.has_memory and not context.feeder.at_setpoints
    if dead_bands and limits.isin(["overvoltage", "undervoltage"]).any(axis=None):
        yield (
            "Where a voltage is the limit, it may depend on the dead band of a regulator or a "
            "capacitor: a larger project can pass again, and a smaller one can fail. "
            'feeder.regulators = "setpoint" gives a smoother map.'
        )
    if context.feeder.existing.dispatched and not all(map(coordinates, runs)):
        yield (
            "In the static and local maps, the circuit's own storage and dispatched generators "
            "repeat what they do with no new DER. To see them respond to one project, run "
            "'cosim simulate' with that project in fleet.placement."
        )
    if not all(run.passed for run in runs.values()):
        yield "The fleet breaks a limit before any project is added. " + (
            "As limits.strict is true, no bus has any room."
            if context.study.limits.strict
            else "A project may worsen that violation only by the tolerances in [limits]."
        )
    if "load" in context.study.map.uses:
        yield from light_load(context, for_demand=True)


def _progress_line(rows: list[dict[str, Any]]) -> str:
    """Return the line of progress that is printed when a task finishes."""
    return f"{rows[0]['case']}: {len(rows)} buses from {rows[0]['bus']}"


def _over_month_hours(context: StudyContext) -> StudyContext:
    """Return the context with its period replaced by a day of each month at low and high load."""
    spread = context.study.map.load_spread_percent
    year = context.with_settings("time", period="month-hour", load_spread_percent=spread)
    setup = replace(year.setup, study=month_hour_study(year.study))
    inputs = read_inputs(setup.study, year.feeder, year.premises)
    return context_on(context.feeder, setup, inputs, context.workers)


def _tasks(context: StudyContext, task: Task, live_buses: Names) -> Iterator[tuple[Any, BusTask]]:
    """Yield the tasks that map the chosen buses. Each key is a case and the task's first index."""
    settings = context.study.map
    mapped = matching(live_buses, settings.buses, "map.buses", "live bus")
    for case in context.study.dispatch.cases:
        predicted = case == "static" and not context.feeder.has_memory
        count = _PREDICTED_BUSES_PER_TASK if predicted else _BUSES_PER_TASK
        chosen, count = mapped, max(count, len(context.network.nodes) // _NODES_PER_BUS_OF_TASK)
        if coordinates(case):
            chosen = mapped & matching(
                live_buses, settings.dynamic_buses, "map.dynamic_buses", "live bus"
            )
            count = _DYNAMIC_BUSES_PER_TASK
        names = [name for name, wanted in zip(live_buses, chosen, strict=True) if wanted]
        if not names:
            raise InputError(
                f"The {case} case has no bus to map. Widen map.buses or map.dynamic_buses."
            )
        for first in range(0, len(names), count):
            yield (case, first), BusTask(task, case, tuple(names[first : first + count]))


def _table(context: StudyContext, rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Return the `map` table. The rows give times as step numbers, which become timestamps."""
    table, times = pd.DataFrame(rows), context.scenario.timeline.times
    site, sites = whole_bus_sites(context, tuple(table["bus"])), context.network.sites
    columns: dict[str, Any] = {
        "case": table["case"],
        "bus": table["bus"],
        "terminal": np.array(sites.terminal)[site],
        "phases": sites.phases[site],
        "kv": sites.kv[site],
    }
    # These columns exist even if every task failed.
    required = [
        f"{use}_{c}" for use in context.study.map.uses for c in ("kw", "limit", "element", "time")
    ]
    names = list(dict.fromkeys([*required, *table.columns[2:]]))
    for name, values in table.reindex(columns=names).items():
        if str(name).endswith("_time"):
            steps = values.astype(float).fillna(-1).to_numpy(int)
            columns[str(name)] = times[np.maximum(steps, 0)].where(steps >= 0)
        else:
            columns[str(name)] = values.astype(float if str(name).endswith("_kw") else "string")
    return pd.DataFrame(columns)


def _map_case(
    case: Case, rows: pd.DataFrame, uses: tuple[str, ...], real_taps: MapTapCheck | None
) -> MapCase:
    """Return a case's summary, given the figures of its fleet's run and its rows of the map."""
    mapped = rows[rows["cause"] == ""]
    by_use = {use: _bus_capacities(mapped, use) for use in uses}
    return MapCase(
        **case.given_fields(),
        buses=len(mapped),
        bus_generation=by_use.get("generation"),
        bus_pv=by_use.get("pv"),
        bus_load=by_use.get("load"),
        real_taps=real_taps,
    )


def _bus_capacities(mapped: pd.DataFrame, use: str) -> BusCapacities:
    """Return the range of the capacities for one use, and how many buses each limit binds."""
    kw, counts = mapped[f"{use}_kw"], mapped[f"{use}_limit"].value_counts()
    return BusCapacities(
        min_kw=kw.min(),
        median_kw=kw.median(),
        max_kw=kw.max(),
        limits={str(kind): int(buses) for kind, buses in counts.items()},
    )
