"""Decide whether a comparison passes, and build its summary and tables."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.results.frames import with_case
from cosim.results.gather import versions
from cosim.results.tables import drawing_tables
from cosim.results.typed_results import TypedResults
from cosim.studies.comparison.comparison_settings import Settings
from cosim.studies.comparison.differences import differences
from cosim.studies.comparison.side import Side
from cosim.summary.comparison import (
    ComparedSide,
    ComparisonFigures,
    ComparisonSummary,
    CurrentAgreement,
    CurrentDifference,
    Sides,
    Tolerances,
    Unmatched,
    UnmatchedNames,
    UnmatchedOnSide,
    VoltageAgreement,
    VoltageDifference,
)
from scenarios.messages import listed

# The summary lists this many of the worst differences and of the unmatched names. The tables have
# them all.
_WORST_LISTED = 10
_EXAMPLES_LISTED = 5


def judge(
    pairs: Sequence[tuple[Side, Side]], settings: Settings
) -> TypedResults[ComparisonSummary]:
    """Compare each pair of sides, one pair for each case, and return the results of them all."""
    found = {_case_name(a, b): differences(a, b, settings) for a, b in pairs}
    for (a, b), each in zip(pairs, found.values(), strict=True):
        if each.tables["worst_series"].empty:
            raise _nothing_in_common(a, b, each.tables, each.warnings)
    names = next(iter(found.values())).tables
    tables = {
        name: with_case({c: each.tables[name] for c, each in found.items()}) for name in names
    }
    for name in ("voltage_differences", "current_differences"):
        share = tables[name]["difference"].abs() / tables[name]["tolerance"].clip(lower=1e-12)
        tables[name] = tables[name].iloc[np.argsort(-share, kind="stable")].reset_index(drop=True)
    if metering := next((side.metering for side in pairs[0] if side.metering), None):
        tables |= drawing_tables(metering.network)
    warnings = [sentence for each in found.values() for sentence in each.warnings]
    assumptions = [sentence for each in found.values() for sentence in each.assumptions]
    summary = ComparisonSummary(
        **_figures(tables, settings, _WORST_LISTED).given_fields(),
        command="compare",
        versions=versions(),
        warnings=list(dict.fromkeys([*warnings, *_convergence_warnings(tables["steps"])])),
        assumptions=list(dict.fromkeys(assumptions)),
        tables=sorted(tables),
        sides=Sides(
            a=_compared_side([a for a, _ in pairs]), b=_compared_side([b for _, b in pairs])
        ),
        tolerances=Tolerances(
            voltage_pu=settings.tolerance_pu,
            current_percent=settings.tolerance_percent,
            current_a=settings.tolerance_amps,
            match_all=settings.match_all,
        ),
        cases={case: _figures(each.tables, settings, 1) for case, each in found.items()},
    )
    return TypedResults(summary, tables, settings.toml())


def _figures(
    tables: Mapping[str, pd.DataFrame], settings: Settings, worst_listed: int
) -> ComparisonFigures:
    """Return the verdict on some tables, with this many of each quantity's worst differences."""
    steps, unmatched = tables["steps"], tables["unmatched"]
    voltage = _voltage_agreement(tables["voltage_differences"], worst_listed)
    current = _current_agreement(tables["current_differences"], worst_listed)
    one_unsolved = (steps["converged_a"] != steps["converged_b"]).sum()
    faults = voltage.beyond + current.beyond + one_unsolved
    return ComparisonFigures(
        passed=not faults and not (settings.match_all and len(unmatched)),
        steps=steps["step"].nunique(),
        steps_converged_on_one_side=one_unsolved,
        voltage=voltage,
        current=current,
        unmatched=Unmatched(a=_only_on(unmatched, "a"), b=_only_on(unmatched, "b")),
    )


