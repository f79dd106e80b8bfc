"""Pieces of messages."""

from collections.abc import Sequence

import numpy as np


def listed(names: Sequence[str] | np.ndarray, most: int = 8) -> str:
    """Names for a message, which stays short however many there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(name[:60] for name in names[:most]) + more
