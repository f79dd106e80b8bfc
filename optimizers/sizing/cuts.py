"""Limits on the sizes alone: what is left of a scenario once its operation is given."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from dss_models.limits.bounds import Limits
from dss_models.network.model import ComplexArray, Network
from dss_models.network.readings import OperatingPoint
from dss_models.network.sensitivity import JacobianPattern, Sensitivity
from optimizers.sizing.choices import SizingChoices
from scenarios.arrays import BoolArray, FloatArray, IntArray

_WITHIN = 12.0  # in the gauges' scale: a limit further off makes no cut
_WORST_STEPS = 3  # of each gauge
_MOST_CUTS = 400  # of one scenario
_ALIKE = 0.9995  # cosine of two cuts, above which the tighter speaks for both


@dataclass(frozen=True)
class Cuts:
    """slope kW <= bound, in the gauges' scale, and by `margin` more where that can be had."""

    slope: FloatArray  # [cut, entry of the choices]
    bound: FloatArray
    margin: FloatArray

    @classmethod
    def joined(cls, parts: Sequence["Cuts"], choices: SizingChoices) -> "Cuts":
        parts = [cls(np.zeros((0, len(choices))), np.zeros(0), np.zeros(0)), *parts]
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def only(self, chosen: BoolArray | IntArray) -> "Cuts":
        return Cuts(self.slope[chosen], self.bound[chosen], self.margin[chosen])

    def beyond(self, kw: FloatArray) -> FloatArray:
        return self.slope @ kw - self.bound

    def tightened(self, by: FloatArray) -> "Cuts":
        return Cuts(self.slope, self.bound, self.margin + by)

    def distinct(self, kw: FloatArray, choices: SizingChoices, most: int) -> IntArray:
        """The tightest at these sizes, without those that lie nearly along a tighter one."""
        slope = self.slope * choices.most_kw
        length = np.maximum(np.linalg.norm(slope, axis=1), 1e-30)
        passed_over, kept = np.zeros(len(length), dtype=bool), list[int]()
        for cut in np.argsort(-(self.beyond(kw) + self.margin) / length, kind="stable"):
            if not passed_over[cut] and len(kept) < most:
                kept.append(cut)
                passed_over |= slope @ slope[cut] > _ALIKE * length * length[cut]
        return np.array(kept, dtype=int)


def limit_cuts(
    network: Network,
    limits: Limits,
    points: Sequence[OperatingPoint],
    choices: SizingChoices,
    kw: FloatArray,
    per_kw: ComplexArray,
    regulated: IntArray | None = None,
) -> Cuts:
    """The limits near a rehearsal at sizes `kw`, if a kW more injects `per_kw`.

    A voltage that is out of its limits must be mended against that of its `regulated` voltmeter:
    whatever moves both alike, the regulator undoes with its next tap.
    """
    quantities, values = (
        limits.quantities,
        np.array([point.readings.quantities for point in points]),
    )
    severity = np.stack([values - limits.high, limits.low - values]) / quantities.scale
    side, step, quantity = _threatened(np.nan_to_num(severity, nan=-np.inf))
    sites, column = np.unique(choices.site, return_inverse=True)
    structure = JacobianPattern(network, points[0].admittance, sites)
    slope = np.zeros((len(step), len(kw)))
    against = np.full(len(quantity), -1)
    if regulated is not None:
        broken = (quantity < quantities.voltage.stop) & (severity[side, step, quantity] > 0)
        against[broken] = regulated[quantity[broken]]
    for t in np.unique(step):
        now = quantity[step == t]
        sensitivity = Sensitivity(structure, points[t])
        found = quantities.linearise(sensitivity, now)
        if (own := against[step == t]).max() >= 0:
            found.slope[own >= 0] -= sensitivity.voltage(own[own >= 0])
        along = np.where(quantities.is_magnitude[now], np.exp(-1j * np.angle(found.value)), 1)
        by_site = (along[:, None, None] * found.slope).real[:, :, column]
        slope[step == t] = by_site[:, 0] * per_kw[t].real + by_site[:, 1] * per_kw[t].imag
    slope *= ((1 - 2 * side) / quantities.scale[quantity])[:, None]
    cuts = Cuts(slope, slope @ kw - severity[side, step, quantity], quantities.back_off[quantity])
    return cuts.only(cuts.distinct(kw, choices, _MOST_CUTS))


def _threatened(severity: FloatArray) -> tuple[IntArray, IntArray, IntArray]:
    """On a large feeder: the worst, and an even sample of the rest."""
    worst_steps = np.sort(severity, axis=1)[:, -_WORST_STEPS:].min(axis=1, keepdims=True)
    found = np.argwhere((severity >= worst_steps) & (severity > -_WITHIN))
    found = found[np.argsort(-severity[tuple(found.T)], kind="stable")]
    worst, rest = found[:_MOST_CUTS], found[_MOST_CUTS:]
    side, step, quantity = np.concatenate([worst, rest[:: len(rest) // _MOST_CUTS + 1]]).T
    return side, step, quantity
