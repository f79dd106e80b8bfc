"""The closing table."""

from collections.abc import Sequence
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Column, Table

from cosim.display.stored_types import Summary
from cosim.display.text import comparison_wording, map_wording, wording
from cosim.display.text.assumptions import described_inputs

_OFFENDERS = 5


def print_summary(summary: Summary, folder: Path | None) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    if summary["command"] == "compare":
        _print_comparison(console, summary)
    else:
        _print_study(console, summary)
    if summary["command"] in ("check", "compare"):
        for sentence in summary.get("assumptions", []):
            console.print(f"Assumed: {sentence}")
    for warning in summary["warnings"]:
        console.print(f"Warning: {warning}", style="yellow")
    if folder is not None:
        console.print(f"Report: {folder / 'report.html'}", soft_wrap=True)


def _print_study(console: Console, summary: Summary) -> None:
    console.print(f"\n{wording.title(summary)}", style="bold")
    console.print(wording.conditions(summary))
    if "der" in summary:
        console.print(f"Capacity is in {wording.basis(summary)}.")
    if summary["command"] == "check":
        console.print(wording.findings(summary)[0])
    elif "der" in summary:
        console.print("", *wording.findings(summary), sep="\n")
    table = Table(*wording.headings(summary), box=box.SIMPLE_HEAD)
    for label, *cells in wording.rows(summary):
        table.add_row(label, *cells, style="bold" if label == "Capacity" else None)
    console.print(table)
    if "map" in summary:
        console.print("\n".join(map_wording.notes(summary)))
    if summary["command"] == "check":
        for label, description in described_inputs(summary):
            console.print(f"{label}: {description}")


def _print_comparison(console: Console, summary: Summary) -> None:
    title, *lines = comparison_wording.headline(summary)
    console.print(f"\n{title}", style="bold green" if summary["passed"] else "bold red")
    console.print("\n".join(lines))
    console.print(_table(comparison_wording.headings(summary), comparison_wording.rows(summary)))
    for quantity, unit in comparison_wording.UNITS.items():
        if rows := comparison_wording.offenders(summary, quantity, beyond_only=True):
            headings = (f"Worst {quantity}s ({unit})", *comparison_wording.OFFENDER_HEADINGS[1:])
            console.print(_table(headings, rows[:_OFFENDERS]))
    for label, words in comparison_wording.unmatched(summary):
        console.print(f"{label}: {words}")


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    table = Table(*(Column(heading, overflow="fold") for heading in headings), box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*row)
    return table
