"""How a case's plans were found, in plain words."""

from cosim.display.aliases import Summary

_RULES = {
    "fixed_power": "power that may not be curtailed",
    "firm_load": "load that cannot wait",
    "power_factor_absorbing": "the power factor",
    "power_factor_injecting": "the power factor",
    "rating": "running at its rating",
    "inverter_kva": "the inverter's kVA",
    "highest_energy_kwh": "full storage",
    "lowest_energy_kwh": "the charge that must be kept",
    "highest_indoor_c": "the warmest that a home may be",
    "lowest_indoor_c": "the coolest that a home may be",
    "highest_tank_c": "the hottest that a tank may be",
    "lowest_tank_c": "the coolest that a tank may be",
    "highest_backlog_kwh": "the deadline for work",
    "lowest_backlog_kwh": "no work left to do",
    "ramp_up": "the ramp limit",
    "ramp_down": "the ramp limit",
}


def obstacles(found: list[Summary]) -> str:
    return "; ".join(
        f"{_RULES.get(each['rule'], each['rule'].replace('_', ' '))} ({each['first']}"
        + (f" and {each['count'] - 1:,} more)" if each["count"] > 1 else ")")
        for each in found
    )


def exact(found: Summary) -> str:
    gap = numeral(found["gap_percent"], ".3f")
    return f"within {gap} % of the optimum; saved {found['saved']:,.2f} $"


def distributed(found: Summary) -> str:
    verdict = "converged" if found["converged"] else "did not converge"
    count = found["iterations"]
    return f"{verdict}; {count:,} iterations in all; mismatch {found['mismatch_kw']:.2g} kW"


def branch_flow(found: Summary) -> str:
    return (
        f"relaxation {'exact' if found['exact'] else 'not exact'}, gap "
        f"{found['cone_gap_kva']:,.2f} kVA; off OpenDSS by up to "
        f"{numeral(found['voltage_error_pu'], '.5f')} pu, and by "
        f"{numeral(found['losses_error_percent'], '+.2f')} % in losses"
    )


def forecast(found: Summary) -> str:
    def said(figures: Summary) -> str:
        if "capacity_percent" in figures:
            return f"{figures['capacity_percent']:g} %"
        return f"{numeral(figures['objective'], ',.2f')} $, violations: {figures['violations']:,}"

    labels = {"perfect": "without it", "planned_once": "planned once", "replanned": "re-planned"}
    words = "; ".join(
        f"{label} {said(found[key])}" for key, label in labels.items() if key in found
    )
    if "replanned" not in found:
        return f"{words}. To re-plan, put dispatch.replan_hours below the horizon and period"
    names = {
        "capacity_percent": "the capacity",
        "objective": "the cost",
        "violations": "the violations",
    }
    shares = [
        f"{share:.0f} % of the error's effect on {names[key]}"
        for key, share in found["recovered_percent"].items()
        if share is not None
    ]
    return words + (f". Re-planning recovers {' and '.join(shares)}" if shares else "")


def numeral(value: float | None, spec: str = ".4f") -> str:
    return "unknown" if value is None else format(value, spec)
