"""Read a number for each of several names, from the study file or a table of two columns."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from scenarios.readers.tabular import read_table


def named_numbers(
    given: Mapping[str, float] | str, names: Sequence[str], numbers: Sequence[str], whole: bool
) -> dict[str, float]:
    """Return the numbers by name. `given` is either the mapping itself or a table's path.

    `names` and `numbers` list the headings that the table's two columns may have. A table's names
    are put in lower case. Its numbers must not be negative, and must be integers if `whole` is
    true.
    """
    if not isinstance(given, str):
        return dict(given)
    table = read_table(Path(given), needs=[names, numbers])
    key, column = table.need(*names), table.need(*numbers)
    labels, values = table.text(key).str.lower(), table.numbers(column, blanks=False)
    table.refuse((labels == "").to_numpy(bool), key, "is empty. Fill it in, or delete the row.")
    table.refuse(labels.duplicated().to_numpy(bool), key, "is listed twice. Keep one row.")
    table.refuse(values < 0, column, "is negative. Give 0 or more.")
    if whole:
        table.refuse(values % 1 > 0, column, "is not a whole number. Round it.")
    return dict(zip(labels, values.tolist(), strict=True))
