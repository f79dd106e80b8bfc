"""The text that opens a report and represents results in a notebook, for any command."""

from dataclasses import dataclass

from cosim.display.text import comparison_wording, study_wording
from cosim.display.text.formatting import Row
from cosim.summary.comparison import ComparisonSummary
from cosim.summary.parsing import AnySummary


@dataclass(frozen=True)
class Overview:
    """The answer of a study or a comparison, in sentences and as a table."""

    title: str
    preamble: list[str]  # what a reader needs to know before the findings
    findings: list[str]
    failed: bool  # true for a comparison that is out of tolerance
    headings: Row
    rows: list[Row]
    caption_ending: str  # says which run or step a map shows


def overview_of(summary: AnySummary) -> Overview:
    if isinstance(summary, ComparisonSummary):
        return Overview(
            title=comparison_wording.title(summary),
            preamble=comparison_wording.preamble(summary),
            findings=comparison_wording.findings(summary),
            failed=not summary.passed,
            headings=comparison_wording.HEADINGS,
            rows=comparison_wording.rows(summary),
            caption_ending=comparison_wording.caption_ending(summary),
        )
    return Overview(
        title=study_wording.title(summary),
        preamble=study_wording.preamble(summary),
        findings=study_wording.findings(summary),
        failed=False,
        headings=study_wording.headings(summary),
        rows=study_wording.rows(summary),
        caption_ending=study_wording.caption_ending(summary),
    )


def headline(summary: AnySummary) -> list[str]:
    """Return the answer in a few lines of plain text, of which the first is the title."""
    overview = overview_of(summary)
    if isinstance(summary, ComparisonSummary):
        return [overview.title, *overview.preamble, *overview.findings]
    return [overview.title, study_wording.conditions(summary), *overview.findings]
