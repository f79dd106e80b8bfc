"""Describe the results of `cosim plan` and `cosim sweep` in words."""

from collections.abc import Mapping

from cosim.config.cases import case_label
from cosim.display.text.capacity_wording import (
    describe_capacity,
    describe_tap_check,
    gain_sentences,
    tap_check_sentences,
)
from cosim.display.text.formatting import Column, format_number, format_time
from cosim.display.text.limit_wording import limit_name
from cosim.summary.sizing import (
    FreshScenarios,
    PlanCase,
    PlanMethod,
    PlanSummary,
    SizedCase,
    SizingMethod,
    SizingSummary,
    SweepCase,
    SweepSummary,
)
from cosim.summary.violations import Violation
from scenarios.devices import kind_named


def describe_method(method: SizingMethod) -> str:
    """Say for how many scenarios the devices were sited, and by which method."""
    if method.scenarios == 1:
        return "Devices are sited for one scenario."
    reduced = ""
    if isinstance(method, PlanMethod) and method.reduced_to is not None:
        reduced = f", from {method.reduced_to} that stand for them"
    return f"Devices are sited for {method.scenarios:,} scenarios ({method.method}{reduced})."


def findings(summary: SizingSummary) -> list[str]:
    """Return the sentences that answer the study."""
    sentences = [
        f"{case_label(name)}: {_case_finding(summary, case)}"
        for name, case in summary.cases.items()
    ]
    # The best cells of a sweep's cases may differ, so their capacities are not compared.
    if isinstance(summary, PlanSummary):
        sentences += gain_sentences(summary)
    for name, case in summary.cases.items():
        sentences += tap_check_sentences(name, case)
    if isinstance(summary, SweepSummary) and (ratio := summary.sweep.volume_ratio):
        sentences.append(
            f"The coordinated case's feasible volume is {ratio:.2f} times the static case's."
        )
    return sentences


def column(summary: SizingSummary, name: str) -> Column:
    """Return one case's entries on its plan."""
    case = summary.cases[name]
    fresh = bound = volume = largest = None
    if isinstance(summary, PlanSummary) and isinstance(case, PlanCase):
        fresh = _fresh_scenarios(case.fresh, summary.plan.confidence_percent)
        bound = None if case.bound is None else f"{case.bound:,.0f} $"
    if isinstance(case, SweepCase):
        volume, largest = format_number(case.volume, ".3f"), _penetrations(case.largest_percent)
    return {
        "Capacity": describe_capacity(case),
        "With the real taps": describe_tap_check(case.real_taps),
        "Levels": _penetrations(case.levels_percent),
        "Own scenarios passed": _as_percent(case.feasibility_rate),
        "Fresh scenarios passed": fresh,
        "Value net of costs": f"{case.objective:,.0f} $",
        "Bound on that": bound,
        "Feasible volume": volume,
        "Largest feasible levels": largest,
        "Nearest limit": _nearest_limit(case.nearest_limit) if case.nearest_limit else None,
        "Scenario shown": str(case.scenario or "the inputs as given"),
    }


def _case_finding(summary: SizingSummary, case: SizedCase) -> str:
    if not case.feasible:
        return "no plan was found that passes."
    others = {kind: percent for kind, percent in case.levels_percent.items() if kind != summary.der}
    hosted = describe_capacity(case) + (f", beside {_penetrations(others)}." if others else ".")
    if isinstance(summary, SweepSummary) and isinstance(case, SweepCase):
        cells = f"{case.feasible_cells} of {summary.sweep.cells} cells"
        return f"{cells} are feasible. The best hosts {hosted}"
    passes = f"{_as_percent(case.feasibility_rate)} of its own scenarios"
    if isinstance(case, PlanCase) and case.fresh.scenarios:
        passes += f", and {_as_percent(case.fresh.feasibility_rate)} of fresh ones"
    return f"{hosted} In OpenDSS it passes {passes}."


def _penetrations(percent_by_kind: Mapping[str, float]) -> str:
    return ", ".join(
        f"{kind_named(kind).label} {format_number(percent, '.4g')} %"
        for kind, percent in percent_by_kind.items()
    )


def _as_percent(share: float) -> str:
    return f"{100 * share:.4g} %"


def _fresh_scenarios(fresh: FreshScenarios, confidence_percent: float) -> str:
    if not fresh.scenarios:
        return "none tried"
    interval = f"{100 * fresh.low:.1f} to {100 * fresh.high:.1f}"
    return (
        f"{_as_percent(fresh.feasibility_rate)} of {fresh.scenarios:,} "
        f"({interval}, with {confidence_percent:g} % confidence)"
    )


def _nearest_limit(reading: Violation) -> str:
    decimals = 4 if reading.unit == "pu" else 1
    name = limit_name(reading.kind, reading.element)
    when = f", on {format_time(reading.time)}" if reading.time else ""
    return f"{name}, {reading.value:,.{decimals}f} {reading.unit}{when}"
