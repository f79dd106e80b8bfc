"""Describe a capacity, its gain over the static case, and its check with the real taps.

`cosim hca`, `plan` and `sweep` share these sentences.
"""

from collections.abc import Iterator

from cosim.config.cases import case_in_sentence
from cosim.display.text.formatting import capitalised, format_number, plural
from cosim.summary.hosting import CapacityCase, CapacityFigures, CapacitySummary, HostingCase
from cosim.summary.real_taps import (
    CapacityTapCheck,
    PlanTapCheck,
    TapCheck,
    TapFigures,
)
from cosim.summary.sizing import SizedCase
from scenarios.devices import KINDS, kind_named

KIND_LABELS = {kind.kind: kind.label for kind in KINDS}
_SOURCES_OF_GAIN = {"dynamic": "coordination", "local": "volt-var control"}


def describe_capacity(capacity: CapacityFigures) -> str:
    """Return a phrase such as "at least 120 % (4,188 kW)"."""
    bound = "at least " if capacity.at_least else ""
    percent = _rounded(capacity.capacity_percent, capacity)
    return f"{bound}{percent:g} % ({capacity.capacity_kw:,.0f} kW)"


def penetration_unit(summary: CapacitySummary) -> str:
    """Return what a penetration of the DER under study is a share of, as in "% of 30 homes"."""
    if kind_named(summary.der).counted_in_homes:
        return f"% of {summary.feeder.homes:,} homes"
    return f"% of {summary.feeder.nameplate_kw:,.0f} kW nameplate load"


def gain_sentences(summary: CapacitySummary) -> Iterator[str]:
    """Say how much each other case adds to the static capacity, if the study has that case."""
    static = summary.cases.get("static")
    if static is None:
        return
    for name, case in summary.cases.items():
        if name == "static" or (isinstance(case, SizedCase) and not case.feasible):
            continue
        source = _SOURCES_OF_GAIN.get(name, f"the {case_in_sentence(name)} case")
        points = _rounded(case.capacity_percent - static.capacity_percent, case)
        kw = case.capacity_kw - static.capacity_kw
        size = f"{abs(points):g} {plural(abs(points), 'point')}, or {abs(kw):,.0f} kW"
        if static.at_least:
            yield f"What {source} adds is unknown, as the static case reaches its ceiling."
        elif points > 0:
            yield f"{capitalised(source)} adds {'at least ' if case.at_least else ''}{size}."
        elif points < 0:
            yield f"{capitalised(source)} takes away {size}."
        else:
            yield f"{capitalised(source)} adds nothing."


def tap_check_sentences(
    name: str, case: HostingCase | SizedCase, unsettled_control: str | None = None
) -> Iterator[str]:
    """Say how a capacity that was found at the regulators' set points fares with the real taps.

    `unsettled_control` names the control that limits the case because it never settles, if any.
    """
    check = case.real_taps
    if not isinstance(check, CapacityTapCheck | PlanTapCheck):
        return
    if check.lowered_from_percent is not None:
        cause = f"a limit is passed by more than {describe_allowance(check)}"
        if unsettled_control:
            cause = f"{unsettled_control} never settles"
        yield (
            f"The {case_in_sentence(name)} capacity was lowered from "
            f"{check.lowered_from_percent:.4g} %, which holds with the regulators at their set "
            f"points. With the real taps, {cause}."
        )
    count = len(check.scenarios) if isinstance(check, PlanTapCheck) else 1
    where = f" in the {count} scenarios nearest a limit" if count > 1 else ""
    percent = _rounded(case.capacity_percent, case)
    yield (
        f"With the real taps{where}, the {case_in_sentence(name)} case at {percent:g} % runs from "
        f"{format_number(check.v_min_pu)} to {format_number(check.v_max_pu)} pu, and loads no "
        f"branch above {format_number(check.loading_max_percent, '.1f')} %."
        f"{_time_outside_limits(check)}{_earlier_failure(check, case)}"
    )


def describe_tap_check(check: TapFigures | None) -> str | None:
    """Return the table's entry for a check with the real taps, or None if there was no check."""
    if not isinstance(check, TapCheck):
        return None
    return (
        f"{format_number(check.v_min_pu)} to {format_number(check.v_max_pu)} pu; loading up to "
        f"{format_number(check.loading_max_percent, '.1f')} %; "
        f"{format_number(check.node_hours_outside, ',.5g')} node-hours outside"
    )


def describe_allowance(check: TapCheck) -> str:
    return f"half a regulator's band ({check.allowance_pu:.4f} pu)"


def _rounded(percent: float, capacity: CapacityFigures) -> float:
    """Round a plan's penetration, which is continuous, to one decimal.

    A search runs in whole steps, so its penetration needs only floating-point error removed.
    """
    return round(percent, 1 if isinstance(capacity, SizedCase) else 9)


def _time_outside_limits(check: TapCheck) -> str:
    hours = check.node_hours_outside
    if not hours:
        return ""
    text = f" Its voltages are outside the limits for {hours:,.5g} {plural(hours, 'node-hour')}"
    if isinstance(check, CapacityTapCheck) and check.base_node_hours_outside:
        text += f", against {check.base_node_hours_outside:,.5g} with no new DER"
    return f"{text}. No limit is passed, or made worse, by more than {describe_allowance(check)}."


def _earlier_failure(check: TapCheck, case: CapacityCase) -> str:
    """Return a sentence if the real taps break a limit at a penetration below the capacity."""
    first = check.first_failure_percent if isinstance(check, CapacityTapCheck) else None
    if first is None or first >= case.capacity_percent:
        return ""
    where = f"from {first:g} % on" if first else "even at 0 %"
    return f" With a tap anywhere in its dead band, a limit can be passed {where}."
