"""A comparison's results: its summary, and whether it passes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.results.frames import with_case
from cosim.results.store import FORMAT, Results
from cosim.results.summary import plain, versions
from cosim.results.tables import drawing_tables
from cosim.studies.comparison.comparison_settings import Settings
from cosim.studies.comparison.differences import differences
from cosim.studies.comparison.side import Side
from scenarios.messages import listed

_OFFENDERS = 10
_EXAMPLES = 5


def judge(pairs: Sequence[tuple[Side, Side]], settings: Settings) -> Results:
    found = {_case(a, b): differences(a, b, settings) for a, b in pairs}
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
    summary = {
        "format": FORMAT,
        "command": "compare",
        "status": "complete",
        "versions": versions(),
        "warnings": list(dict.fromkeys([*warnings, *_unsolved(tables["steps"])])),
        "assumptions": list(dict.fromkeys(assumptions)),
        "sides": {key: _described([pair[i] for pair in pairs]) for i, key in enumerate("ab")},
        "tolerances": {
            "voltage_pu": settings.tolerance_pu,
            "current_percent": settings.tolerance_percent,
            "current_a": settings.tolerance_amps,
            "match_all": settings.match_all,
        },
        **_figures(tables, settings, _OFFENDERS),
        "cases": {case: _figures(each.tables, settings, 1) for case, each in found.items()},
        "tables": sorted(tables),
    }
    return Results(plain(summary), tables, settings.toml())


def _figures(
    tables: Mapping[str, pd.DataFrame], settings: Settings, offenders: int
) -> dict[str, Any]:
    steps, unmatched = tables["steps"], tables["unmatched"]
    voltage = _quantity(tables["voltage_differences"], "pu", offenders)
    current = _quantity(tables["current_differences"], "a", offenders)
    one_unsolved = (steps["converged_a"] != steps["converged_b"]).sum()
    faults = voltage["beyond"] + current["beyond"] + one_unsolved
    return {
        "passed": not faults and not (settings.match_all and len(unmatched)),
        "steps": steps["step"].nunique(),
        "steps_converged_on_one_side": one_unsolved,
        "voltage": voltage,
        "current": current,
        "unmatched": {
            side: {
                kind: _counted(unmatched[(unmatched["side"] == side) & (unmatched["kind"] == kind)])
                for kind in ("voltage", "current", "step")
            }
            for side in "ab"
        },
    }


def _quantity(table: pd.DataFrame, unit: str, offenders: int) -> dict[str, Any]:
    compared = table["compared"].sum()
    squares = (table["rms"] ** 2 * table["compared"]).sum()
    worst = table.head(offenders).drop(columns=["largest", "rms", "compared"]).astype(object)
    return {
        "matched": table["name"].nunique(),
        "compared": compared,
        "beyond": table["beyond"].sum(),
        f"largest_{unit}": table["largest"].max() if compared else None,
        f"rms_{unit}": np.sqrt(squares / compared) if compared else None,
        "worst": worst.where(worst.notna(), None).to_dict("records"),
    }


def _counted(rows: pd.DataFrame) -> dict[str, Any]:
    names = rows["name"].drop_duplicates()
    return {"count": len(names), "examples": names.head(_EXAMPLES).tolist()}


def _case(a: Side, b: Side) -> str:
    cases = [side.case for side in (a, b) if side.kind == "results" and side.case]
    return " against ".join(dict.fromkeys(cases)) or "study"


def _described(sides: list[Side]) -> dict[str, Any]:
    side, cases = sides[0], [side.case for side in sides if side.case]
    several = f"{' and '.join(cases)} cases of {side.source}"
    return {
        "kind": side.kind,
        "source": side.source,
        "cases": cases,
        "steps": len(side.clock.stamps),
        "description": several if len(sides) > 1 else side.description,
    }


def _unsolved(steps: pd.DataFrame) -> list[str]:
    return [
        f"{side.upper()} does not converge at {len(failed):,} of the common steps, first at step "
        f"{failed.iloc[0]}, so nothing is compared there."
        for side in "ab"
        if len(failed := steps.loc[~steps[f"converged_{side}"], "step"])
    ]


def _nothing_in_common(
    a: Side, b: Side, tables: Mapping[str, pd.DataFrame], warnings: list[str]
) -> InputError:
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
