"""The move limits that keep each round near the point where the feeder was linearised."""

import numpy as np

from optimizers.sizing.choices import SizingChoices
from scenarios.arrays import FloatArray

# A size that reverses its direction has overshot, so its move limit is halved. Every other limit
# shrinks a little, so that the rounds come to rest.
_SHRINK_AFTER_REVERSAL, _SHRINK = 0.5, 0.9
_NEGLIGIBLE_MOVE = 0.05  # of the move limit: the direction of a smaller move means nothing


class TrustRegion:
    """How far each size may move in a round. At first that is `share` of its site's maximum."""

    def __init__(self, choices: SizingChoices, share: float) -> None:
        self._most_kw, self._move_limit_kw = choices.most_kw, share * choices.most_kw
        self._last_change_kw = np.zeros(len(choices))

    def box(self, kw: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the lowest and highest sizes that the next round may choose, starting at `kw`."""
        return np.maximum(kw - self._move_limit_kw, 0), np.minimum(
            kw + self._move_limit_kw, self._most_kw
        )

    def moved(self, change_kw: FloatArray) -> None:
        """Shrink the move limits after a round that changed the sizes by `change_kw`."""
        change_kw = np.where(
            np.abs(change_kw) > _NEGLIGIBLE_MOVE * self._move_limit_kw, change_kw, 0
        )
        turned_back = change_kw * self._last_change_kw < 0
        self._move_limit_kw = self._move_limit_kw * np.where(
            turned_back, _SHRINK_AFTER_REVERSAL, _SHRINK
        )
        self._last_change_kw = change_kw
