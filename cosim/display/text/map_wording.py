"""A map in plain words."""

from collections.abc import Callable
from functools import partial
from typing import Any

from cosim.config.cases import case_label
from cosim.display.stored_types import Summary
from cosim.display.text.dispatch_wording import numeral

USES = {"generation": "constant generation", "pv": "PV", "load": "constant load"}


def findings(summary: Summary) -> list[str]:
    lines = []
    for name, case in summary["cases"].items():
        middle = ", or ".join(
            f"{numeral(case[f'bus_{use}']['median_kw'], ',.0f')} kW of {label}"
            for use, label in USES.items()
            if f"bus_{use}" in case
        )
        lines.append(f"{case_label(name)}: the median of {case['buses']:,} buses takes {middle}.")
    return [*lines, *notes(summary)]


def notes(summary: Summary) -> list[str]:
    found = summary["map"]
    checked = {name: c["real_taps"] for name, c in summary["cases"].items() if "real_taps" in c}
    return [
        *(_real_taps(name, taps) for name, taps in checked.items()),
        *(_offer(project, USES[found["project_use"]]) for project in found.get("projects", ())),
        "Each bus's figure is for one project alone, so they do not add up. Protection is not "
        "assessed.",
    ]


def rows() -> list[tuple[str, str, Callable[[Any], str]]]:
    """As those of `wording.rows`."""
    return [
        (f"{label[0].upper()}{label[1:]} at a bus", f"bus_{use}", partial(_range, use))
        for use, label in USES.items()
    ]


def _range(use: str, case: Summary) -> str:
    found = case[f"bus_{use}"]
    low, middle, high = (numeral(found[f"{key}_kw"], ",.0f") for key in ("min", "median", "max"))
    limits = ", ".join(f"{kind.replace('_', ' ')} at {n:,}" for kind, n in found["limits"].items())
    return f"{low} to {high} kW, median {middle}; {limits}"


def _real_taps(name: str, found: Summary) -> str:
    tried, values, lowered = (found[key] for key in ("values_tried", "values", "values_lowered"))
    which = f"All {values:,}" if tried == values else f"A sample of {tried:,} of the {values:,}"
    words = f"{which} {name} values above zero were run again with the real taps. "
    allowance = (
        f"passed a limit by more than half a regulator's band ({found['allowance_pu']:.4f} pu)"
    )
    if not lowered:
        return f"{words}None {allowance}."
    others = "" if tried == values else " A like share of the others may be too high."
    return f"{words}Of these, {lowered:,} {allowance}, and the map gives a lower size.{others}"


def _offer(project: Summary, use: str) -> str:
    if not project["curtailed_percent"]:
        return f"Bus {project['bus']}: all {project['kw']:,g} kW of {use} can be firm."
    return (
        f"Bus {project['bus']}: {project['firm_kw']:,.0f} kW of {use} firm, or "
        f"{project['kw']:,g} kW within its envelope, which curtails "
        f"{project['curtailed_percent']:.1f} % of the energy."
    )
