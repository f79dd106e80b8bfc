"""Run every scenario, then describe the sample and, in full, each case's worst scenario."""

from dataclasses import replace

import pandas as pd

from cosim.config.writing import study_text
from cosim.prepare.context import StudyContext, context_on
from cosim.prepare.sampler import Sampler
from cosim.progress import Progress
from cosim.results.merge import extended, side_by_side
from cosim.results.store import Results
from cosim.studies.ensemble import sample_summary
from cosim.studies.ensemble.scenario_task import SharedSetup, Task, search_scenario
from cosim.studies.hosting.all_cases import capacity_results
from cosim.studies.journal import Batch, Journal, Record


def over_scenarios(
    context: StudyContext, progress: Progress, journal: Journal, scheduler: str | None
) -> Results:
    sampler = Sampler(context.study, context.feeder, context.premises, context.scenario)
    rows = _run_all(context, sampler, progress, journal, scheduler)
    finished = rows[rows["cause"] == ""]
    worst = {}
    for case, own in finished.groupby("case", sort=False):
        row = own.sort_values(["capacity_percent", "passed"], kind="stable").iloc[0]
        worst[str(case)] = _in_full(context, sampler, progress, finished, row)
    summary, tables, warnings = sample_summary.describe(context.study, rows)
    results = extended(side_by_side(worst), summary, {**tables, "scenarios": rows}, warnings)
    return replace(results, study_toml=study_text(context.study))


def _run_all(
    context: StudyContext,
    sampler: Sampler,
    progress: Progress,
    journal: Journal,
    scheduler: str | None,
) -> pd.DataFrame:
    count, shared = context.study.uncertainty.scenarios, SharedSetup(context.setup)
    numbers = range(1, count + 1)
    tasks = ((number, Task(shared, sampler.scenario(number))) for number in numbers)
    batch = Batch(search_scenario, count, "scenario", _said)
    done = journal.run(batch, tasks, context.workers, scheduler, progress)
    failed = [{"case": case} for case in context.study.dispatch.cases]
    return sample_summary.typed(
        pd.DataFrame(
            {**row, "scenario": number, "cause": done.causes.get(number, ""), "digest": digest}
            for number, digest in done.digests.items()
            for row in done.records.get(number, failed)
        )
    )


def _said(rows: Record) -> str:
    return ", ".join(f"{row['case']} {row['capacity_percent']:g} %" for row in rows)


def _in_full(
    context: StudyContext, sampler: Sampler, progress: Progress, rows: pd.DataFrame, row: pd.Series
) -> Results:
    """The search of one case in one scenario, as its worker ran it, with all its tables."""
    number, case = int(row["scenario"]), row["case"]
    progress.say(f"The {case} case's worst scenario is {number}:")
    inputs = replace(context.inputs, scenario=sampler.scenario(number))
    alone = context_on(context.feeder, context.setup, inputs, workers=1)
    own = rows[rows["scenario"] == number]
    guess = max(own["capacity_percent"].iloc[: list(own["case"]).index(case)], default=0.0)
    results = capacity_results(alone.with_settings("dispatch", cases=(case,)), progress, guess)
    found = results.summary["cases"][case]
    found |= {"scenario": number, "left_out": results.summary["left_out"]}
    if found["capacity_percent"] != row["capacity_percent"]:
        results.summary["warnings"].append(
            f"Scenario {number}'s {case} capacity was {row['capacity_percent']:g} % on its worker, "
            f"and is {found['capacity_percent']:g} % here. The machines round differently, or one "
            "has a Gurobi licence; trust the lower."
        )
    return results
