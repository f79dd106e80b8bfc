"""A plan for each case, tried on fresh scenarios, as results."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from cosim.loop.closed_loop import run_case
from cosim.loop.judging import nearest_limit
from cosim.prepare.context import StudyContext, context_on
from cosim.prepare.sampler import Sampler
from cosim.prepare.scenario_inputs import read_inputs
from cosim.progress import Progress
from cosim.results.merge import extended, side_by_side
from cosim.results.store import Results
from cosim.results.summary import gather
from cosim.studies.ensemble.scenario_task import SharedSetup, close_feeder
from cosim.studies.sizing import plan_summary
from cosim.studies.sizing.first_stage import first_stage, fleet_at
from cosim.studies.sizing.methods import design, reduced
from cosim.studies.sizing.sample import Sample, own_scenarios
from cosim.studies.sizing.sizing_tasks import Verdict
from cosim.workers import Workers
from optimizers.sizing.choices import SizingChoices
from scenarios.arrays import FloatArray
from scenarios.scenario import Scenario
from scenarios.uncertainty import sets

_LEAST_FRESH = 20


def plan_results(context: StudyContext, progress: Progress, scheduler: str | None) -> Results:
    study, choices, by_case = context.study, first_stage(context), {}
    scenarios, probability = own_scenarios(context)
    shared, load_kw = SharedSetup(context.setup), context.network.loads.kw
    with _workers(context.workers, scheduler) as workers:
        sample = Sample(
            shared,
            choices,
            scenarios,
            probability,
            load_kw,
            workers,
            progress,
            context.feeder.at_setpoints,
        )
        few = reduced(sample)
        for case in study.dispatch.cases:
            found = design(sample, case, few)
            fresh = _on_fresh_scenarios(context, sample, case, found.kw) if found.holds else {}
            summary, tables, warnings = plan_summary.describe(context, sample, case, found, fresh)
            shown = scenarios[found.shown]
            by_case[case] = in_full(context, shown, case, choices, found.kw, progress)
            by_case[case] = extended(by_case[case], {"cases": {case: summary}}, tables, warnings)
    tables = plan_summary.sample_tables(sample, few)
    for case, results in by_case.items():
        tables[f"placement_{case}"] = results.tables["placement"].drop(columns="case")
    return extended(side_by_side(by_case), {"plan": plan_summary.method(sample, few)}, tables, [])


def in_full(
    context: StudyContext,
    scenario: Scenario,
    case: str,
    choices: SizingChoices,
    kw: FloatArray,
    progress: Progress,
    command: str = "plan",
) -> Results:
    """One case's run with these sizes, with all its tables."""
    inputs = replace(context.inputs, scenario=scenario)
    alone = context_on(context.feeder, context.setup, inputs, workers=1)
    run = run_case(alone, fleet_at(alone, choices, kw), case, progress, f"{case} case")
    own: dict[str, Any] = (
        {"nearest_limit": nearest_limit(alone, run.readings)} if run.passed else {}
    )
    if run.objective is not None:
        own["dispatch_cost"] = run.objective
    return gather(command, alone, {case: run}, {"der": context.study.hca.der, "cases": {case: own}})


@contextmanager
def _workers(count: int, scheduler: str | None) -> Iterator[Workers]:
    """One worker is this process."""
    try:
        with Workers(count if count > 1 else 0, scheduler) as workers:
            yield workers
    finally:
        close_feeder()


def _on_fresh_scenarios(
    context: StudyContext, sample: Sample, case: str, kw: FloatArray
) -> dict[int, Verdict]:
    """Those that follow the plan's own, as far as a saved set has any."""
    study, first = context.study, max(sample.scenarios) + 1
    count = study.plan.fresh_scenarios
    last = first - 1 + (max(len(sample.probability), _LEAST_FRESH) if count is None else count)
    if study.uncertainty.source:
        last = min(last, sets.count_in(Path(study.uncertainty.source)))
    base = context.scenario
    if study.uncertainty.scenario:  # then that is no baseline
        plain_study = context.with_settings("uncertainty", scenario=None).study
        base = read_inputs(plain_study, context.feeder, context.premises).scenario
    sampler = Sampler(study, context.feeder, context.premises, base)
    numbers = range(first, last + 1)
    return sample.judge_on(((n, sampler.scenario(n)) for n in numbers), len(numbers), case, kw)
