"""Run `cosim plan`: make a plan for each case, try it on fresh scenarios, and gather the results.

A *fresh* scenario is one that played no part in making or repairing the plan.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from cosim.loop.closed_loop import run_case
from cosim.loop.judging import nearest_limit
from cosim.prepare.context import StudyContext, context_on
from cosim.prepare.sampler import Sampler
from cosim.prepare.scenario_inputs import read_inputs
from cosim.progress import Progress
from cosim.results.gather import gather
from cosim.results.merge import side_by_side
from cosim.results.typed_results import TypedResults
from cosim.studies.ensemble.scenario_task import SharedSetup, close_feeder
from cosim.studies.sizing import plan_summary
from cosim.studies.sizing.first_stage import first_stage, fleet_at
from cosim.studies.sizing.methods import make_plan, reduce_scenarios
from cosim.studies.sizing.sample import Sample, planning_scenarios
from cosim.studies.sizing.sizing_tasks import Verdict
from cosim.summary.sizing import (
    PlanFigures,
    PlanSummary,
    SizedCase,
)
from cosim.summary.study import StudySummary
from cosim.workers import Workers
from optimizers.sizing.choices import SizingChoices
from scenarios.arrays import FloatArray
from scenarios.scenario import Scenario
from scenarios.uncertainty import sets

# By default a plan is tried on as many fresh scenarios as it was made for, and at least this many.
# With fewer, the confidence interval of the pass rate is too wide to be of use.
_LEAST_FRESH = 20


def plan_results(
    context: StudyContext, progress: Progress, scheduler: str | None
) -> TypedResults[PlanSummary]:
    """Plan every case, and return the summary, tables and warnings."""
    study, choices, by_case, cases = context.study, first_stage(context), {}, {}
    scenarios, probability = planning_scenarios(context)
    shared, load_kw = SharedSetup(context.setup), context.network.loads.kw
    at_setpoints = context.feeder.at_setpoints
    with (
        _workers(context.workers, scheduler) as workers,
        Sample(
            shared, choices, scenarios, probability, load_kw, workers, progress, at_setpoints
        ) as sample,
    ):
        reduced_set = reduce_scenarios(sample)
        for case in study.dispatch.cases:
            plan = make_plan(sample, case, reduced_set)
            fresh = _on_fresh_scenarios(context, sample, case, plan.kw) if plan.holds else {}
            figures = plan_summary.plan_figures(context, choices, plan)
            results, sized = detailed_results(
                context, scenarios[figures.scenario], case, choices, plan.kw, figures, progress
            )
            cases[case], tables, warnings = plan_summary.describe(
                context, sample, case, plan, fresh, sized
            )
            by_case[case] = results.with_tables(tables).with_warnings(first=warnings)
    tables = plan_summary.sample_tables(sample, reduced_set)
    for case, results in by_case.items():
        tables[f"placement_{case}"] = results.tables["placement"].drop(columns="case")
    joined = side_by_side(by_case, {name: case.scenario for name, case in cases.items()})
    summary = PlanSummary(
        **joined.summary.given_fields(excluding={"cases"}),
        cases=cases,
        der=study.hca.der,
        plan=plan_summary.method(sample, reduced_set),
    )
    return joined.with_summary(summary).with_tables(tables)


def detailed_results(
    context: StudyContext,
    scenario: Scenario,
    case: str,
    choices: SizingChoices,
    kw: FloatArray,
    figures: PlanFigures,
    progress: Progress,
    command: str = "plan",
) -> tuple[TypedResults[StudySummary], SizedCase]:
    """Run one case in one scenario with the sizes `kw`.

    Return the run's results with all their tables, and the case's summary, which joins the run's
    figures to the plan's `figures`.
    """
    inputs = replace(context.inputs, scenario=scenario)
    scenario_context = context_on(context.feeder, context.setup, inputs, workers=1)
    run = run_case(
        scenario_context, fleet_at(scenario_context, choices, kw), case, progress, f"{case} case"
    )
    results = gather(command, scenario_context, {case: run})
    return results, SizedCase(
        **results.summary.cases[case].given_fields(excluding={"objective"}),
        **figures.given_fields(),
        nearest_limit=nearest_limit(scenario_context, run.readings) if run.passed else None,
        dispatch_cost=run.objective,
    )


@contextmanager
def _workers(count: int, scheduler: str | None) -> Iterator[Workers]:
    """Open the workers. If only one is asked for, this process does the work itself."""
    try:
        with Workers(count if count > 1 else 0, scheduler) as workers:
            yield workers
    finally:
        close_feeder()


def _on_fresh_scenarios(
    context: StudyContext, sample: Sample, case: str, kw: FloatArray
) -> dict[int, Verdict]:
    """Run the plan in the scenarios whose numbers follow those that it was made for.

    A saved set of scenarios may have fewer left than are wanted, or none.
    """
    study, first = context.study, max(sample.scenarios) + 1
    count = study.plan.fresh_scenarios
    last = first - 1 + (max(len(sample.probability), _LEAST_FRESH) if count is None else count)
    if study.uncertainty.source:
        last = min(last, sets.count_in(Path(study.uncertainty.source)))
    base = context.scenario
    if study.uncertainty.scenario:
        # The context holds a sampled scenario, but the sampler needs the inputs as given.
        plain_study = context.with_settings("uncertainty", scenario=None).study
        base = read_inputs(plain_study, context.feeder, context.premises).scenario
    sampler = Sampler(study, context.feeder, context.premises, base)
    numbers = range(first, last + 1)
    scenarios = ((number, sampler.scenario(number)) for number in numbers)
    return sample.judge_on(scenarios, len(numbers), case, kw, "verdict")
