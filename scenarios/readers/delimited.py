"""Work out how the lines of a text file are divided into cells, and split them."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import TypeAlias

from scenarios.errors import ScenarioError

NumberedRow: TypeAlias = tuple[int, Sequence[str]]

SPACES = " "  # the delimiter of a table whose cells are divided by runs of spaces
# The delimiters in order of preference. The comma is last, because it may be a decimal mark.
_DELIMITERS = "\t;|,"
# The layout is judged from the first lines of a file, and the last of those are taken for data.
_HEAD_LINES, _DATA_LINES, _HEAD_CHARACTERS = 300, 60, 2_000_000
_QUOTED_CELL = re.compile(r'(?<![^\s;|,])"[^"]*(?:""[^"]*)*"(?![^\s;|,])')
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_CLOCK = r"(?<![\d:])\d\d?:\d\d\S*(?: [AaPp][Mm]\b)?"
_MONTH = r"(?i)\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b"
# The forms that a cell between spaces may take. Each may also be in quotes.
_PHRASE = re.compile(r'"[^"]*"|\S+(?: \S+)*')  # words that are one space apart
_WORD = re.compile(r'"[^"]*"|\S+')
_WORD_OR_TIMESTAMP = re.compile(rf'"[^"]*"|\d+[-/.]\w+[-/.]\d+ +{_CLOCK}|{_CLOCK}|\S+')


def delimiter_of(text: str) -> str:
    """Return the delimiter that splits the most lines into the same number of cells.

    What lies inside quotes does not count. If no delimiter fits, runs of spaces are tried.
    """
    head = [re.sub(r"([,;])\t+", r"\1", line) for line in _head(text)]
    sample = _data_sample(head)
    fitting: dict[str, set[int]] = {}  # the lines that each delimiter splits as it splits the data
    fitting_data = dict.fromkeys(_DELIMITERS, 0)
    for delimiter in _DELIMITERS:
        counts = Counter(filter(None, (line.count(delimiter) for line in sample)))
        for usual, fitting_data[delimiter] in counts.most_common(1):
            fitting[delimiter] = {i for i, row in enumerate(head) if row.count(delimiter) == usual}
    with_commas = [line for line in sample if "," in line]
    only_decimal_commas = all(re.fullmatch(r"-?\d+,\d+", line) for line in with_commas)
    if set(fitting) == {","} and only_decimal_commas and "," not in head[0]:
        return ";"  # the file is one column of numbers with decimal commas, which must not be split
    best = max(fitting_data.values())
    if 2 * best < len(sample) and _is_split_by_spaces(sample):
        return SPACES
    candidates = [d for d in fitting if fitting_data[d] > 0.6 * best]
    if len(candidates) > 1 and not re.search(r"(?<!\d),|,(?!\d)", sample[len(sample) // 2]):
        candidates = [d for d in candidates if d != ","]  # every comma may be a decimal mark
    # A character that is part of a name in every row, as in BZN|FR, does not split the header too.
    return next(
        (d for d in candidates if not any(fitting[d] < fitting[e] for e in candidates)), ","
    )


def split_rows(path: Path, text: str, delimiter: str, most_columns: int) -> Iterator[NumberedRow]:
    """Yield each row's cells with the number of the line on which the row starts."""

    def lines() -> Iterator[tuple[int, str]]:
        for number, line in _filled_lines(text, delimiter):
            if len(line) > most_columns:
                cells = line.split(None if delimiter == SPACES else delimiter, most_columns)
                if len(cells) > most_columns:
                    raise ScenarioError(
                        f"{path.name}, line {number} is past the limit of {most_columns:,} "
                        "columns, empty ones included. Keep only the columns that the study needs."
                    )
            yield number, line

    if delimiter == SPACES:
        return _rows_between_spaces(path, lines(), _head(text))
    return _rows_between_delimiters(path, lines(), delimiter)


