"""Turn the feeder's limits into linear constraints on the devices' sizes, called cuts.

If every kW of a device keeps operating as it did in a trial power flow, each monitored quantity is
close to linear in the sizes. The sizing program can then keep a scenario's limits without modelling
its dispatch. Values are in the scale of the monitored quantities, where 1 is 0.001 pu or 1 % of a
rating.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from dss_models.limits.bounds import Limits
from dss_models.network.model import ComplexArray, Network
from dss_models.network.readings import OperatingPoint
from dss_models.network.sensitivity import JacobianPattern, Sensitivity
from optimizers.sizing.choices import SizingChoices
from scenarios.arrays import BoolArray, FloatArray, IntArray

# A limit makes a cut only if its reading is this close. A wider band adds cuts that seldom bind,
# and a narrower one lets the next sizes break limits that have no cut.
_CUT_WITHIN = 12.0
# Each limit makes cuts at this many of its worst steps, since the worst can shift with the sizes.
_WORST_STEPS = 3
# The most cuts from one scenario. Cuts are dense rows, which slow the solver.
_MOST_CUTS = 400
# Two cuts whose slopes have a cosine above this are nearly parallel, so only the tighter is kept.
_PARALLEL_COSINE = 0.9995


@dataclass(frozen=True)
class Cuts:
    """The constraints slope kW <= bound, where kW is the vector of sizes.

    The sizing program also stays `margin` inside each bound where it can.
    """

    slope: FloatArray  # [cut, entry of the choices]
    bound: FloatArray
    margin: FloatArray

    @classmethod
    def joined(cls, parts: Sequence["Cuts"], choices: SizingChoices) -> "Cuts":
        """Return the cuts of all the parts as one set, which is empty if there are no parts."""
        parts = [cls(np.zeros((0, len(choices))), np.zeros(0), np.zeros(0)), *parts]
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def only(self, chosen: BoolArray | IntArray) -> "Cuts":
        return Cuts(self.slope[chosen], self.bound[chosen], self.margin[chosen])

    def beyond(self, kw: FloatArray) -> FloatArray:
        """Return how far the sizes `kw` exceed each bound. It is negative where a cut holds."""
        return self.slope @ kw - self.bound

    def tightened(self, by: FloatArray) -> "Cuts":
        """Return the same cuts, with `by` added to their margins."""
        return Cuts(self.slope, self.bound, self.margin + by)

    def distinct(self, kw: FloatArray, choices: SizingChoices, most: int) -> IntArray:
        """Return the indices of up to `most` cuts, starting with the tightest at the sizes `kw`.

        A cut that is nearly parallel to a tighter one is left out.
        """
        slope = self.slope * choices.most_kw
        length = np.maximum(np.linalg.norm(slope, axis=1), 1e-30)
        skipped, kept = np.zeros(len(length), dtype=bool), list[int]()
        for cut in np.argsort(-(self.beyond(kw) + self.margin) / length, kind="stable"):
            if not skipped[cut] and len(kept) < most:
                kept.append(cut)
                skipped |= slope @ slope[cut] > _PARALLEL_COSINE * length * length[cut]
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
    """Return cuts for the limits that a trial power flow broke or came close to.

    `points` are the steps of that power flow, which had the sizes `kw`. `per_kw` is the complex
    power that one more kW of each size injects, as [step, entry of the choices].

    `regulated` gives, for each voltmeter, the one at the output of the regulator upstream, or -1.
    The cut for a voltage outside its limits acts on the difference between the two, because the
    regulator's next tap undoes any change that they share.
    """
    quantities = limits.quantities
    values = np.array([point.readings.quantities for point in points])
    severity = np.stack([values - limits.high, limits.low - values]) / quantities.scale
    side, step, quantity = _threatened(np.nan_to_num(severity, nan=-np.inf))
    sites, column = np.unique(choices.site, return_inverse=True)
    pattern = JacobianPattern(network, points[0].admittance, sites)
    slope = np.zeros((len(step), len(kw)))
    reference = np.full(len(quantity), -1)
    if regulated is not None:
        broken = (quantity < quantities.voltage.stop) & (severity[side, step, quantity] > 0)
        reference[broken] = regulated[quantity[broken]]
    for t in np.unique(step):
        step_quantity = quantity[step == t]
        sensitivity = Sensitivity(pattern, points[t])
        phasors = quantities.linearise(sensitivity, step_quantity)
        step_reference = reference[step == t]
        relative = step_reference >= 0
        if relative.any():
            phasors.slope[relative] -= sensitivity.voltage(step_reference[relative])
        # A phasor's magnitude changes by the part of its slope that is in phase with it.
        rotation = np.where(
            quantities.is_magnitude[step_quantity], np.exp(-1j * np.angle(phasors.value)), 1
        )
        by_site = (rotation[:, None, None] * phasors.slope).real[:, :, column]
        slope[step == t] = by_site[:, 0] * per_kw[t].real + by_site[:, 1] * per_kw[t].imag
    slope *= ((1 - 2 * side) / quantities.scale[quantity])[:, None]
    cuts = Cuts(slope, slope @ kw - severity[side, step, quantity], quantities.back_off[quantity])
    return cuts.only(cuts.distinct(kw, choices, _MOST_CUTS))


def _threatened(severity: FloatArray) -> tuple[IntArray, IntArray, IntArray]:
    """Return the side, step and quantity of each limit that should make a cut.

    `severity` is how far each reading lies beyond its limit, as [upper or lower side, step,
    quantity]. If there are too many limits, the result is the worst and an even sample of the rest.
    """
    worst_steps = np.sort(severity, axis=1)[:, -_WORST_STEPS:].min(axis=1, keepdims=True)
    found = np.argwhere((severity >= worst_steps) & (severity > -_CUT_WITHIN))
    found = found[np.argsort(-severity[tuple(found.T)], kind="stable")]
    worst, rest = found[:_MOST_CUTS], found[_MOST_CUTS:]
    side, step, quantity = np.concatenate([worst, rest[:: len(rest) // _MOST_CUTS + 1]]).T
    return side, step, quantity
