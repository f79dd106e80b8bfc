"""The summary, tables and warnings of a plan."""

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from cosim.loop.tap_allowance import worst_figures
from cosim.prepare.audit import light_load
from cosim.prepare.context import StudyContext
from cosim.results.frames import with_case
from cosim.results.tables import limit_columns
from cosim.studies.ensemble.statistics import rate_interval
from cosim.studies.sizing.first_stage import penetrations_percent, total_of
from cosim.studies.sizing.methods import Plan
from cosim.studies.sizing.sample import Sample
from cosim.studies.sizing.sizing_tasks import Verdict
from cosim.summary.real_taps import (
    PlanTapCheck,
)
from cosim.summary.sizing import (
    FreshScenarios,
    PlanCase,
    PlanFigures,
    PlanMethod,
    SizedCase,
)
from optimizers.sizing.choices import SizingChoices
from scenarios.arrays import FloatArray
from scenarios.devices import KINDS
from scenarios.uncertainty.reduction import Reduction

# Rounding down to whole units nearly always loses a little of a fixed total. A warning is given
# only if less than this share is left.
_LEAST_SHARE_AFTER_ROUNDING = 0.95
_COLOCATION = {"kind_a": "string", "kind_b": "string", "spearman": "float64", "p_value": "float64"}


def describe(
    context: StudyContext,
    sample: Sample,
    case: str,
    plan: Plan,
    fresh: Mapping[int, Verdict],
    sized: SizedCase,
) -> tuple[PlanCase, dict[str, pd.DataFrame], list[str]]:
    """Return one case's summary, tables and warnings.

    `fresh` holds the results in scenarios that played no part in making the plan. `sized` is the
    part of the case's summary that a sweep's case has too.
    """
    summary = PlanCase(
        **sized.given_fields(),
        scenarios_in_program=len(set(plan.in_program) & set(sample.probability)),
        fresh=_fresh_scenarios(fresh, context.study.uncertainty.confidence_percent / 100),
        bound=plan.bound,
    )
    tables = {
        "placement": placement(context, sample.choices, plan.kw),
        "trials": _trials(sample, plan, fresh),
        "rounds": pd.DataFrame(
            plan.history, columns=["step", "proposed_kw", "scenarios", "feasibility_rate"]
        ).astype({"scenarios": "Int64", "feasibility_rate": "float64"}),
        "colocation": _colocation(sample.choices, plan.kw),
    }
    warnings = [*_warnings(context, case, plan, summary), *light_load(context)]
    return summary, {name: with_case({case: table}) for name, table in tables.items()}, warnings


def plan_figures(context: StudyContext, choices: SizingChoices, plan: Plan) -> PlanFigures:
    """Return a plan's capacity and main figures. A plan that does not hold has a capacity of 0."""
    der, penetrations = context.study.hca.der, penetrations_percent(context, choices, plan.kw)
    is_der = np.array(choices.kinds)[choices.kind] == der
    most_kw = min(
        choices.most_kw[is_der].sum(), *choices.most_total_kw[choices.kind[is_der]][:1], np.inf
    )
    at_maximum = plan.kw[is_der].sum() > most_kw * (1 - 1e-9) > 0
    return PlanFigures(
        capacity_percent=penetrations.get(der, 0.0) if plan.holds else 0.0,
        capacity_kw=plan.kw[is_der].sum() if plan.holds else 0.0,
        at_least=bool(plan.holds and at_maximum and total_of(context.study, der) == "maximised"),
        feasible=plan.holds,
        levels_percent=penetrations,
        objective=plan.objective,
        feasibility_rate=plan.feasibility_rate,
        real_taps=_tap_check(context, choices, plan),
        scenario=plan.reported_scenario,
    )


def _fresh_scenarios(fresh: Mapping[int, Verdict], confidence: float) -> FreshScenarios:
    if not fresh:
        return FreshScenarios(scenarios=0, feasibility_rate=np.nan, low=np.nan, high=np.nan)
    passed, count = sum(verdict.passed for verdict in fresh.values()), len(fresh)
    low, high = rate_interval(passed, count, confidence)
    return FreshScenarios(scenarios=count, feasibility_rate=passed / count, low=low, high=high)


def _tap_check(context: StudyContext, choices: SizingChoices, plan: Plan) -> PlanTapCheck | None:
    """Return the worst figures with the real taps, or None if the plan needed no such check."""
    checks = [verdict.tap_check for verdict in plan.with_real_taps.values() if verdict.tap_check]
    if not checks:
        return None
    at_setpoints = penetrations_percent(context, choices, plan.at_setpoints_kw)
    unchanged = plan.holds and np.array_equal(plan.kw, plan.at_setpoints_kw)
    return PlanTapCheck(
        **worst_figures(checks).given_fields(),
        allowance_pu=checks[0].allowance_pu,
        scenarios=list(plan.with_real_taps),
        lowered_from_percent=None if unchanged else at_setpoints.get(context.study.hca.der, 0.0),
    )


def placement(context: StudyContext, choices: SizingChoices, kw: FloatArray) -> pd.DataFrame:
    """Return the sizes as a table that `fleet.placement` can read.

    A kind that is not built gets a row of 0 kW. Without one, a study that reads the table would add
    that kind at its penetration in [fleet].
    """
    rows = [
        (choices.kinds[kind], site, size)
        for kind, site, size in zip(choices.kind, choices.site, kw.round(9), strict=True)
        if size > 0
    ]
    placed_kinds = {row[0] for row in rows}
    rows += [(kind.kind, choices.site[0], 0.0) for kind in KINDS if kind.kind not in placed_kinds]
    premises = context.premises
    return pd.DataFrame(
        [(kind, premises.name[site], premises.bus[site], size) for kind, site, size in rows],
        columns=["kind", "site", "bus", "kw"],
    )


