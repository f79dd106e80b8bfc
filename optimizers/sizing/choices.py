"""The first stage of siting and sizing: what may be built where, and what it is worth."""

from dataclasses import dataclass

import numpy as np

from dss_models.network.model import ComplexArray
from optimizers.modelling.affine import Affine
from optimizers.modelling.blocks import Block
from scenarios.arrays import BoolArray, FloatArray, IntArray, Names
from scenarios.fleet import Fleet, Schedule

# A size below this share of its site's maximum is what an interior-point solver leaves of a zero.
_SMALLEST_SHARE = 1e-4
# Exceeding a limit by one unit (0.001 pu, or 1 % of a rating) costs this share of the loads'
# nameplate kW. That is more than the unit could make room for, so breaking a limit does not pay.
_PENALTY_SHARE = 0.3


@dataclass(frozen=True)
class SizingChoices:
    """The sizes to be chosen, with their bounds and their worth.

    An *entry* is one kind of device at one site that may have it. Sizes are arrays of kW by entry.
    """

    nameplate_kw: float  # of the feeder's loads
    kinds: Names
    least_total_kw: FloatArray  # of each kind
    most_total_kw: FloatArray
    # The remaining arrays have a value for each entry.
    kind: IntArray  # indexes `kinds`
    site: IntArray
    most_kw: FloatArray
    least_kw: FloatArray  # the smallest size, if anything is built there
    step_kw: FloatArray  # a whole size is a multiple of this
    worth_per_kw: FloatArray  # its benefit less its cost, in dollars over the period

    def __len__(self) -> int:
        return len(self.site)

    @property
    def dollars_per_kw(self) -> float:
        """The worth of the most valued kW. The objective is divided by it, to stay well scaled."""
        return float(max(np.abs(self.worth_per_kw).max(), 1.0))

    @property
    def excess_kw(self) -> float:
        """The penalty for exceeding a limit by one unit, in kW of the most valued kind."""
        return _PENALTY_SHARE * max(self.nameplate_kw, 1.0)

    @property
    def is_open(self) -> BoolArray:
        """Whether each entry's kind has a total that is not fixed."""
        return (self.least_total_kw < self.most_total_kw)[self.kind]

    def totals_kw(self, kw: FloatArray) -> FloatArray:
        """Return the sum of the sizes of each kind."""
        return np.bincount(self.kind, kw, len(self.kinds)).astype(float)

    def without_rounding(self, kw: FloatArray) -> FloatArray:
        """Return solved sizes with tiny ones set to 0, and none above its site's maximum."""
        return np.where(kw > _SMALLEST_SHARE * self.most_kw, np.minimum(kw, self.most_kw), 0)

    def owner(self, fleet: Fleet) -> IntArray:
        """Return the entry that each device of the fleet belongs to."""
        places = zip(self.kind.tolist(), self.site.tolist(), strict=True)
        entry = {(self.kinds[kind], site): n for n, (kind, site) in enumerate(places)}
        return np.array([entry[key] for key in zip(fleet.kind, fleet.site, strict=True)], dtype=int)

    def per_kw(self, fleet: Fleet, kva: ComplexArray, default: ComplexArray) -> ComplexArray:
        """Turn injections `kva` by [step, device] into kVA per kW of size, by [step, entry].

        An entry that has no device in the fleet takes its value from `default`.
        """
        owner, total = self.owner(fleet), np.zeros(default.shape, dtype=complex)
        np.add.at(total.T, owner, kva.T)
        kw = np.bincount(owner, fleet.rating_kw, len(self))
        return np.divide(total, kw, out=default.astype(complex), where=kw > 0)

    def schedule(self, fleet: Fleet, per_kw: ComplexArray, share: FloatArray | float) -> Schedule:
        """Turn kVA per kW of size into a schedule, with each device at `share` of its rating.

        The schedule suits only a power flow, because its drive does not tell heating from cooling.
        """
        kva = per_kw[:, self.owner(fleet)] * fleet.rating_kw * share
        return Schedule(kva.real, kva.real, kva.imag)


class SizeVariables(Block):
    """The variables for each entry's size: low_kw <= kw <= high_kw, and limits on the totals.

    `share` is the size as a share of its site's maximum. If `whole`, each size is a multiple of its
    step, and is either 0 or at least its site's minimum.
    """

    def __init__(
        self, choices: SizingChoices, low_kw: FloatArray, high_kw: FloatArray, whole: bool
    ) -> None:
        places = zip(choices.kind, choices.site, strict=True)
        super().__init__([f"{choices.kinds[kind]}_{site}" for kind, site in places])
        self._free = free = (low_kw < high_kw)[None]
        unit_kw = choices.step_kw if whole else choices.most_kw
        fixed_size = np.where(free, 0.0, low_kw / unit_kw)
        size = self.variable("size", free, nonneg=True, whole=whole) + fixed_size
        self.kw = (unit_kw * size).reshape(-1)
        self.share = 1 / choices.most_kw * self.kw
        self.require("smallest", size >= low_kw / unit_kw, free & (low_kw > 0))
        self.require("largest", size <= high_kw / unit_kw, free)
        self._limit_totals(choices)
        has_minimum = choices.least_kw > choices.step_kw
        if whole and has_minimum.any():
            built = self.variable("built", has_minimum[None], boolean=True)
            kw = self.kw.reshape(1, -1)
            self.require("least_if_built", kw >= choices.least_kw * built, has_minimum[None])
            self.require("none_unless_built", kw <= choices.most_kw * built, has_minimum[None])

    def _limit_totals(self, choices: SizingChoices) -> None:
        """Require each kind's total to equal its fixed value, or to stay within its budget."""
        room_kw = choices.totals_kw(choices.most_kw)
        total = 1 / room_kw * self.kw.reshape(1, -1).added_up(choices.kind, len(room_kw))
        least, most = choices.least_total_kw / room_kw, choices.most_total_kw / room_kw
        can_change = choices.totals_kw(self._free[0])[None] > 0
        self.require("fixed_total", total == least, can_change & (least == most))
        self.require(
            "budget", total <= np.minimum(most, 1), can_change & (least < most) & (most < 1)
        )

    def distance_kw(self, other_kw: FloatArray) -> Affine:
        """Return Σ |kw - other_kw| over the sizes that can move. The program must minimise it.

        It uses |d| = 2 max(d, 0) - d, with a variable for max(d, 0).
        """
        change = self._free * (self.kw - other_kw).reshape(1, -1)
        added = self.variable("added_kw", self._free, nonneg=True)
        self.require("added", change <= added, self._free)
        return (2 * added - change).sum()