def _filled_lines(text: str, delimiter: str) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines that hold more than white space and delimiters.

    A run of other lines is passed over in one match, so millions of them take a moment.
    """
    number = 0
    for match in re.finditer(rf"(?:[ \t\n{re.escape(delimiter)}]*\n)?([^\n]*\n?)", text):
        number += 1 + text.count("\n", match.start(), match.start(1))
        if line := match[1]:
            yield number, line


def _head(text: str) -> list[str]:
    """Return the first lines that are not empty, with a letter in place of each quoted cell."""
    head, size = [], 0
    for _, line in islice(_filled_lines(text, ","), _HEAD_LINES):
        head.append(line[:_HEAD_CHARACTERS])
        if (size := size + len(line)) > _HEAD_CHARACTERS:
            break
    lines = _QUOTED_CELL.sub("q", "".join(head)).split("\n")
    return [line.strip(" ") for line in lines if line.strip()]


def _data_sample(head: list[str]) -> list[str]:
    return [line for line in head if not line.startswith("#")][-_DATA_LINES:]


def _rows_between_delimiters(
    path: Path, lines: Iterator[tuple[int, str]], delimiter: str
) -> Iterator[NumberedRow]:
    numbers: list[int] = []  # of the lines that make up the row being read

    def counted() -> Iterator[str]:
        for number, line in lines:
            numbers.append(number)
            yield line

    try:
        for row in csv.reader(counted(), delimiter=delimiter, skipinitialspace=True):
            # An unclosed quote makes the following rows part of one cell, and they would be lost
            # silently.
            if len(numbers) > 1 and any(
                "\n" in cell and cell.count(delimiter) >= max(len(row) - 1, 1) for cell in row
            ):
                raise ScenarioError(
                    f"{path.name}, line {numbers[0]}: a quote is not closed. Remove it."
                )
            yield numbers[0], row
            numbers.clear()
    except csv.Error as error:
        raise ScenarioError(
            f"{path.name}, line {numbers[0]} cannot be split into cells ({error}). Look for a "
            "quote that is not closed."
        ) from None


def _is_split_by_spaces(sample: list[str]) -> bool:
    """Return whether most lines are several values with spaces between them."""
    return 2 * sum(map(_holds_several_values, sample)) >= len(sample)


def _holds_several_values(line: str) -> bool:
    """Return whether a line has a number beside another value.

    One timestamp, such as 15 May 2021 14:30 +0200, or one number, such as 1 234.5 kW, has not.
    """
    if re.fullmatch(r"[-+$€£ ]*(\d{1,3}( \d{3})+|\d+)(\.\d+)?( ?[^\d\s]+)?", line):
        return False
    words = re.sub(rf"{_CLOCK} [-+]\d{{4}}\b", "time", line).split()
    in_the_date = 2 if re.search(_MONTH, line) else 0
    return len(words) > 1 and sum(bool(_NUMBER.fullmatch(word)) for word in words) > in_the_date


def _rows_between_spaces(
    path: Path, lines: Iterator[tuple[int, str]], head: list[str]
) -> Iterator[NumberedRow]:
    """Split lines at spaces, in the first way that gives the header as many cells as the data."""
    data = [line for line in _data_sample(head) if _holds_several_values(line)]
    forms = [_WORD, _WORD_OR_TIMESTAMP]
    if not any(_holds_several_values(text) for line in data for text in _PHRASE.findall(line)):
        forms.insert(0, _PHRASE)
    widths = {
        cell: Counter(len(cell.findall(line)) for line in data).most_common(1)[0][0]
        for cell in forms
    }
    headers = [line for line in head if not any(map(_NUMBER.fullmatch, line.split()))]
    fits_header = (
        cell
        for header in reversed(headers[: head.index(data[0])])
        for cell, width in widths.items()
        if len(cell.findall(header)) == width > 1
    )
    cell, in_data = next(fits_header, _WORD), False
    for number, line in lines:
        row = [text.strip('"') for text in cell.findall(line)]
        if line.lstrip()[:1].isdigit() == data[0][0].isdigit() and not line.startswith("#"):
            # Nothing marks an empty cell, so the cells after it would move to the wrong columns.
            if in_data and 1 < len(row) < widths[cell] and any(map(_NUMBER.fullmatch, row)):
                raise ScenarioError(
                    f"{path.name}, line {number} has {len(row)} cells between spaces, and other "
                    f"lines have {widths[cell]}. Write NA in each empty cell."
                )
            in_data |= len(row) == widths[cell] and any(map(_NUMBER.fullmatch, row))
        yield number, row
