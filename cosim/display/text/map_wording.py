"""Describe the results of `cosim map` in words."""

from cosim.config.cases import case_label
from cosim.display.text.capacity_wording import describe_allowance, describe_tap_check
from cosim.display.text.formatting import Column, capitalised, format_number
from cosim.summary.bus_map import BusCapacities, MapCase, MapSummary, ProjectOffer
from cosim.summary.real_taps import MapTapCheck

USE_LABELS = {"generation": "constant generation", "pv": "PV", "load": "constant load"}


def findings(summary: MapSummary) -> list[str]:
    """Return the sentences that answer the study: each case's median bus, and then the notes."""
    sentences = []
    for name, case in summary.cases.items():
        medians = ", or ".join(
            f"{format_number(capacities.median_kw, ',.0f')} kW of {USE_LABELS[use]}"
            for use, capacities in case.by_use.items()
        )
        sentences.append(f"{case_label(name)}: the median of {case.buses:,} buses takes {medians}.")
    return [*sentences, *notes(summary)]


def notes(summary: MapSummary) -> list[str]:
    """Return sentences on the check with the real taps, on each project, and on reading the map."""
    sentences = [
        _tap_check(name, case.real_taps) for name, case in summary.cases.items() if case.real_taps
    ]
    if summary.map.projects and summary.map.project_use:
        use_label = USE_LABELS[summary.map.project_use]
        sentences += [_offer(project, use_label) for project in summary.map.projects]
    return [
        *sentences,
        "Each bus's figure is for one project alone, so they do not add up. Protection is not "
        "assessed.",
    ]


def column(case: MapCase) -> Column:
    """Return one case's entries on the capacities of its buses."""
    entries = {"With the real taps": describe_tap_check(case.real_taps)}
    for use, capacities in case.by_use.items():
        entries[f"{capitalised(USE_LABELS[use])} at a bus"] = _range_and_limits(capacities)
    return entries


def _range_and_limits(capacities: BusCapacities) -> str:
    low, median, high = (
        format_number(kw, ",.0f")
        for kw in (capacities.min_kw, capacities.median_kw, capacities.max_kw)
    )
    limits = ", ".join(
        f"{kind.replace('_', ' ')} at {buses:,}" for kind, buses in capacities.limits.items()
    )
    return f"{low} to {high} kW, median {median}; {limits}"


def _tap_check(name: str, check: MapTapCheck) -> str:
    if check.values_tried == check.values:
        which, others = f"All {check.values:,}", ""
    else:
        which = f"A sample of {check.values_tried:,} of the {check.values:,}"
        others = " A like share of the others may be too high."
    text = f"{which} {name} values above zero were run again with the real taps."
    failed = f"passed a limit by more than {describe_allowance(check)}"
    if not check.values_lowered:
        return f"{text} None {failed}."
    return (
        f"{text} Of these, {check.values_lowered:,} {failed}, and the map gives a lower size."
        f"{others}"
    )


def _offer(project: ProjectOffer, use_label: str) -> str:
    if not project.curtailed_percent:
        return f"Bus {project.bus}: all {project.kw:,g} kW of {use_label} can be firm."
    return (
        f"Bus {project.bus}: {project.firm_kw:,.0f} kW of {use_label} firm, or "
        f"{project.kw:,g} kW within its envelope, which curtails "
        f"{project.curtailed_percent:.1f} % of the energy."
    )
