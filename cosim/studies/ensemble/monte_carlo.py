"""Find the hosting capacity in every scenario of a Monte Carlo sample.

The results hold the statistics of the sample, and the full tables of each case's worst scenario.
"""

from dataclasses import replace

import pandas as pd

from cosim.config.writing import study_text
from cosim.prepare.context import StudyContext, context_on
from cosim.prepare.sampler import Sampler
from cosim.progress import Progress
from cosim.results.merge import side_by_side
from cosim.results.typed_results import TypedResults
from cosim.studies.ensemble import sample_summary
from cosim.studies.ensemble.scenario_task import SharedSetup, Task, search_scenario
from cosim.studies.hosting.all_cases import capacity_results
from cosim.studies.hosting.first_failure import Guess
from cosim.studies.journal import Batch, Journal, Record
from cosim.summary.ensemble import (
    EnsembleCase,
    EnsembleSummary,
)
from cosim.summary.hosting import HostingSummary


def over_scenarios(
    context: StudyContext, progress: Progress, journal: Journal, scheduler: str | None
) -> TypedResults[EnsembleSummary]:
    """Search every scenario, and return the results of the whole sample.

    `journal` stores finished scenarios, so that an interrupted study can resume. `scheduler` is the
    address of a Dask scheduler, or None to use this machine.
    """
    sampler = Sampler(context.study, context.feeder, context.premises, context.scenario)
    rows = _run_all(context, sampler, progress, journal, scheduler)
    finished = rows[rows["cause"] == ""]
    worst, numbers = {}, {}
    for case, case_rows in finished.groupby("case", sort=False):
        row = case_rows.sort_values(["capacity_percent", "passed"], kind="stable").iloc[0]
        worst[str(case)] = _repeat_in_full(context, sampler, progress, row)
        numbers[str(case)] = int(row["scenario"])
    described = sample_summary.describe(context.study, rows)
    joined = side_by_side(worst, numbers)
    cases = {
        name: EnsembleCase(
            **case.given_fields(),
            **described.statistics[name].given_fields(),
            scenario=numbers[name],
            left_out=worst[name].summary.left_out,
        )
        for name, case in joined.summary.cases.items()
    }
    summary = EnsembleSummary(
        **joined.summary.given_fields(excluding={"status", "cases", "left_out"}),
        status="partial" if described.sample.failed else "complete",
        cases=cases,
        left_out=list(dict.fromkeys(name for case in cases.values() for name in case.left_out)),
        scenarios=described.sample,
    )
    results = joined.with_summary(summary).with_tables({**described.tables, "scenarios": rows})
    results = results.with_warnings(first=described.warnings)
    return replace(results, study_toml=study_text(context.study))


def _run_all(
    context: StudyContext,
    sampler: Sampler,
    progress: Progress,
    journal: Journal,
    scheduler: str | None,
) -> pd.DataFrame:
    """Return the `scenarios` table, which has a row for each scenario and case."""
    count, shared = context.study.uncertainty.scenarios, SharedSetup(context.setup)
    numbers = range(1, count + 1)
    tasks = ((number, Task(shared, sampler.scenario(number))) for number in numbers)
    batch = Batch(search_scenario, count, "scenario", _progress_line)
    done = journal.run(batch, tasks, context.workers, scheduler, progress)
    rows_if_failed = [{"case": case} for case in context.study.dispatch.cases]
    return sample_summary.typed(
        pd.DataFrame(
            {**row, "scenario": number, "cause": done.causes.get(number, ""), "digest": digest}
            for number, digest in done.digests.items()
            for row in done.records.get(number, rows_if_failed)
        )
    )


def _progress_line(rows: Record) -> str:
    return ", ".join(f"{row['case']} {row['capacity_percent']:g} %" for row in rows)


def _repeat_in_full(
    context: StudyContext, sampler: Sampler, progress: Progress, row: pd.Series
) -> TypedResults[HostingSummary]:
    """Repeat the search behind `row` in this process, and return it with all its tables.

    A worker returns only one row for each case.
    """
    number, case = int(row["scenario"]), row["case"]
    progress.say(f"The {case} case's worst scenario is {number}:")
    inputs = replace(context.inputs, scenario=sampler.scenario(number))
    scenario_context = context_on(context.feeder, context.setup, inputs, workers=1)
    lowered_from = row["lowered_from_percent"]
    found = row["capacity_percent"] if pd.isna(lowered_from) else lowered_from
    guess = Guess(float(found), is_answer=True)
    results = capacity_results(
        scenario_context.with_settings("dispatch", cases=(case,)), progress, guess
    )
    percent = results.summary.cases[case].capacity_percent
    if percent == row["capacity_percent"]:
        return results
    warning = (
        f"Scenario {number}'s {case} capacity was {row['capacity_percent']:g} % on its worker, "
        f"and is {percent:g} % here. Either the machines round differently, or only one has a "
        "Gurobi licence. Use the lower figure."
    )
    return results.with_warnings(last=[warning])
