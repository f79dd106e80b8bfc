"""Build long tables from arrays, and join the tables of several cases."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd


def series(
    times: pd.DatetimeIndex, labels: Mapping[str, Sequence[str]], **values: Any
) -> pd.DataFrame:
    """Return a table with a row for each step and item, such as a node or a device.

    Each of the `labels` is a column of text with an entry for each item. Each of the `values` is a
    column of numbers, given as an array of [step, item].
    """
    width = len(next(iter(labels.values())))
    item = np.tile(np.arange(width), len(times))
    return pd.DataFrame(
        {
            "time": times.repeat(width),
            **{name: _labels(names, item) for name, names in labels.items()},
            **{name: array.ravel() for name, array in values.items()},
        },
        copy=False,
    )


def with_case(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Join one table for each case into one, whose first column `case` names the case."""
    filled = [table for table in tables.values() if len(table)] or list(tables.values())[:1]
    joined = pd.concat(filled, ignore_index=True) if len(filled) > 1 else filled[0].copy(deep=False)
    joined.index = pd.RangeIndex(len(joined))
    lengths = [len(table) for table in tables.values()]
    joined.insert(0, "case", _labels(list(tables), np.repeat(np.arange(len(tables)), lengths)))
    return joined


def _labels(names: Sequence[str], index: np.ndarray) -> Any:
    return pd.array(list(names), dtype="string[pyarrow]").take(index)
