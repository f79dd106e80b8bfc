"""Run `cosim sweep`: make a plan in each cell of a grid, and describe the feasible space.

Each cell fixes the penetrations of two kinds of device and maximises `hca.der`. The cells run on
the workers.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import InputError, as_input_errors
from cosim.prepare.context import StudyContext
from cosim.progress import Progress
from cosim.results.frames import with_case
from cosim.results.merge import extended, side_by_side
from cosim.results.store import Results
from cosim.results.summary import plain
from cosim.studies.ensemble.scenario_task import SharedSetup, Task, context_for, digest_of
from cosim.studies.journal import Batch, Journal, Record
from cosim.studies.sizing import feasible_space, plan_summary
from cosim.studies.sizing.first_stage import first_stage, total_of
from cosim.studies.sizing.methods import make_plan, reduce_scenarios
from cosim.studies.sizing.planning import detailed_results
from cosim.studies.sizing.sample import Sample, planning_scenarios
from cosim.workers import Workers
from scenarios.devices import kind_named
from scenarios.scenario import Scenario

Penetrations = tuple[float, float]  # across, up

_EXTREMES = {"v_min_pu": min, "v_max_pu": max, "loading_max_percent": max}
_FIGURES = ("capacity_percent", "capacity_kw", "objective", "feasibility_rate", *_EXTREMES)


@dataclass(frozen=True)
class Cell:
    """The task of planning one cell. Its study has the cell's penetrations in [fleet]."""

    shared: SharedSetup
    scenarios: Mapping[int, Scenario]
    probability: Mapping[int, float]

    @property
    def digest(self) -> str:
        """A hash of the inputs that affect the result, by which a finished cell is recognised."""
        study = self.shared.setup.study
        each = (Task(self.shared, scenario).digest for scenario in self.scenarios.values())
        return digest_of(study.plan.model_dump_json(), study.uncertainty.reduce_to, *each)


def plan_cell(cell: Cell) -> Record:
    """Plan one cell, and return a row for each case. It all runs on the calling worker."""
    with as_input_errors():
        context = context_for(Task(cell.shared, next(iter(cell.scenarios.values()))))
        choices, load_kw, rows = first_stage(context), context.network.loads.kw, []
        sample = Sample(
            cell.shared,
            choices,
            cell.scenarios,
            cell.probability,
            load_kw,
            Workers(0),
            Progress(),
            context.feeder.at_setpoints,
        )
        reduced_set = reduce_scenarios(sample)
        for case in context.study.dispatch.cases:
            plan = make_plan(sample, case, reduced_set)
            extremes = {
                name: worst(verdict.extremes[name] for verdict in plan.verdicts.values())
                for name, worst in _EXTREMES.items()
            }
            details = {
                "case": case,
                "scenario": plan.reported_scenario,
                "kw": plan.kw.tolist(),
                **extremes,
            }
            rows.append(plan_summary.capacity(context, choices, plan) | details)
    return list(plain(rows))


