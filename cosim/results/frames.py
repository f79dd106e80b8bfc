"""Arrays as long tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd


def series(
    times: pd.DatetimeIndex, labels: Mapping[str, Sequence[str]], **values: Any
) -> pd.DataFrame:
    """Arrays of [step, thing] as one row a step and thing."""
    width = len(next(iter(labels.values())))
    thing = np.tile(np.arange(width), len(times))
    return pd.DataFrame(
        {
            "time": times.repeat(width),
            **{name: _labels(names, thing) for name, names in labels.items()},
            **{name: array.ravel() for name, array in values.items()},
        },
        copy=False,
    )


def with_case(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    filled = [table for table in tables.values() if len(table)] or list(tables.values())[:1]
    joined = pd.concat(filled, ignore_index=True) if len(filled) > 1 else filled[0].copy(deep=False)
    joined.index = pd.RangeIndex(len(joined))
    lengths = [len(table) for table in tables.values()]
    joined.insert(0, "case", _labels(list(tables), np.repeat(np.arange(len(tables)), lengths)))
    return joined


def _labels(names: Sequence[str], index: np.ndarray) -> Any:
    return pd.array(list(names), dtype="string[pyarrow]").take(index)
