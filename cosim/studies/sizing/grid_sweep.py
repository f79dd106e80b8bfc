"""Run `cosim sweep`: make a plan in each cell of a grid, and describe the feasible space.

Each cell fixes the penetrations of two kinds of device and maximises `hca.der`. The cells run on
the workers.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from cosim.errors import InputError, as_input_errors
from cosim.prepare.context import StudyContext
from cosim.progress import Progress
from cosim.results.frames import with_case
from cosim.results.merge import side_by_side
from cosim.results.typed_results import TypedResults
from cosim.studies.ensemble.scenario_task import SharedSetup, Task, context_for, digest_of
from cosim.studies.journal import Batch, Journal, Record
from cosim.studies.sizing import feasible_space, plan_summary
from cosim.studies.sizing.first_stage import first_stage, total_of
from cosim.studies.sizing.methods import make_plan, reduce_scenarios
from cosim.studies.sizing.planning import detailed_results
from cosim.studies.sizing.sample import Sample, planning_scenarios
from cosim.summary.sizing import (
    FailedCell,
    PlanFigures,
    SizingMethod,
    SweepCase,
    SweepGrid,
    SweepSummary,
)
from cosim.summary.violations import Extremes
from cosim.workers import Workers
from scenarios.devices import kind_named
from scenarios.scenario import Scenario

Penetrations = tuple[float, float]  # across, up


class CellPlan(Extremes):
    """One case's plan in one cell, as the journal stores it. The extremes cover its scenarios."""

    case: str
    figures: PlanFigures
    kw: list[float]  # the size for each of the cell's sizing choices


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
    with as_input_errors(), ExitStack() as resources:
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
        reduced_set = reduce_scenarios(resources.enter_context(sample))
        for case in context.study.dispatch.cases:
            plan = make_plan(sample, case, reduced_set)
            runs = [verdict.extremes for verdict in plan.verdicts.values()]
            cell_plan = CellPlan(
                v_min_pu=min(run.v_min_pu for run in runs),
                v_max_pu=max(run.v_max_pu for run in runs),
                loading_max_percent=max(run.loading_max_percent for run in runs),
                case=case,
                figures=plan_summary.plan_figures(context, choices, plan),
                kw=plan.kw.tolist(),
            )
            rows.append(cell_plan.to_dict())
    return rows


def sweep_results(
    context: StudyContext, progress: Progress, journal: Journal, scheduler: str | None
) -> TypedResults[SweepSummary]:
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

    by_case, cases, tables = {}, {}, {}
    for index, case in enumerate(study.dispatch.cases):
        plans = {at: CellPlan.from_dict(records[at][index]) for at in cells if at in records}
        tables[case] = table = _table(list(cells), plans, causes)
        table["pareto"] = feasible_space.is_pareto(
            table, [kind_named(k) for k in (grid.across, grid.up)]
        )
        best = max(
            plans, key=lambda at: (plans[at].figures.feasible, plans[at].figures.capacity_percent)
        )
        kw, figures = np.array(plans[best].kw), plans[best].figures
        results, sized = detailed_results(
            context,
            scenarios[figures.scenario],
            case,
            choices[best],
            kw,
            figures,
            progress,
            "sweep",
        )
        cases[case] = feasible_space.describe(sized, table, grid.across, grid.up, study.hca.der)
        placements = pd.concat(
            plan_summary.placement(context, choices[at], np.array(plan.kw)).assign(
                across_percent=float(at[0]), up_percent=float(at[1])
            )
            for at, plan in plans.items()
        )
        by_case[case] = results.with_tables({"placements": with_case({case: placements})})
    joined = side_by_side(by_case, {name: case.scenario for name, case in cases.items()})
    summary = SweepSummary(
        **joined.summary.given_fields(excluding={"status", "cases"}),
        status="partial" if causes else "complete",
        cases=cases,
        der=study.hca.der,
        plan=SizingMethod(method=study.plan.method, scenarios=len(probability)),
        sweep=SweepGrid(
            across=grid.across,
            up=grid.up,
            cells=len(cells),
            failed=[
                FailedCell(across_percent=across, up_percent=up, cause=cause)
                for (across, up), cause in causes.items()
            ],
            volume_ratio=_volume_ratio(cases),
        ),
    )
    swept = joined.with_summary(summary).with_tables({"sweep": with_case(tables)})
    return swept.with_warnings(first=list(_warnings(tables, causes)))


def _volume_ratio(cases: Mapping[str, SweepCase]) -> float | None:
    """Return the dynamic case's volume over the static one's, if both are known and above zero."""
    static, dynamic = cases.get("static"), cases.get("dynamic")
    if static and dynamic and static.volume > 0 and dynamic.volume > 0:
        return dynamic.volume / static.volume
    return None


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
    last = CellPlan.from_dict(rows[-1])
    penetrations = ", ".join(
        f"{kind} {percent:.3g} %" for kind, percent in last.figures.levels_percent.items()
    )
    return f"{penetrations}, {last.case}: {'feasible' if last.figures.feasible else 'no plan'}"


def _table(
    cells: list[Penetrations],
    plans: Mapping[Penetrations, CellPlan],
    causes: Mapping[Penetrations, str],
) -> pd.DataFrame:
    """Return one case's row for every cell. A cell that failed has its cause, and no figures."""
    rows = [_row(plans[at]) if at in plans else {} for at in cells]
    table = pd.DataFrame(cells, columns=["across_percent", "up_percent"], dtype=float)
    for name in next(row for row in rows if row):
        if name in ("feasible", "at_least"):
            table[name] = [row.get(name, False) for row in rows]
        else:
            table[name] = np.array([row.get(name) for row in rows], dtype=float)
    return table.assign(cause=[causes.get(at, "") for at in cells])


def _row(plan: CellPlan) -> dict[str, float | None]:
    """Return a cell's figures, as the columns of the table `sweep`."""
    figures, taps = plan.figures, plan.figures.real_taps
    return {
        "capacity_percent": figures.capacity_percent,
        "capacity_kw": figures.capacity_kw,
        "objective": figures.objective,
        "feasibility_rate": figures.feasibility_rate,
        "v_min_pu": plan.v_min_pu,
        "v_max_pu": plan.v_max_pu,
        "loading_max_percent": plan.loading_max_percent,
        "feasible": figures.feasible,
        "at_least": figures.at_least,
        "lowered_from_percent": taps.lowered_from_percent if taps else None,
    }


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