def sweep_results(
    context: StudyContext, progress: Progress, journal: Journal, scheduler: str | None
) -> Results:
    """Plan every cell, and return the results. The detailed tables are of each case's best cell."""
    study, grid = context.study, context.study.sweep
    cells = {at: _cell_context(context, at) for at in product(grid.across_percent, grid.up_percent)}
    # Building every cell's choices here reports bad input before any worker starts.
    choices = {at: first_stage(cell) for at, cell in cells.items()}
    scenarios, probability = planning_scenarios(context)
    tasks = {
        at: Cell(SharedSetup(cell.setup), scenarios, probability) for at, cell in cells.items()
    }
    batch = Batch(plan_cell, len(tasks), "cell", _progress_line)
    done = journal.run(batch, tasks.items(), context.workers, scheduler, progress)
    records, causes = done.records, done.causes

    by_case, tables = {}, {}
    for index, case in enumerate(study.dispatch.cases):
        rows = {at: records[at][index] for at in cells if at in records}
        tables[case] = table = _table(list(cells), rows, causes)
        table["pareto"] = feasible_space.is_pareto(
            table, [kind_named(k) for k in (grid.across, grid.up)]
        )
        best = max(rows, key=lambda at: (rows[at]["feasible"], rows[at]["capacity_percent"]))
        kw, scenario = np.array(rows[best]["kw"]), scenarios[rows[best]["scenario"]]
        results = detailed_results(context, scenario, case, choices[best], kw, progress, "sweep")
        summary = {
            key: value for key, value in rows[best].items() if key not in ("case", "kw", *_EXTREMES)
        }
        summary |= feasible_space.describe(table, grid.across, grid.up, study.hca.der)
        placements = pd.concat(
            plan_summary.placement(context, choices[at], np.array(row["kw"])).assign(
                across_percent=float(at[0]), up_percent=float(at[1])
            )
            for at, row in rows.items()
        )
        placed = {"placements": with_case({case: placements})}
        by_case[case] = extended(results, {"cases": {case: summary}}, placed, [])
    volumes = {case: results.summary["cases"][case]["volume"] for case, results in by_case.items()}
    has_both_volumes = volumes.get("static") and volumes.get("dynamic")
    summary = {
        "status": "partial" if causes else "complete",
        "plan": {"method": study.plan.method, "scenarios": len(probability)},
        "sweep": {
            "across": grid.across,
            "up": grid.up,
            "cells": len(cells),
            "failed": [
                {"across_percent": a, "up_percent": u, "cause": c} for (a, u), c in causes.items()
            ],
            "volume_ratio": volumes["dynamic"] / volumes["static"] if has_both_volumes else None,
        },
    }
    warnings = list(_warnings(tables, causes))
    return extended(side_by_side(by_case), summary, {"sweep": with_case(tables)}, warnings)


def _cell_context(context: StudyContext, at: Penetrations) -> StudyContext:
    """Return the context with a cell's penetrations, after checking that a sweep may set them."""
    study = context.study
    if total_of(study, study.hca.der) != "maximised":
        raise InputError(f"A sweep maximises hca.der. Take {study.hca.der} out of plan.totals.")
    penetrations = dict(zip((study.sweep.across, study.sweep.up), at, strict=True))
    for kind, percent in penetrations.items():
        if total_of(study, kind) != "fixed" or (
            kind in context.setup.table_kw and not study.fleet.scale_table
        ):
            raise InputError(
                f"The sweep sets the level of {kind}, so that cannot be hca.der, nor be in "
                "plan.totals or the placement table. Choose other sweep.across and sweep.up."
            )
        if percent > 100 and kind_named(kind).counted_in_homes:
            raise InputError(f"The sweep takes {kind} to {percent:g} % of homes. The most is 100.")
    return context.with_settings(
        "fleet", **{f"{k}_percent": float(v) for k, v in penetrations.items()}
    )


def _progress_line(rows: Record) -> str:
    """Return the line of progress that is printed when a cell finishes."""
    penetrations = ", ".join(
        f"{kind} {percent:.3g} %" for kind, percent in rows[-1]["levels_percent"].items()
    )
    return (
        f"{penetrations}, {rows[-1]['case']}: {'feasible' if rows[-1]['feasible'] else 'no plan'}"
    )


def _table(
    cells: list[Penetrations],
    rows: Mapping[Penetrations, Mapping[str, Any]],
    causes: Mapping[Penetrations, str],
) -> pd.DataFrame:
    """Return one case's row for every cell. A cell that failed has its cause, and no figures."""
    table = pd.DataFrame(cells, columns=["across_percent", "up_percent"], dtype=float)
    for name in _FIGURES:
        table[name] = np.array([rows.get(at, {}).get(name) for at in cells], dtype=float)
    for name in ("feasible", "at_least"):
        table[name] = [rows.get(at, {}).get(name, False) for at in cells]
    lowered = [rows.get(at, {}).get("real_taps", {}).get("lowered_from_percent") for at in cells]
    table["lowered_from_percent"] = np.array(lowered, dtype=float)
    return table.assign(cause=[causes.get(at, "") for at in cells])


def _warnings(
    tables: Mapping[str, pd.DataFrame], causes: Mapping[Penetrations, str]
) -> Iterator[str]:
    if causes:
        yield (
            f"{len(causes)} of the cells failed, so there is no volume. The first error was: "
            f"{next(iter(causes.values()))} Run the same command to try them again."
        )
    for case, table in tables.items():
        if count := table["at_least"].sum():
            yield (
                f"In {count} of the cells the {case} case fills every site or its budget, so "
                "the feeder may take more."
            )
