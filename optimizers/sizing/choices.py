"""The first stage: what may be built where, and what it is worth."""

from dataclasses import dataclass

import numpy as np

from dss_models.network.model import ComplexArray
from optimizers.modelling.affine import Affine
from optimizers.modelling.blocks import Block
from scenarios.arrays import BoolArray, FloatArray, IntArray, Names
from scenarios.fleet import Fleet, Schedule

_PRESENT = 1e-4  # of the site's maximum: less is what an interior-point solver leaves of nothing
_PENALTY = 0.3  # of the loads' nameplate kW, for a unit of excess: more than it could make room for


@dataclass(frozen=True)
class Choices:
    """One entry for each kind of device at each site that may have it."""

    nameplate_kw: float  # of the feeder's loads
    kinds: Names
    least_total_kw: FloatArray  # of each kind
    most_total_kw: FloatArray
    kind: IntArray
    site: IntArray
    most_kw: FloatArray
    least_kw: FloatArray  # unless it is 0
    step_kw: FloatArray
    worth_per_kw: FloatArray  # dollars over the period, less the cost

    def __len__(self) -> int:
        return len(self.site)

    @property
    def dollars_per_kw(self) -> float:
        """The program counts in kW of the most valued kind, which keeps its numbers in scale."""
        return float(max(np.abs(self.worth_per_kw).max(), 1.0))

    @property
    def excess_kw(self) -> float:
        """What a unit by which a limit is missed costs the program."""
        return _PENALTY * max(self.nameplate_kw, 1.0)

    @property
    def is_open(self) -> BoolArray:
        """Whether each entry's kind has a total that is not fixed."""
        return (self.least_total_kw < self.most_total_kw)[self.kind]

    def totals_kw(self, kw: FloatArray) -> FloatArray:
        return np.bincount(self.kind, kw, len(self.kinds)).astype(float)

    def tidied(self, kw: FloatArray) -> FloatArray:
        return np.where(kw > _PRESENT * self.most_kw, np.minimum(kw, self.most_kw), 0)

    def owner(self, fleet: Fleet) -> IntArray:
        """The entry that each device belongs to."""
        places = zip(self.kind.tolist(), self.site.tolist(), strict=True)
        entry = {(self.kinds[kind], site): n for n, (kind, site) in enumerate(places)}
        return np.array([entry[key] for key in zip(fleet.kind, fleet.site, strict=True)], dtype=int)

    def per_kw(self, fleet: Fleet, kva: ComplexArray, otherwise: ComplexArray) -> ComplexArray:
        """Devices' injections as [step, entry], for each kW of size."""
        owner, total = self.owner(fleet), np.zeros(otherwise.shape, dtype=complex)
        np.add.at(total.T, owner, kva.T)
        kw = np.bincount(owner, fleet.rating_kw, len(self))
        return np.divide(total, kw, out=otherwise.astype(complex), where=kw > 0)

    def schedule(self, fleet: Fleet, per_kw: ComplexArray, share: FloatArray | float) -> Schedule:
        """The reverse, for the power flow alone: it does not tell heating from cooling."""
        kva = per_kw[:, self.owner(fleet)] * fleet.rating_kw * share
        return Schedule(kva.real, kva.real, kva.imag)


class Sizes(Block):
    """Each entry's kW, between `low_kw` and `high_kw`, with each kind's total in its range."""

    def __init__(
        self, choices: Choices, low_kw: FloatArray, high_kw: FloatArray, whole: bool
    ) -> None:
        places = zip(choices.kind, choices.site, strict=True)
        super().__init__([f"{choices.kinds[kind]}_{site}" for kind, site in places])
        self._free = free = (low_kw < high_kw)[None]
        unit_kw = choices.step_kw if whole else choices.most_kw
        size = self.variable("size", free, nonneg=True, whole=whole) + ~free * low_kw / unit_kw
        self.kw = (unit_kw * size).reshape(-1)
        self.share = 1 / choices.most_kw * self.kw
        self.require("smallest", size >= low_kw / unit_kw, free & (low_kw > 0))
        self.require("largest", size <= high_kw / unit_kw, free)
        self._totals(choices)
        if whole and (bounded := choices.least_kw > choices.step_kw).any():
            built = self.variable("built", bounded[None], boolean=True)
            kw = self.kw.reshape(1, -1)
            self.require("least_if_built", kw >= choices.least_kw * built, bounded[None])
            self.require("none_unless_built", kw <= choices.most_kw * built, bounded[None])

    def _totals(self, choices: Choices) -> None:
        room_kw = choices.totals_kw(choices.most_kw)
        total = 1 / room_kw * self.kw.reshape(1, -1).added_up(choices.kind, len(room_kw))
        least, most = choices.least_total_kw / room_kw, choices.most_total_kw / room_kw
        moves = choices.totals_kw(self._free[0])[None] > 0
        self.require("fixed_total", total == least, moves & (least == most))
        self.require("budget", total <= np.minimum(most, 1), moves & (least < most) & (most < 1))

    def distance_kw(self, other_kw: FloatArray) -> Affine:
        """Σ |kW - other| over the sizes that can move, in a program that minimises it."""
        change = self._free * (self.kw - other_kw).reshape(1, -1)
        added = self.variable("added_kw", self._free, nonneg=True)
        self.require("added", change <= added, self._free)
        return (2 * added - change).sum()
