"""A comparison in plain words, shared by the terminal, the report and the notebook."""

from cosim.display.stored_types import Summary
from cosim.display.text.wording import moment

UNITS = {"voltage": "pu", "current": "A"}
OFFENDER_HEADINGS = ("Where", "When", "A", "B", "B − A")
_UNMATCHED = {"voltage": "Voltages", "current": "Currents", "step": "Steps"}


def title(summary: Summary) -> str:
    return f"Comparison: {'within' if summary['passed'] else 'out of'} tolerance"


def preamble(summary: Summary) -> list[str]:
    return [f"{key.upper()}: {side['description']}." for key, side in summary["sides"].items()]


def headline(summary: Summary) -> list[str]:
    return [title(summary), *preamble(summary), *findings(summary)]


def findings(summary: Summary) -> list[str]:
    lines = []
    for quantity, unit in UNITS.items():
        found = summary[quantity]
        if not found["compared"]:
            lines.append(f"No {quantity}s are in common, so none were compared.")
        elif found["beyond"]:
            worst = found["worst"][0]
            lines.append(
                f"{found['beyond']:,} of {found['compared']:,} {quantity}s differ by more than the "
                f"tolerance. The worst is {worst['difference']:+.3g} {unit} at {worst['name']}"
                f"{f' ({when})' if (when := _when(summary, worst)) else ''}."
            )
        else:
            largest = found[f"largest_{unit.lower()}"]
            lines.append(f"All {found['compared']:,} {quantity}s agree, to {largest:.2g} {unit}.")
    if count := summary["steps_converged_on_one_side"]:
        lines.append(f"Only one side converges at {count:,} of the steps.")
    if unmatched(summary):
        counts = summary["tolerances"]["match_all"]
        lines.append(
            "Some readings or steps are on one side only, which "
            + ("fails the comparison." if counts else "is not judged unless --match-all is given.")
        )
    return lines


def shown(summary: Summary) -> str:
    return ", each reading at its worst step" if summary["steps"] > 1 else ""


def headings(summary: Summary) -> tuple[str, ...]:
    return "", "Voltage", "Current"


def rows(summary: Summary) -> list[tuple[str, ...]]:
    """Rows of a table with a column for voltage and one for current."""
    voltage, current, allowed = summary["voltage"], summary["current"], summary["tolerances"]

    def amounts(label: str, key: str) -> tuple[str, str, str]:
        pu, amps = voltage[f"{key}_pu"], current[f"{key}_a"]
        return label, "" if pu is None else f"{pu:.3g} pu", "" if amps is None else f"{amps:.3g} A"

    return [
        ("Matched", f"{voltage['matched']:,} nodes", f"{current['matched']:,} conductors"),
        ("Steps", *(f"{summary['steps']:,}",) * 2),
        amounts("Largest difference", "largest"),
        amounts("RMS difference", "rms"),
        (
            "Tolerance",
            f"{allowed['voltage_pu']:g} pu",
            f"{allowed['current_percent']:g} %, or {allowed['current_a']:g} A",
        ),
        ("Beyond it", *(f"{q['beyond']:,} of {q['compared']:,}" for q in (voltage, current))),
    ]


def offenders(summary: Summary, quantity: str, beyond_only: bool = False) -> list[tuple[str, ...]]:
    """Rows under `OFFENDER_HEADINGS`, in the quantity's unit."""
    digits = ".5f" if quantity == "voltage" else ",.3f"
    return [
        (
            row["name"],
            _when(summary, row),
            format(row["a"], digits),
            format(row["b"], digits),
            f"{row['difference']:+.3g}",
        )
        for row in summary[quantity]["worst"]
        if row["beyond"] or not beyond_only
    ]


def unmatched(summary: Summary) -> list[tuple[str, str]]:
    return [
        (
            f"{_UNMATCHED[kind]} only in {side.upper()}",
            f"{found['count']:,} ({'; '.join(found['examples'])}"
            f"{'; ...' if found['count'] > len(found['examples']) else ''})",
        )
        for side, kinds in summary["unmatched"].items()
        for kind, found in kinds.items()
        if found["count"]
    ]


def _when(summary: Summary, row: Summary) -> str:
    words = [row["case"]] if len(summary["cases"]) > 1 else []
    if row["time"]:
        words.append(moment(row["time"]))
    elif row["hour"] is not None:
        words.append(f"hour {row['hour']:g}")
    elif max(side["steps"] for side in summary["sides"].values()) > 1:
        words.append(f"step {row['step']}")
    return ", ".join(words)
