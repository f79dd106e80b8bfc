"""Hosting capacities in whole sentences: how much, why no more, and what the real taps do."""

from collections.abc import Callable, Iterator
from typing import Any

from cosim.config.cases import case_label
from cosim.display.stored_types import Summary
from cosim.display.text.dispatch_wording import numeral
from cosim.display.text.limit_wording import violation
from cosim.limits.lookup import BY_NAME, OPTIONAL

_CRITERIA = {name: kind.label for name, kind in BY_NAME.items()} | {
    "service": "the devices' service"
}
_SOURCES_OF_GAIN = {"dynamic": "Coordination", "local": "Volt-var control"}


def capacity(case: Summary) -> str:
    bound = "at least " if case["at_least"] else ""
    percent = round(case["capacity_percent"], 1 if "feasibility_rate" in case else 9)
    return f"{bound}{percent:g} % ({case['capacity_kw']:,.0f} kW)"


def findings(summary: Summary, der: str) -> list[str]:
    """Of `cosim hca`. An existing condition comes first, since it explains all the rest."""
    cases = summary["cases"]
    existing = (_existing(name, case) for name, case in cases.items())
    return [
        *[words for words in existing if words][:1],
        *(f"{case_label(name)}: {_hosts(case, der)}" for name, case in cases.items()),
        *gains(summary),
        *real_taps(summary),
    ]


def gains(summary: Summary) -> Iterator[str]:
    static = summary["cases"].get("static")
    for name, case in summary["cases"].items():
        if not static or case is static or "sweep" in summary or not case.get("feasible", True):
            continue
        source = _SOURCES_OF_GAIN.get(name, f"The {name} case")
        points, kw = (case[key] - static[key] for key in ("capacity_percent", "capacity_kw"))
        points = round(points, 1 if "feasibility_rate" in case else 9)
        size = f"{abs(points):g} point{'s' * (abs(points) != 1)}, or {abs(kw):,.0f} kW"
        if static["at_least"]:
            yield f"What {source.lower()} adds is unknown, as the static case reaches its ceiling."
        elif points > 0:
            yield f"{source} adds {'at least ' * case['at_least']}{size}."
        else:
            yield f"{source} takes away {size}." if points else f"{source} adds nothing."


def real_taps(summary: Summary) -> Iterator[str]:
    """Only a study with its regulators at their set points has a second figure to give."""
    checked = {
        name: case
        for name, case in summary["cases"].items()
        if "allowance_pu" in case.get("real_taps", {})
    }
    for name, case in checked.items():
        found = case["real_taps"]
        if (before := found.get("lowered_from_percent")) is not None:
            limit, cause = case.get("limit", {}), f"a limit is passed by more than {_band(found)}"
            if limit.get("kind") == "unsettled_control":
                cause = f"{limit['element']} never settles"
            yield (
                f"The {name} capacity was lowered from {before:.4g} %, which holds with the "
                f"regulators at their set points. With the real taps, {cause}."
            )
        count = len(found.get("scenarios", ()))
        where = f" in the {count} scenarios nearest a limit" if count > 1 else ""
        outside = _outside(found, case["capacity_percent"])
        yield f"With the real taps{where}, the {name} case at {_level(case)} {outside}"


def rows() -> list[tuple[str, str, Callable[[Any], str]]]:
    """As those of `wording.rows`."""
    return [
        ("Each limit alone", "by_criterion", lambda case: _criteria(case["by_criterion"])),
        ("With the real taps", "checked_taps", lambda case: real_tap_figures(case["checked_taps"])),
        (
            "Dispatch needed",
            "dispatched_hours",
            lambda case: f"{case['dispatched_hours']:,g} hours",
        ),
    ]


def real_tap_figures(found: Summary) -> str:
    return (
        f"{numeral(found['v_min_pu'])} to {numeral(found['v_max_pu'])} pu; loading up to "
        f"{numeral(found['loading_max_percent'], '.1f')} %; "
        f"{numeral(found['node_hours_outside'], ',.5g')} node-hours outside"
    )


def _hosts(case: Summary, der: str) -> str:
    limit, words = case["limit"], f"the feeder hosts {capacity(case)} of {der}"
    if case["at_least"]:
        return f"{words}, where the search ends."
    words += f". At {limit['level_percent']:g} % it is stopped by {violation(limit)}."
    others = [
        f"{_CRITERIA.get(name, name)} alone would allow {capacity(own)}"
        for name, own in case.get("by_criterion", {}).items()
        if own["limit"] != limit and not (name == "thermal" and limit.get("existing"))
    ]
    sentence = ", and ".join(others)
    return f"{words} {sentence[0].upper()}{sentence[1:]}." if others else words


def _existing(name: str, case: Summary) -> str | None:
    limit = case["limit"]
    if not limit.get("existing"):
        return None
    digits, is_voltage = (4, True) if limit["unit"] == "pu" else (1, False)
    element = f"node {limit['element']}" if is_voltage else limit["element"]
    if kind := OPTIONAL.get(limit["kind"]):
        digits, element = 2, f"the {kind.quantity} at {element}"
    words = (
        f"With no new DER the feeder already runs at its {'voltage ' * is_voltage}limit: {element} "
        f"reaches {limit['base_value']:,.{digits}f} {limit['unit']}. That existing condition "
        f"decides the {name} capacity."
    )
    if is_voltage and (thermal := case.get("by_criterion", {}).get("thermal")):
        words += f" By its thermal ratings alone the feeder would host {capacity(thermal)}."
    remedy = "Other settings of the source, the regulators or the capacitors" if is_voltage else ""
    if limit["kind"] in OPTIONAL:
        return words
    return f"{words} {remedy or 'A higher rating, or less load there,'} could remove it."


def _band(found: Summary) -> str:
    return f"half a regulator's band ({found['allowance_pu']:.4f} pu)"


def _level(case: Summary) -> str:
    return f"{round(case['capacity_percent'], 1 if 'feasibility_rate' in case else 9):g} %"


def _outside(found: Summary, percent: float) -> str:
    words = (
        f"runs from {numeral(found['v_min_pu'])} to {numeral(found['v_max_pu'])} pu, and loads no "
        f"branch above {numeral(found['loading_max_percent'], '.1f')} %."
    )
    if hours := found["node_hours_outside"]:
        words += (
            f" Its voltages are outside the limits for {hours:,.5g} node-hour{'s' * (hours != 1)}"
        )
        base = found.get("base_node_hours_outside")
        words += f", against {base:,.5g} with no new DER." if base else "."
        words += f" No limit is passed, or made worse, by more than {_band(found)}."
    first = found.get("first_failure_percent")
    if first is not None and first < percent:
        where = f"from {first:g} % on" if first else "even at 0 %"
        words += f" A resting tap can carry it past a limit {where}."
    return words


def _criteria(found: Summary) -> str:
    return "; ".join(f"{name} {capacity(own)}" for name, own in found.items())
