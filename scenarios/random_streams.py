"""Reproducible random numbers, with a separate stream for each purpose.

A stream depends only on the seed and the name of its purpose, so drawing more numbers for one
purpose never changes those of another.
"""

import zlib

import numpy as np

from scenarios.arrays import FloatArray, IntArray


def stream(seed: int, purpose: str) -> np.random.Generator:
    """Return a new random generator for this seed and purpose."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def uniform(seed: int, purpose: str, keys: IntArray) -> FloatArray:
    """Return a number in [0, 1) for each key. It does not depend on the other keys."""
    return stream(seed, purpose).random(int(keys.max(initial=0)) + 1)[keys]