def method(sample: Sample, reduced_set: Reduction | None) -> PlanMethod:
    """Return the part of the summary that says how the plans were made."""
    settings = sample.study.plan
    return PlanMethod(
        method=settings.method,
        scenarios=len(sample.probability),
        risk=settings.risk,
        feasibility_percent=settings.feasibility_percent,
        confidence_percent=sample.study.uncertainty.confidence_percent,
        reduced_to=len(np.unique(reduced_set.stands_for)) if reduced_set else None,
        clusters=reduced_set.clusters if reduced_set else None,
    )


def sample_tables(sample: Sample, reduced_set: Reduction | None) -> dict[str, pd.DataFrame]:
    """Return the tables that describe the scenario reduction, if there was one."""
    if not reduced_set:
        return {}
    numbers = np.array(list(sample.probability))
    scenarios = [sample.scenarios[number] for number in numbers]
    series = {
        name: np.ravel([getattr(scenario, name) for scenario in scenarios])
        for name in ("solar_pu", "outdoor_c", "price_per_mwh")
    }
    times = scenarios[0].timeline.times
    return {
        "reduction": pd.DataFrame(
            {
                "scenario": numbers,
                "stands_for": numbers[reduced_set.stands_for],
                "extreme": np.isin(np.arange(len(numbers)), reduced_set.extremes),
            }
        ),
        "elbow": pd.DataFrame(
            {"clusters": np.arange(len(reduced_set.within)) + 1, "within": reduced_set.within}
        ),
        "scenario_inputs": pd.DataFrame(
            {
                "scenario": numbers.repeat(len(times)),
                "time": times[np.tile(np.arange(len(times)), len(numbers))],
                **series,
                "load_kw": sample.total_load_kw.ravel(),
            }
        ),
    }


def _trials(sample: Sample, plan: Plan, fresh: Mapping[int, Verdict]) -> pd.DataFrame:
    """Return the `trials` table, with a row for each scenario that the plan was run in."""

    def role(number: int) -> str:
        if number in fresh:
            return "fresh"
        return "own" if number in sample.probability else "baseline"

    rows = [
        {
            "scenario": number,
            "role": role(number),
            "probability": sample.probability.get(number, 0.0),
            "in_program": number in plan.in_program,
            "passed": verdict.passed,
            "dispatch_cost": verdict.dispatch_cost,
            **verdict.extremes.given_fields(),
            **limit_columns(verdict.violation),
        }
        for number, verdict in {**plan.verdicts, **fresh}.items()
    ]
    kinds = {"limit_kind": "string", "limit_element": "string", "limit_value": "float64"}
    return pd.DataFrame(rows).drop(columns="limit_time").astype(kinds)


def _colocation(choices: SizingChoices, kw: FloatArray) -> pd.DataFrame:
    """Return Spearman's correlation between each pair of kinds' kW, over the candidate sites."""
    from scipy import stats  # It is slow to import, and most processes never need it.

    sites, column = np.unique(choices.site, return_inverse=True)
    sizes = np.zeros((len(choices.kinds), len(sites)))
    sizes[choices.kind, column] = kw
    rows = []
    for a, b in combinations(range(len(sizes)), 2):
        varies = len(sites) > 2 and np.ptp(sizes[a]) > 0 and np.ptp(sizes[b]) > 0
        correlation = stats.spearmanr(sizes[a], sizes[b]) if varies else (np.nan, np.nan)
        rows.append((choices.kinds[a], choices.kinds[b], *correlation))
    return pd.DataFrame(rows, columns=list(_COLOCATION)).astype(_COLOCATION)


def _warnings(context: StudyContext, case: str, plan: Plan, summary: PlanCase) -> Iterator[str]:
    study, fresh = context.study, summary.fresh
    if not plan.holds:
        yield (
            f"No {case} plan was found that passes enough scenarios, so its capacity is 0, and its "
            "placement is only the last that was tried. Lower the fixed levels in [fleet]."
        )
    elif not fresh.scenarios:
        yield (
            "The plans were not tried on any fresh scenario, so it is not known how often they "
            "pass in scenarios that they were not made for."
        )
    elif 100 * fresh.feasibility_rate < 0.9 * study.plan.feasibility_percent:
        yield (
            f"The {case} plan fails in {100 - 100 * fresh.feasibility_rate:.0f} % of the "
            "fresh scenarios, because it is fitted too closely to those that it was made for. "
            "Raise uncertainty.scenarios."
        )
    for kind in KINDS:
        asked = getattr(study.fleet, f"{kind.kind}_percent")
        placed = summary.levels_percent.get(kind.kind, 0.0)
        listed = kind.kind in context.setup.table_kw
        if (
            total_of(study, kind.kind) == "fixed"
            and not listed
            and placed < _LEAST_SHARE_AFTER_ROUNDING * asked
        ):
            yield (
                f"In whole units, {asked:g} % of {kind.label} comes to {placed:.3g} %. "
                f"A smaller {kind.kind}.unit_kw comes closer."
            )
