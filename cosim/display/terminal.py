"""The closing table."""

from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from cosim.display import wording


def print_summary(summary: wording.Summary, folder: Path | None) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    console.print(f"\n{wording.title(summary)}", style="bold")
    console.print(wording.conditions(summary))
    if summary["command"] == "hca":
        console.print(f"Capacity is in {wording.basis(summary)}.")
    if summary["command"] == "check":
        console.print(wording.findings(summary)[0])
    table = Table(
        "", *(wording.CASE_LABELS[case] for case in summary["cases"]), box=box.SIMPLE_HEAD
    )
    for label, cells in wording.comparison(summary):
        table.add_row(label, *cells, style="bold" if label == "Capacity" else None)
    console.print(table)
    for warning in summary["warnings"]:
        console.print(f"Warning: {warning}", style="yellow")
    if folder is not None:
        console.print(f"Report: {folder / 'report.html'}", soft_wrap=True)
