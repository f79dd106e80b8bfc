"""Arrays of many steps that live in temporary files, and are read a piece at a time."""

import math
import mmap
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

_MOST_BYTES = 4_000_000  # of an array that stays in memory: a week of IEEE 123 has a tenth of it
_VALUES_A_PIECE = 200_000


def room_for(shape: tuple[int, ...], dtype: Any) -> Any:
    """An array to be filled. A large one is written to a file that is deleted with it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= _MOST_BYTES:
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile(prefix="cosim-") as file:
        # Writing the file now makes a full disk an OSError. Later it would end the process.
        for _ in range(math.ceil(size / _MOST_BYTES)):
            file.write(bytes(_MOST_BYTES))
        file.flush()
        return np.ndarray(shape, dtype, mmap.mmap(file.fileno(), size))


def release(*arrays: Any) -> None:
    """Give back the memory of those that live in files. They are read again when they are used."""
    for array in arrays:
        if isinstance(array.base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            array.base.madvise(mmap.MADV_DONTNEED)


def pieces(array: Any, *others: Any) -> Iterator[slice]:
    """Runs of rows that cover an array. It and the others are released after each."""
    rows = max(_VALUES_A_PIECE // max(math.prod(array.shape[1:]), 1), 1)
    for first in range(0, len(array), rows):
        yield slice(first, min(first + rows, len(array)))
        release(array, *others)
