"""The move limits that keep each round near the point where the feeder was linearised."""

import numpy as np

from optimizers.sizing.choices import Choices
from scenarios.arrays import FloatArray


class TrustRegion:
    """How far each size may move in a round. One that turns back has overshot, and slows down."""

    def __init__(self, choices: Choices, share: float) -> None:
        self._most_kw, self._kw = choices.most_kw, share * choices.most_kw
        self._last = np.zeros(len(choices))

    def box(self, kw: FloatArray) -> tuple[FloatArray, FloatArray]:
        return np.maximum(kw - self._kw, 0), np.minimum(kw + self._kw, self._most_kw)

    def moved(self, change_kw: FloatArray) -> None:
        change_kw = np.where(np.abs(change_kw) > 0.05 * self._kw, change_kw, 0)
        self._kw = self._kw * np.where(change_kw * self._last < 0, 0.5, 0.9)
        self._last = change_kw