def _voltage_agreement(table: pd.DataFrame, worst_listed: int) -> VoltageAgreement:
    return VoltageAgreement(
        matched=table["name"].nunique(),
        compared=table["compared"].sum(),
        beyond=table["beyond"].sum(),
        worst=[VoltageDifference.model_validate(row) for row in _first_rows(table, worst_listed)],
        largest_pu=table["largest"].max(),
        rms_pu=_overall_rms(table),
    )


def _current_agreement(table: pd.DataFrame, worst_listed: int) -> CurrentAgreement:
    return CurrentAgreement(
        matched=table["name"].nunique(),
        compared=table["compared"].sum(),
        beyond=table["beyond"].sum(),
        worst=[CurrentDifference.model_validate(row) for row in _first_rows(table, worst_listed)],
        largest_a=table["largest"].max(),
        rms_a=_overall_rms(table),
    )


def _first_rows(table: pd.DataFrame, count: int) -> list[dict[Hashable, Any]]:
    """Return the columns that the summary has of a table's first rows, with None where missing."""
    rows = table.head(count).drop(columns=["largest", "rms", "compared"]).astype(object)
    return rows.where(rows.notna(), None).to_dict("records")


def _overall_rms(table: pd.DataFrame) -> float:
    """Return the root mean square difference over every reading, or NaN if there is none."""
    compared = table["compared"].sum()
    squares = (table["rms"] ** 2 * table["compared"]).sum()
    return np.sqrt(squares / compared) if compared else np.nan


def _only_on(unmatched: pd.DataFrame, side: str) -> UnmatchedOnSide:
    """Count the rows of the table `unmatched` that belong to one side."""

    def names_of(kind: str) -> UnmatchedNames:
        rows = unmatched[(unmatched["side"] == side) & (unmatched["kind"] == kind)]
        names = rows["name"].drop_duplicates()
        return UnmatchedNames(count=len(names), examples=names.head(_EXAMPLES_LISTED).tolist())

    return UnmatchedOnSide(
        voltage=names_of("voltage"), current=names_of("current"), step=names_of("step")
    )


def _case_name(a: Side, b: Side) -> str:
    """Return the name of a pair, such as "static" or "static against dynamic"."""
    cases = [side.case for side in (a, b) if side.kind == "results" and side.case]
    return " against ".join(dict.fromkeys(cases)) or "study"


def _compared_side(sides: list[Side]) -> ComparedSide:
    """Describe one side of the comparison, given its part in each pair."""
    side, cases = sides[0], [side.case for side in sides if side.case]
    several = f"{' and '.join(cases)} cases of {side.source}"
    return ComparedSide(
        kind=side.kind,
        source=side.source,
        cases=cases,
        steps=len(side.clock.stamps),
        description=several if len(sides) > 1 else side.description,
    )


def _convergence_warnings(steps: pd.DataFrame) -> list[str]:
    return [
        f"{side.upper()} does not converge at {len(failed):,} of the common steps, first at step "
        f"{failed.iloc[0]}, so nothing is compared there."
        for side in "ab"
        if len(failed := steps.loc[~steps[f"converged_{side}"], "step"])
    ]


def _nothing_in_common(
    a: Side, b: Side, tables: Mapping[str, pd.DataFrame], warnings: list[str]
) -> InputError:
    """Return the error that says why no reading of the two sides could be compared."""
    steps = tables["steps"]
    if not (steps["converged_a"] & steps["converged_b"]).any():
        failing = b if steps["converged_a"].any() else a
        return InputError(
            f"The power flow of {failing.source} does not converge, so there is nothing to "
            "compare. Solve it in OpenDSS to find the element at fault."
        )
    alone = tables["unmatched"][tables["unmatched"]["kind"] != "step"]
    has_a, has_b = (listed(alone["name"][alone["side"] == s].tolist(), 3) or "none" for s in "ab")
    causes = warnings or ["Compare two studies of one feeder."]
    return InputError(
        f"The two sides have no node or element in common: {a.source} has {has_a}, and "
        f"{b.source} has {has_b}. {' '.join(causes)}"
    )
