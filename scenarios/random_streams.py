"""Random numbers that depend on what they are for, and never on what was drawn before."""

import zlib

import numpy as np

from scenarios.arrays import FloatArray, IntArray


def stream(seed: int, purpose: str) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def uniform(seed: int, purpose: str, keys: IntArray) -> FloatArray:
    """A number in [0, 1) for each key, the same whichever other keys are asked for."""
    return stream(seed, purpose).random(int(keys.max(initial=0)) + 1)[keys]
