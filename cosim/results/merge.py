"""Results put together from parts."""

from dataclasses import replace
from typing import Any

import pandas as pd

from cosim.results.piecewise import as_tables, parts_of
from cosim.results.store import Results
from cosim.results.summary import merged, plain
from dss_models.export import START_NAME

_OF_THE_SCENARIO = ("inputs", "loads")  # tables that have no `case`, and differ between scenarios


def extended(
    results: Results, summary: dict[str, Any], tables: dict[str, pd.DataFrame], warnings: list[str]
) -> Results:
    joined = as_tables({**parts_of(results.tables), **tables})
    lists = {"tables": sorted(joined), "warnings": [*warnings, *results.summary["warnings"]]}
    return replace(results, summary=plain(merged(results.summary, summary | lists)), tables=joined)


def with_warnings(results: Results, warnings: list[str]) -> Results:
    """Return the results with these warnings after their own."""
    summary = results.summary | {"warnings": [*results.summary["warnings"], *warnings]}
    return replace(results, summary=summary)


def side_by_side(by_case: dict[str, Results]) -> Results:
    """Of cases that each ran in a scenario of their own.

    The first case's scenario gives `inputs` and `loads`. Another's go under the case's name.
    """
    (first_case, first), *others = by_case.items()
    summary, tables, circuit = dict(first.summary), dict(first.tables), dict(first.circuit)
    for case, results in others:
        summary["cases"] = summary["cases"] | results.summary["cases"]
        for key in {"warnings", "left_out"} & set(summary):
            summary[key] = list(dict.fromkeys([*summary[key], *results.summary[key]]))
        for name, table in results.tables.items():
            if "case" in table and len(table):
                earlier = [tables[name]] if len(tables.get(name, ())) else []
                tables[name] = pd.concat([*earlier, table], ignore_index=True)
        if summary["cases"][case]["scenario"] != summary["cases"][first_case]["scenario"]:
            tables |= {f"{case}_{name}": results.tables[name] for name in _OF_THE_SCENARIO}
            circuit[f"{case}_{START_NAME}"] = results.circuit[START_NAME]
    return replace(first, summary=summary, tables=tables, circuit=circuit)
