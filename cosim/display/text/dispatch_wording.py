"""How a case's plans were found, in plain words."""

from cosim.display.stored_types import Summary

_RULES = {
    "fixed_power": "may not be curtailed",
    "firm_load": "cannot wait",
    "power_factor_absorbing": "can absorb no more reactive power",
    "power_factor_injecting": "can inject no more reactive power",
    "rating": "can run no harder",
    "inverter_kva": "cannot exceed the inverter's kVA",
    "highest_energy_kwh": "can store no more",
    "lowest_energy_kwh": "can spare no more charge",
    "highest_indoor_c": "may let the home get no warmer",
    "lowest_indoor_c": "may let the home get no colder",
    "highest_tank_c": "may let the tank get no hotter",
    "lowest_tank_c": "may let the tank get no colder",
    "highest_backlog_kwh": "can put off no more work",
    "lowest_backlog_kwh": "can bring no more work forward",
    "ramp_up": "can ramp no faster",
    "ramp_down": "can ramp no faster",
}


def obstacles(found: list[Summary]) -> str:
    def said(each: Summary) -> str:
        others = f" and {each['count'] - 1:,} more" * (each["count"] > 1)
        rule = _RULES.get(each["rule"], f"cannot pass the {each['rule'].replace('_', ' ')}")
        return f"{each['first']}{others} {rule}"

    return "; ".join(map(said, found))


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
