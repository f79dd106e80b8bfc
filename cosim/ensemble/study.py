"""Run every scenario, then describe the sample and, in full, each case's worst scenario."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from cosim.ensemble import findings
from cosim.ensemble.journal import Journal
from cosim.ensemble.task import Record, Shared, Task, search_scenario
from cosim.errors import SolverError
from cosim.hosting.study import capacity_results
from cosim.loop.sampling import Sampler
from cosim.loop.testbed import Testbed, testbed_on
from cosim.progress import Progress
from cosim.results.merge import extended, side_by_side
from cosim.results.store import Results
from cosim.study.write import study_text
from cosim.workers import run_tasks


def over_scenarios(
    testbed: Testbed, progress: Progress, journal: Journal, scheduler: str | None
) -> Results:
    sampler = Sampler(testbed.study, testbed.feeder, testbed.premises, testbed.scenario)
    rows = _run_all(testbed, sampler, progress, journal, scheduler)
    finished = rows[rows["cause"] == ""]
    if finished.empty:
        raise SolverError(f"Every scenario failed. The first: {rows['cause'].iloc[0]}")
    worst = {}
    for case, own in finished.groupby("case", sort=False):
        row = own.sort_values(["capacity_percent", "passed"], kind="stable").iloc[0]
        worst[str(case)] = _in_full(testbed, sampler, progress, finished, row)
    summary, tables, warnings = findings.describe(testbed.study, rows)
    results = extended(side_by_side(worst), summary, {**tables, "scenarios": rows}, warnings)
    return replace(results, study_toml=study_text(testbed.study))


def _run_all(
    testbed: Testbed, sampler: Sampler, progress: Progress, journal: Journal, scheduler: str | None
) -> pd.DataFrame:
    count, shared = testbed.study.uncertainty.scenarios, Shared(testbed.setup)
    records: dict[Any, Record] = {}
    digests, causes, stored = dict[Any, str](), dict[Any, str](), journal.open()

    def tasks() -> Iterator[tuple[int, Task]]:
        for number in range(1, count + 1):
            task = Task(shared, sampler.scenario(number))
            digests[number] = task.digest
            if (record := journal.find(task.digest)) is None:
                yield number, task
            else:
                records[number] = record
                advance()

    with progress.bar("Scenarios", count) as advance:
        ran = 0
        for outcome in run_tasks(search_scenario, tasks(), testbed.workers, scheduler):
            if outcome.cause:
                causes[outcome.key] = said = outcome.cause
            else:
                journal.keep(digests[outcome.key], outcome.value)
                records[outcome.key] = outcome.value
                said = ", ".join(f"{r['case']} {r['capacity_percent']:g} %" for r in outcome.value)
            progress.say(f"scenario {outcome.key}: {said}")
            advance()
            ran += 1
    if stored:
        progress.say(
            f"{count - ran} of the {stored} scenarios that earlier runs finished were made with "
            "these settings and inputs, and are used."
        )
    failed = [{"case": case} for case in testbed.study.dispatch.cases]
    return findings.typed(
        pd.DataFrame(
            {**row, "scenario": number, "cause": causes.get(number, ""), "digest": digests[number]}
            for number in range(1, count + 1)
            for row in records.get(number, failed)
        )
    )


def _in_full(
    testbed: Testbed, sampler: Sampler, progress: Progress, rows: pd.DataFrame, row: pd.Series
) -> Results:
    """The search of one case in one scenario, as its worker ran it, with all its tables."""
    number, case = int(row["scenario"]), row["case"]
    progress.say(f"The {case} case's worst scenario is {number}:")
    inputs = replace(testbed.inputs, scenario=sampler.scenario(number))
    alone = testbed_on(testbed.feeder, testbed.setup, inputs, workers=1)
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
