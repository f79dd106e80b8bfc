"""Describe the results of `cosim compare` in words, for the terminal, the report and notebooks."""

import math
from typing import NamedTuple

from cosim.display.text.formatting import Row, format_time
from cosim.summary.comparison import Agreement, ComparisonSummary, Difference

HEADINGS = ("", "Voltage", "Current")
DIFFERENCE_HEADINGS = ("Where", "When", "A", "B", "B − A")


class Quantity(NamedTuple):
    """Voltage or current, so that one piece of code can show either."""

    name: str
    unit: str
    reading_format: str
    agreement: Agreement
    largest: float  # the largest difference, in `unit`
    rms: float  # the root mean square of the differences, in `unit`


def quantities(summary: ComparisonSummary) -> tuple[Quantity, Quantity]:
    voltage, current = summary.voltage, summary.current
    return (
        Quantity("voltage", "pu", ".5f", voltage, voltage.largest_pu, voltage.rms_pu),
        Quantity("current", "A", ",.3f", current, current.largest_a, current.rms_a),
    )


def title(summary: ComparisonSummary) -> str:
    return f"Comparison: {'within' if summary.passed else 'out of'} tolerance"


def preamble(summary: ComparisonSummary) -> list[str]:
    """Return a line on each of the two sides."""
    return [f"A: {summary.sides.a.description}.", f"B: {summary.sides.b.description}."]


def findings(summary: ComparisonSummary) -> list[str]:
    """Return the sentences that say how well the two sides agree."""
    sentences = [_quantity_finding(summary, quantity) for quantity in quantities(summary)]
    if count := summary.steps_converged_on_one_side:
        sentences.append(f"Only one side converges at {count:,} of the steps.")
    if unmatched_rows(summary):
        effect = "is not judged unless --match-all is given"
        if summary.tolerances.match_all:
            effect = "fails the comparison"
        sentences.append(f"Some readings or steps are on one side only, which {effect}.")
    return sentences


def caption_ending(summary: ComparisonSummary) -> str:
    """Return the end of the map's caption, which says which step it shows."""
    return ", each reading at its worst step" if summary.steps > 1 else ""


def rows(summary: ComparisonSummary) -> list[Row]:
    """Return the rows under `HEADINGS`."""
    voltage, current, tolerances = summary.voltage, summary.current, summary.tolerances
    both = quantities(summary)
    return [
        ("Matched", f"{voltage.matched:,} nodes", f"{current.matched:,} conductors"),
        ("Steps", f"{summary.steps:,}", f"{summary.steps:,}"),
        ("Largest difference", *(_amount(each.largest, each.unit) for each in both)),
        ("RMS difference", *(_amount(each.rms, each.unit) for each in both)),
        (
            "Tolerance",
            f"{tolerances.voltage_pu:g} pu",
            f"{tolerances.current_percent:g} %, or {tolerances.current_a:g} A",
        ),
        ("Beyond it", *(f"{each.beyond:,} of {each.compared:,}" for each in (voltage, current))),
    ]


def difference_rows(
    summary: ComparisonSummary, quantity: Quantity, beyond_only: bool = False
) -> list[Row]:
    """Return the worst differences as rows under `DIFFERENCE_HEADINGS`, in the quantity's unit.

    With `beyond_only`, those that are within the tolerance are left out.
    """
    return [
        (
            difference.name,
            _when(summary, difference),
            format(difference.a, quantity.reading_format),
            format(difference.b, quantity.reading_format),
            f"{difference.difference:+.3g}",
        )
        for difference in quantity.agreement.worst
        if difference.beyond or not beyond_only
    ]


def unmatched_rows(summary: ComparisonSummary) -> list[tuple[str, str]]:
    """Return a label and some examples for each kind of thing that only one side has."""
    found = []
    for letter, side in (("A", summary.unmatched.a), ("B", summary.unmatched.b)):
        kinds = {"Voltages": side.voltage, "Currents": side.current, "Steps": side.step}
        for label, names in kinds.items():
            if names.count:
                more = "; ..." if names.count > len(names.examples) else ""
                examples = "; ".join(names.examples) + more
                found.append((f"{label} only in {letter}", f"{names.count:,} ({examples})"))
    return found


def _quantity_finding(summary: ComparisonSummary, quantity: Quantity) -> str:
    name, unit, agreement = quantity.name, quantity.unit, quantity.agreement
    if not agreement.compared:
        return f"No {name}s are in common, so none were compared."
    if not agreement.beyond:
        return f"All {agreement.compared:,} {name}s agree, to {quantity.largest:.2g} {unit}."
    worst = agreement.worst[0]
    when = _when(summary, worst)
    where = f"{worst.name} ({when})" if when else worst.name
    return (
        f"{agreement.beyond:,} of {agreement.compared:,} {name}s differ by more than the "
        f"tolerance. The worst is {worst.difference:+.3g} {unit} at {where}."
    )


def _amount(value: float, unit: str) -> str:
    return "" if math.isnan(value) else f"{value:.3g} {unit}"


def _when(summary: ComparisonSummary, difference: Difference) -> str:
    """Name the case and the step of a difference, as far as there is more than one."""
    parts = [difference.case] if difference.case and len(summary.cases) > 1 else []
    if difference.time:
        parts.append(format_time(difference.time))
    elif difference.hour is not None:
        parts.append(f"hour {difference.hour:g}")
    elif max(summary.sides.a.steps, summary.sides.b.steps) > 1:
        parts.append(f"step {difference.step}")
    return ", ".join(parts)
