"""Choose buses, branches or loads by the patterns that a setting gives."""

from collections.abc import Sequence
from fnmatch import filter as named_like

import numpy as np

from cosim.errors import InputError
from dss_models.network.model import BoolArray


def matching(names: Sequence[str], patterns: Sequence[str], key: str, noun: str) -> BoolArray:
    """Return which names fit any of the patterns of the setting `key`.

    A pattern that fits no name is an error, because a misspelt name would otherwise go unnoticed.
    `noun` says what the names are, for that error's message.
    """
    known, chosen = set(names), set[str]()
    for pattern in patterns:
        fits = [pattern] if pattern in known else named_like(names, pattern)
        if not fits and names:
            raise InputError(
                f"{key} names {pattern}, and the feeder has no such {noun}. Its names are like "
                f"{names[-1]}; 'cosim check' lists them in its tables."
            )
        chosen.update(fits)
    return np.array([name in chosen for name in names], dtype=bool)
