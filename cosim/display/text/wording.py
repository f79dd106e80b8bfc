"""A summary in plain words, shared by the terminal, the report and the notebook."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from cosim.config.cases import case_label
from cosim.display.stored_types import Summary
from cosim.display.text import capacity_wording, dispatch_wording, map_wording, sizing_wording
from cosim.display.text.capacity_wording import capacity
from cosim.display.text.dispatch_wording import numeral
from cosim.display.text.limit_wording import moment, violation
from cosim.limits.lookup import OPTIONAL
from scenarios.devices import KINDS, kind_named

KIND_LABELS = {kind.kind: kind.label for kind in KINDS}
REGULATOR_MODES = {
    "setpoint": "at their set points",
    "auto": "with their real taps",
    "locked": "locked",
    "neutral": "at neutral",
}
_PARTIES = {
    "load": "other loads",
    "existing": "the circuit's own producers",
    "wholesale": "the wholesale market",
    "operator": "the operator's surplus",
}


def title(summary: Summary) -> str:
    feeder = summary["feeder"]["name"]
    if summary["command"] == "hca":
        return f"Hosting capacity for {KIND_LABELS[summary['der']]} on {feeder}"
    if summary["command"] == "map":
        return f"Capacity of each bus of {feeder}"
    if summary["command"] in ("plan", "sweep"):
        study = "Siting and sizing" if summary["command"] == "plan" else "The feasible space"
        return f"{study} for {KIND_LABELS[summary['der']]} on {feeder}"
    return f"{'Base case of' if summary['command'] == 'check' else 'Time series on'} {feeder}"


def is_month_hour(summary: Summary) -> bool:
    return "month-hour" in (summary["period"].get("kind"), summary.get("map", {}).get("period"))


def period(summary: Summary) -> str:
    if is_month_hour(summary):
        return "576 hours: each month at low and at high load"
    return "{hours:g} hours from {first} in steps of {step_minutes} minutes".format(
        **summary["period"], first=moment(summary["period"]["start"])
    )


def conditions(summary: Summary) -> str:
    mode = REGULATOR_MODES[summary["feeder"]["regulators"]]
    regulators = f"; regulators {mode}" if summary["feeder"]["start_taps"] else ""
    return f"{period(summary)}{regulators}.{_sample(summary)}"


def preamble(summary: Summary) -> list[str]:
    """What to know before the findings."""
    level = f"Capacity is in {basis(summary)}. " if "der" in summary else ""
    proof = "Every voltage, current and capacity comes from an OpenDSS power flow."
    return [conditions(summary), level + proof]


def shown(summary: Summary) -> str:
    """Which run of each case the tables hold, as the end of a caption."""
    if "plan" in summary:
        return ", each case with its own plan in the scenario nearest a limit"
    if "scenarios" in summary:
        return ", each case at its capacity in its worst scenario"
    return ", each case at its own capacity" if "der" in summary else ""


def _sample(summary: Summary) -> str:
    if "plan" in summary:
        return f" {sizing_wording.conditions(summary['plan'])}"
    if "scenarios" not in summary:
        return ""
    sample = summary["scenarios"]
    finished = "" if not sample["failed"] else f"the {sample['finished']:,} that finished of "
    return (
        f" Each capacity is the worst of {finished}{sample['asked']:,} scenarios "
        f"({sample['generator']})."
    )


def headline(summary: Summary) -> list[str]:
    """The answer, in a few lines."""
    return [title(summary), conditions(summary), *findings(summary)]


def findings(summary: Summary) -> list[str]:
    if "map" in summary:
        return map_wording.findings(summary)
    if summary["command"] == "hca":
        return capacity_wording.findings(summary, KIND_LABELS[summary["der"]])
    lines = []
    if "source_kw" in (feeder := summary["feeder"]):
        lines.append(
            f"{feeder['buses']:,} buses and {feeder['loads']:,} loads. In one snapshot at the "
            f"circuit's own loads it draws {numeral(feeder['source_kw'], ',.1f')} kW, loses "
            f"{numeral(feeder['losses_kw'], ',.1f')} kW and has {_verdict(feeder)}."
        )
    for name, case in summary["cases"].items():
        if "capacity_percent" not in case:
            lines.append(f"{case_label(name)}, over the period: {_verdict(case)}.")
        else:
            lines.append(
                f"{case_label(name)}: {sizing_wording.finding(summary, case, capacity(case))}"
            )
    if "plan" in summary:
        lines += [*capacity_wording.gains(summary), *capacity_wording.real_taps(summary)]
    if ratio := summary.get("sweep", {}).get("volume_ratio"):
        lines.append(
            f"The coordinated case's feasible volume is {ratio:.2f} times the static case's."
        )
    return lines


def basis(summary: Summary) -> str:
    """What a level of the searched DER is a share of."""
    feeder = summary["feeder"]
    if kind_named(summary["der"]).counted_in_homes:
        return f"% of {feeder['homes']:,} homes"
    return f"% of {feeder['nameplate_kw']:,.0f} kW nameplate load"


def headings(summary: Summary) -> tuple[str, ...]:
    return "", *(case_label(case) for case in summary["cases"])


def rows(summary: Summary) -> list[tuple[str, ...]]:
    """Rows of a table with a column for each case."""
    sample = summary.get("scenarios", {})
    cost = "dispatch_cost" if "plan" in summary else "objective"
    known: list[tuple[str, str, Callable[[Any], str]]] = [
        ("Capacity", "capacity_percent", capacity),
        ("Limited by", "limit", lambda c: violation(c["limit"])),
        *capacity_wording.rows(),
        *sizing_wording.rows(summary),
        ("Nearest limit", "nearest_limit", lambda c: _nearest(c["nearest_limit"])),
        (
            "Scenario shown" if "plan" in summary else "Worst scenario",
            "scenario",
            lambda c: str(c["scenario"] or "the inputs as given"),
        ),
        ("All scenarios", "distribution", lambda c: _spread(c["distribution"])),
        (
            f"At {sample.get('risk_percent', 0):g} % risk",
            "at_risk",
            lambda c: _at_risk(c["at_risk"], sample),
        ),
        ("Gain by source", "gain_by_source", lambda c: _sources(c["gain_by_source"])),
        *map_wording.rows(),
        ("Gain, in points", "gain", lambda c: _spread(c["gain"])),
        (
            "Most often limited by",
            "limits",
            lambda c: f"{limit_name(c['limits'][0])} ({c['limits'][0]['share']:.0%})",
        ),
        ("What stops dispatch", "obstacles", lambda c: dispatch_wording.obstacles(c["obstacles"])),
        (
            "Voltage",
            "v_min_pu",
            lambda c: f"{numeral(c['v_min_pu'])} to {numeral(c['v_max_pu'])} pu",
        ),
        ("Highest loading", "v_min_pu", lambda c: f"{c['loading_max_percent']:.1f} %"),
        *(
            (f"Highest {kind.quantity}", name, partial(_highest, name))
            for name, kind in OPTIONAL.items()
        ),
        ("Losses", "losses_kwh", lambda c: f"{c['losses_kwh']:,.0f} kWh"),
        ("Curtailed", "curtailed_kwh", lambda c: f"{c['curtailed_kwh']:,.0f} kWh"),
        ("Violations", "violations", _verdict),
        ("Dispatch cost", cost, lambda c: f"{numeral(c[cost], ',.2f')} $"),
        ("Solver", "solver", lambda c: c["solver"]),
        ("Branch and bound", "exact", lambda c: dispatch_wording.exact(c["exact"])),
        ("Agents", "distributed", lambda c: dispatch_wording.distributed(c["distributed"])),
        (
            "Branch-flow model",
            "branch_flow",
            lambda c: dispatch_wording.branch_flow(c["branch_flow"]),
        ),
        ("Forecast error", "forecast", lambda c: dispatch_wording.forecast(c["forecast"])),
    ]
    cases = [case | _row_keys(case) for case in summary["cases"].values()]
    return [
        (label, *(words(case) if key in case else "" for case in cases))
        for label, key, words in known
        if any(key in case for case in cases)
    ]


def _row_keys(case: Summary) -> dict[str, Any]:
    """Parts of a case that get a row of their own, if it has them."""
    limit, taps = case.get("limit", {}), case.get("real_taps", {})
    obstacles = {"obstacles": limit["obstacles"]} if "obstacles" in limit else {}
    return (
        obstacles
        | case.get("highest", {})
        | ({"checked_taps": taps} if "allowance_pu" in taps else {})
    )


def settlement(summary: Summary) -> list[tuple[str, ...]]:
    """Rows of dollars earned, with a column for each case."""
    cases = [case.get("settlement", {}) for case in summary["cases"].values()]
    parties = {**KIND_LABELS, **_PARTIES}
    return [
        (label[0].upper() + label[1:], *(f"{c[key] + 0.0:,.2f}" if key in c else "" for c in cases))
        for key, label in parties.items()
        if any(key in case for case in cases)
    ]


def limit_name(found: Mapping[Any, Any]) -> str:
    return f"{found['kind'].replace('_', ' ')} {found['element']}".strip()


def _highest(name: str, case: Summary) -> str:
    return f"{numeral(case['highest'][name], ',.2f')} {OPTIONAL[name].unit}"


def _sources(gains: Summary) -> str:
    words = (f"{KIND_LABELS.get(key, 'reactive power')} {gain:+g}" for key, gain in gains.items())
    return f"{', then '.join(words)} points"


def _nearest(found: Summary) -> str:
    value = f"{found['value']:,.{4 if found['unit'] == 'pu' else 1}f} {found['unit']}"
    return f"{limit_name(found)}, {value}, on {moment(found['time'])}"


def _spread(found: Summary) -> str:
    return (
        f"mean {found['mean']:.1f}, SD {numeral(found['sd'], '.1f')}, median {found['median']:g}, "
        f"from {found['min']:g} to {found['max']:g}"
    )


def _at_risk(found: Summary, sample: Summary) -> str:
    low, high = found["low_percent"], found["high_percent"]
    words = f"{found['capacity_percent']:g} %"
    if low is None:
        return f"{words}; an interval needs {found['scenarios_needed']:,} scenarios"
    span = f"at least {low:g}" if high is None else f"{low:g} to {high:g}"
    return f"{words} ({span}, with {sample['confidence_percent']:g} % confidence)"


def _verdict(figures: Summary) -> str:
    count = figures["violations"]
    if not count:
        return "no violation"
    worst = violation(figures["worst_violation"])
    return f"1 violation: {worst}" if count == 1 else f"{count:,} violations; the worst is {worst}"
