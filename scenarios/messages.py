"""Helpers for writing warnings and error messages."""

from collections.abc import Sequence

import numpy as np


def listed(names: Sequence[str] | np.ndarray, most: int = 8) -> str:
    """Join the first `most` names with commas, and say how many more there are.

    Each name is cut to 60 characters, so that a message stays short whatever a file holds.
    """
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(name[:60] for name in names[:most]) + more
