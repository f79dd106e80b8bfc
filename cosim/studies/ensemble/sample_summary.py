"""Build the summary, tables and warnings that describe a sample of scenarios."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import pandas as pd

from cosim.config.schema import Study
from cosim.results.frames import with_case
from cosim.studies.ensemble import statistics
from cosim.summary.ensemble import (
    CapacityDistribution,
    CaseStatistics,
    FailedScenario,
    GainDistribution,
    LimitShare,
    ReadingDistributions,
    ScenarioSample,
)
from scenarios.arrays import FloatArray
from scenarios.messages import listed

_READINGS = ("v_max_pu", "v_mean_pu", "loading_max_percent", "loading_mean_percent")
_MOST_LIMITS = 5  # in the summary; the table `limit_shares` has them all
_COLUMNS = {
    "case": "string",
    "scenario": "int64",
    "capacity_percent": "float64",
    "capacity_kw": "float64",
    "passed": "boolean",
    "lowered_from_percent": "float64",
    "limit_kind": "string",
    "limit_element": "string",
    "limit_time": "string",
    "limit_value": "float64",
    **dict.fromkeys(("v_min_pu", *_READINGS), "float64"),
    "left_out": "Int64",
    "day": "string",
    "cause": "string",
    "digest": "string",
}


class SampleDescription(NamedTuple):
    """What a sample of scenarios adds to the results of each case's worst scenario."""

    sample: ScenarioSample
    statistics: dict[str, CaseStatistics]  # by case
    tables: dict[str, pd.DataFrame]
    warnings: list[str]


def typed(rows: pd.DataFrame) -> pd.DataFrame:
    """Return `rows` with the columns and types of the `scenarios` table.

    The table then has the same form whether its scenarios were just run, were stored or failed.
    """
    return rows.reindex(columns=list(_COLUMNS)).astype(_COLUMNS)


def describe(study: Study, rows: pd.DataFrame) -> SampleDescription:
    """Describe the sample, given the rows of the `scenarios` table."""
    settings, finished = study.uncertainty, rows[rows["cause"] == ""]
    risk, confidence = settings.risk_percent / 100, settings.confidence_percent / 100
    by_case = {str(case): case_rows for case, case_rows in finished.groupby("case", sort=False)}
    capacities = {
        case: case_rows["capacity_percent"].to_numpy() for case, case_rows in by_case.items()
    }
    limits = {
        case: statistics.limit_shares(
            list(case_rows["limit_kind"]), list(case_rows["limit_element"])
        )
        for case, case_rows in by_case.items()
    }
    failed = rows[rows["cause"] != ""].drop_duplicates("scenario")
    cases = {
        case: CaseStatistics(
            distribution=CapacityDistribution(
                **statistics.distribution(values).given_fields(), missing=len(failed)
            ),
            at_risk=statistics.at_risk(values, risk, confidence),
            readings=_readings(by_case[case]),
            limits=[
                LimitShare.model_validate(row)
                for row in limits[case].head(_MOST_LIMITS).to_dict("records")
            ],
            gain=_gain(capacities, case, confidence),
        )
        for case, values in capacities.items()
    }
    sample = ScenarioSample(
        asked=settings.scenarios,
        finished=settings.scenarios - len(failed),
        failed=[
            FailedScenario(scenario=number, cause=cause)
            for number, cause in zip(failed["scenario"], failed["cause"], strict=True)
        ],
        generator="set" if settings.source else settings.generator,
        risk_percent=settings.risk_percent,
        confidence_percent=settings.confidence_percent,
    )
    step = study.hca.step_percent
    tables = {
        "limit_shares": with_case(limits),
        "density": with_case({c: statistics.density(v, step) for c, v in capacities.items()}),
        "convergence": with_case(
            {c: statistics.convergence(v, risk, confidence) for c, v in capacities.items()}
        ),
    }
    return SampleDescription(sample, cases, tables, list(_warnings(study, by_case, failed)))


def _readings(rows: pd.DataFrame) -> ReadingDistributions:
    return ReadingDistributions(
        **{name: statistics.distribution(rows[name].to_numpy()) for name in _READINGS}
    )


def _gain(
    capacities: Mapping[str, FloatArray], case: str, confidence: float
) -> GainDistribution | None:
    """Return the statistics of a case's capacity less the static one, if there are both."""
    if case == "static" or "static" not in capacities:
        return None
    gain = capacities[case] - capacities["static"]
    low, high = statistics.mean_interval(gain, confidence)
    return GainDistribution(
        **statistics.distribution(gain).given_fields(), mean_low=low, mean_high=high
    )


def _warnings(
    study: Study, by_case: dict[str, pd.DataFrame], failed: pd.DataFrame
) -> Iterator[str]:
    """Yield a warning for each thing that biases the statistics or limits their meaning."""
    if numbers := list(map(str, failed["scenario"])):
        yield (
            f"{len(failed)} of {study.uncertainty.scenarios} scenarios failed and are left out of "
            f"the statistics, so the worst case may be lower: {listed(numbers, 3)}. "
            f"The first: {failed['cause'].iloc[0]} Run the same command again to retry them."
        )
    for case, case_rows in by_case.items():
        if count := (case_rows["limit_kind"] == "ceiling").sum():
            yield (
                f"In {count} of the scenarios the {case} case reaches the search's ceiling. The "
                "ceiling counts as the capacity there, so the mean and the spread are too low."
            )
        if count := (~case_rows["passed"]).sum():
            yield f"In {count} of the scenarios the {case} case fails even at 0 %, and counts as 0."
        if count := case_rows["lowered_from_percent"].notna().sum():
            yield (
                f"In {count} of the scenarios the {case} capacity was lowered, so that it also "
                "holds with the real taps."
            )
    first = next(iter(by_case.values()))
    if count := (first["left_out"] > 0).sum():
        yield (
            f"In {count} of the scenarios some devices broke a limit before the search added any "
            "DER, and were left out."
        )
    if (first["day"] != "").all() and (days := first["day"].nunique()) < len(first):
        yield (
            f"The {len(first)} scenarios fall on {days} different days, so the intervals say "
            "nothing of other days. Raise uncertainty.season_days, or give longer files."
        )
    if study.uncertainty.reduce_to:
        yield "cosim hca runs every scenario. It does not read uncertainty.reduce_to."
