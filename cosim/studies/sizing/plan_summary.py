"""The summary, tables and warnings of a plan."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from cosim.loop.tap_allowance import worst_figures
from cosim.prepare.audit import light_load
from cosim.prepare.context import StudyContext
from cosim.results.frames import with_case
from cosim.studies.ensemble.statistics import rate_interval
from cosim.studies.sizing.first_stage import levels_percent, total_of
from cosim.studies.sizing.methods import Design
from cosim.studies.sizing.sample import Sample
from cosim.studies.sizing.sizing_tasks import Verdict
from optimizers.sizing.choices import SizingChoices
from scenarios.arrays import FloatArray
from scenarios.devices import KINDS
from scenarios.uncertainty.reduction import Reduction

_ROUNDED_AWAY = 0.95  # of a fixed total: to keep less than this is worth a warning
_COLOCATION = {"kind_a": "string", "kind_b": "string", "spearman": "float64", "p_value": "float64"}


def describe(
    context: StudyContext, sample: Sample, case: str, found: Design, fresh: Mapping[int, Verdict]
) -> tuple[dict[str, Any], dict[str, pd.DataFrame], list[str]]:
    passed = sum(verdict.passed for verdict in fresh.values())
    confidence = context.study.uncertainty.confidence_percent / 100
    low, high = rate_interval(passed, len(fresh), confidence) if fresh else (None, None)
    summary = {
        **capacity(context, sample.choices, found),
        "scenario": found.shown,
        "scenarios_in_program": len(set(found.in_program) & set(sample.probability)),
        "fresh": {
            "scenarios": len(fresh),
            "feasibility_rate": passed / len(fresh) if fresh else None,
            "low": low,
            "high": high,
        },
    }
    if found.bound is not None:
        summary["bound"] = found.bound
    tables = {
        "placement": placement(context, sample.choices, found.kw),
        "trials": _trials(sample, found, fresh),
        "rounds": pd.DataFrame(
            found.history, columns=["step", "proposed_kw", "scenarios", "feasibility_rate"]
        ).astype({"scenarios": "Int64", "feasibility_rate": "float64"}),
        "colocation": _colocation(sample.choices, found.kw),
    }
    warnings = [*_warnings(context, case, found, summary), *light_load(context)]
    return summary, {name: with_case({case: table}) for name, table in tables.items()}, warnings


def capacity(context: StudyContext, choices: SizingChoices, found: Design) -> dict[str, Any]:
    """A plan that does not hold has a capacity of 0."""
    der, levels = context.study.hca.der, levels_percent(context, choices, found.kw)
    own = np.array(choices.kinds)[choices.kind] == der
    most_kw = min(choices.most_kw[own].sum(), *choices.most_total_kw[choices.kind[own]][:1], np.inf)
    full = found.kw[own].sum() > most_kw * (1 - 1e-9) > 0
    return {
        "capacity_percent": levels.get(der, 0.0) * found.holds,
        "capacity_kw": found.kw[own].sum() * found.holds,
        "at_least": bool(found.holds and full and total_of(context.study, der) == "maximised"),
        "feasible": found.holds,
        "levels_percent": levels,
        "objective": found.objective,
        "feasibility_rate": found.feasibility_rate,
        **({"real_taps": _real_taps(context, choices, found)} if found.with_real_taps else {}),
    }


def _real_taps(context: StudyContext, choices: SizingChoices, found: Design) -> dict[str, Any]:
    runs = [verdict.extremes for verdict in found.with_real_taps.values()]
    before = levels_percent(context, choices, found.at_setpoints_kw).get(context.study.hca.der, 0.0)
    unchanged = found.holds and np.array_equal(found.kw, found.at_setpoints_kw)
    return worst_figures(runs) | {
        "allowance_pu": runs[0]["allowance_pu"],
        "scenarios": list(found.with_real_taps),
        "lowered_from_percent": None if unchanged else before,
    }


def placement(context: StudyContext, choices: SizingChoices, kw: FloatArray) -> pd.DataFrame:
    """A kind that is not built has a row of 0 kW, or a study would add its own level of it."""
    rows = [
        (choices.kinds[kind], site, size)
        for kind, site, size in zip(choices.kind, choices.site, kw.round(9), strict=True)
        if size > 0
    ]
    built = {row[0] for row in rows}
    rows += [(kind.kind, choices.site[0], 0.0) for kind in KINDS if kind.kind not in built]
    premises = context.premises
    return pd.DataFrame(
        [(kind, premises.name[site], premises.bus[site], size) for kind, site, size in rows],
        columns=["kind", "site", "bus", "kw"],
    )


def method(sample: Sample, few: Reduction | None) -> dict[str, Any]:
    settings = sample.study.plan
    found = {
        "method": settings.method,
        "scenarios": len(sample.probability),
        "risk": settings.risk,
        "feasibility_percent": settings.feasibility_percent,
        "confidence_percent": sample.study.uncertainty.confidence_percent,
    }
    if few:
        found |= {"reduced_to": len(np.unique(few.stands_for)), "clusters": few.clusters}
    return found


def sample_tables(sample: Sample, few: Reduction | None) -> dict[str, pd.DataFrame]:
    if not few:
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
                "stands_for": numbers[few.stands_for],
                "extreme": np.isin(np.arange(len(numbers)), few.extremes),
            }
        ),
        "elbow": pd.DataFrame({"clusters": np.arange(len(few.within)) + 1, "within": few.within}),
        "scenario_inputs": pd.DataFrame(
            {
                "scenario": numbers.repeat(len(times)),
                "time": times[np.tile(np.arange(len(times)), len(numbers))],
                **series,
                "load_kw": sample.total_load_kw.ravel(),
            }
        ),
    }


def _trials(sample: Sample, found: Design, fresh: Mapping[int, Verdict]) -> pd.DataFrame:
    rows = [
        {
            "scenario": number,
            "role": "fresh"
            if number in fresh
            else "own"
            if number in sample.probability
            else "baseline",
            "probability": sample.probability.get(number, 0.0),
            "in_program": number in found.in_program,
            "passed": verdict.passed,
            "dispatch_cost": verdict.dispatch_cost,
            **verdict.extremes,
            **{
                f"limit_{key}": (verdict.violation or {}).get(key)
                for key in ("kind", "element", "value")
            },
        }
        for number, verdict in {**found.verdicts, **fresh}.items()
    ]
    kinds = {"limit_kind": "string", "limit_element": "string", "limit_value": "float64"}
    return pd.DataFrame(rows).astype(kinds)


def _colocation(choices: SizingChoices, kw: FloatArray) -> pd.DataFrame:
    """Spearman's correlation of each pair of kinds' kW, over the sites that could have either."""
    sites, column = np.unique(choices.site, return_inverse=True)
    sizes = np.zeros((len(choices.kinds), len(sites)))
    sizes[choices.kind, column] = kw
    rows = []
    for a, b in combinations(range(len(sizes)), 2):
        varies = len(sites) > 2 and np.ptp(sizes[a]) > 0 and np.ptp(sizes[b]) > 0
        found = stats.spearmanr(sizes[a], sizes[b]) if varies else (np.nan, np.nan)
        rows.append((choices.kinds[a], choices.kinds[b], *found))
    return pd.DataFrame(rows, columns=list(_COLOCATION)).astype(_COLOCATION)


def _warnings(
    context: StudyContext, case: str, found: Design, summary: Mapping[str, Any]
) -> Iterator[str]:
    study, fresh = context.study, summary["fresh"]
    if not found.holds:
        yield (
            f"No {case} plan was found that passes enough scenarios, so its capacity is 0, and its "
            "placement is only the last that was tried. Lower the fixed levels in [fleet]."
        )
    elif not fresh["scenarios"]:
        yield "The plans were tried on no fresh scenario, so nothing says how they fare in others."
    elif 100 * fresh["feasibility_rate"] < 0.9 * study.plan.feasibility_percent:
        yield (
            f"The {case} plan fails in {100 - 100 * fresh['feasibility_rate']:.0f} % of the "
            "scenarios that it has not seen: it fits its own too closely. "
            "Raise uncertainty.scenarios."
        )
    for kind in KINDS:
        asked = getattr(study.fleet, f"{kind.kind}_percent")
        built = summary["levels_percent"].get(kind.kind, 0.0)
        listed = kind.kind in context.setup.table_kw
        if total_of(study, kind.kind) == "fixed" and not listed and built < _ROUNDED_AWAY * asked:
            yield (
                f"In whole units, {asked:g} % of {kind.label} comes to {built:.3g} %. "
                f"A smaller {kind.kind}.unit_kw comes closer."
            )
