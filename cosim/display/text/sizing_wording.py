"""A plan, or a sweep of plans, in plain words."""

from collections.abc import Callable
from typing import Any

from cosim.display.stored_types import Summary
from cosim.display.text.dispatch_wording import numeral
from scenarios.devices import kind_named


def conditions(plan: Summary) -> str:
    if plan["scenarios"] == 1:
        return "Devices are sited for one scenario."
    fewer = f", from {plan['reduced_to']} that stand for them" if "reduced_to" in plan else ""
    return f"Devices are sited for {plan['scenarios']:,} scenarios ({plan['method']}{fewer})."


def finding(summary: Summary, case: Summary, capacity: str) -> str:
    if not case["feasible"]:
        return "no plan was found that passes."
    others = {k: v for k, v in case["levels_percent"].items() if k != summary["der"]}
    words = capacity + (f", beside {_levels(others)}." if others else ".")
    if "sweep" in summary:
        cells = f"{case['feasible_cells']} of {summary['sweep']['cells']} cells"
        return f"{cells} are feasible. The best hosts {words}"
    passes = f"{_share(case['feasibility_rate'])} of its own scenarios"
    if case["fresh"]["scenarios"]:
        passes += f", and {_share(case['fresh']['feasibility_rate'])} of fresh ones"
    return f"{words} In OpenDSS it passes {passes}."


def rows(summary: Summary) -> list[tuple[str, str, Callable[[Any], str]]]:
    """As those of `wording.rows`."""
    return [
        ("Levels", "levels_percent", lambda c: _levels(c["levels_percent"])),
        ("Own scenarios passed", "feasibility_rate", lambda c: _share(c["feasibility_rate"])),
        ("Fresh scenarios passed", "fresh", lambda c: _fresh(c["fresh"], summary["plan"])),
        ("Value net of costs", "feasibility_rate", lambda c: f"{c['objective']:,.0f} $"),
        ("Bound on that", "bound", lambda c: f"{c['bound']:,.0f} $"),
        ("Feasible volume", "volume", lambda c: numeral(c["volume"], ".3f")),
        ("Largest feasible levels", "largest_percent", lambda c: _levels(c["largest_percent"])),
    ]


def _levels(percent: Summary) -> str:
    return ", ".join(f"{kind_named(k).label} {numeral(v, '.4g')} %" for k, v in percent.items())


def _share(rate: float) -> str:
    return f"{100 * rate:.4g} %"


def _fresh(fresh: Summary, plan: Summary) -> str:
    if not fresh["scenarios"]:
        return "none tried"
    span = f"{100 * fresh['low']:.1f} to {100 * fresh['high']:.1f}"
    return (
        f"{_share(fresh['feasibility_rate'])} of {fresh['scenarios']:,} "
        f"({span}, with {plan['confidence_percent']:g} % confidence)"
    )
