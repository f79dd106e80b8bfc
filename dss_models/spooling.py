"""Keep the large arrays of a long run in temporary files, and read them a piece at a time."""

import math
import mmap
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

# An array up to this size stays in memory, so that short runs do not touch the disk.
_MOST_BYTES = 4_000_000
# The number of values in one piece, which is 1.6 MB of floats. Larger pieces need more memory, and
# smaller ones spend more time in Python's loops.
_VALUES_A_PIECE = 200_000


def allocate(shape: tuple[int, ...], dtype: Any) -> Any:
    """Return an uninitialised array. A large one is backed by a file that is deleted with it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= _MOST_BYTES:
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile(prefix="cosim-") as file:
        # Write the whole file now, so that a full disk raises an OSError. If the disk filled up
        # during a write through the memory map, the operating system would end the process.
        for _ in range(math.ceil(size / _MOST_BYTES)):
            file.write(bytes(_MOST_BYTES))
        file.flush()
        return np.ndarray(shape, dtype, mmap.mmap(file.fileno(), size))


def release(*arrays: Any) -> None:
    """Free the memory of any file-backed arrays. Their data is read again when it is next used."""
    for array in arrays:
        if isinstance(array.base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            array.base.madvise(mmap.MADV_DONTNEED)


def pieces(array: Any, *others: Any) -> Iterator[slice]:
    """Yield consecutive slices that cover the rows of `array`.

    After each slice, the memory of `array` and of the arrays in `others` is released.
    """
    rows = max(_VALUES_A_PIECE // max(math.prod(array.shape[1:]), 1), 1)
    for first in range(0, len(array), rows):
        yield slice(first, min(first + rows, len(array)))
        release(array, *others)
