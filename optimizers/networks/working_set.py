"""The limits of one step that the dispatch has to know about, linearised."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from dss_models.limits.quantities import MonitoredQuantities
from dss_models.network.model import BoolArray, ComplexArray, FloatArray, IntArray
from dss_models.network.sensitivity import Sensitivity
from optimizers.networks.base import widening

# In the gauges' scale, where 1 is 0.001 pu or 1 % of a rating.
_WATCH_WITHIN = 2.0
_BEYOND_REACH = 0.05  # a limit that holds, and that all devices together move by less, is safe
_CROWD_SPREAD = 3.0  # a voltage this far below the worst weighs 1/e in their common slope

_MOST_CANDIDATES = 300  # of loadings; a tenth of that of voltages, which a crowd can speak for
_ALIKE = 0.98  # cosine of two limits' slopes, above which the worse one speaks for both
_MOST_NEW_VOLTAGES = 2  # a round, once they are a crowd: each row is dense, and slows the solver
_CROWD = 30_000  # voltages near a limit times sites: the coefficients that their rows would take
_MINOR = 1e-3  # a coefficient that can do this share of what its row's largest can is dropped


@dataclass(frozen=True)
class LimitRows:
    """value + slope x <= bound, in the gauges' scale."""

    value: ComplexArray
    slope: ComplexArray  # [row, kW or kvar, site]
    bound: FloatArray
    back_off: FloatArray  # by which the bound is tighter than the limit
    is_magnitude: BoolArray  # limited by magnitude; the others are real
    is_voltage: BoolArray  # its dual goes into the voltage part of the prices
    limit: IntArray  # each gauge and then each phase's crowd; the upper limits, then the lower

    @classmethod
    def joined(cls, parts: Sequence["LimitRows"]) -> "LimitRows":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def significant_slope(self, reach: FloatArray) -> ComplexArray:
        """As [row, free variable]. Tiny coefficients slow the solver, and can defeat it."""
        slope = self.slope[:, reach > 0]
        effect = np.abs(slope) * reach[reach > 0]
        return slope * (effect > np.maximum(_MINOR * effect.max(axis=1, initial=0), 1e-5)[:, None])


class WorkingSet:
    """Limits that a rehearsal broke or came close to. Side 0 is the upper limit, 1 the lower.

    On a large feeder thousands of voltages rise together, and rows for the worst few would only
    make the plan mend those few. Such a *crowd* gets one row a phase, with the value of its worst
    member and the mean slope of those near it, as in Kreisselmeier and Steinhauser's aggregation.
    """

    def __init__(
        self,
        quantities: MonitoredQuantities,
        low: FloatArray,
        high: FloatArray,
        site_kw: FloatArray,
    ) -> None:
        self._quantities, self._site_kw = quantities, site_kw
        self._limit = np.stack([high, -low]) / quantities.scale
        self._back_off = np.tile(quantities.back_off, (2, 1))
        self._watched = np.zeros(self._limit.shape, dtype=bool)
        self._crowded = np.zeros(2, dtype=bool)
        self._crowd_back_off = np.full((2, 3), quantities.kinds["voltage"].back_off)

    def update(self, values: FloatArray, sensitivity: Sensitivity, surprised: bool) -> LimitRows:
        """Every row anew at these readings, because old cuts shut out good plans.

        If the plan was meant to hold, a watched limit that it broke gets a wider margin. That ends
        the cycle in which a plan moves a tap, and the next plan moves it back.
        """
        severity = np.stack([values, -values]) / self._quantities.scale - self._limit
        if surprised:
            self._back_off += self._watched * widening(severity)
        voltage = severity[:, self._quantities.voltage]
        crowded_before = self._crowded.copy()
        near = (voltage > -_WATCH_WITHIN).sum(axis=1)
        self._crowded |= near * np.count_nonzero(self._site_kw) > _CROWD
        self._watch(severity, sensitivity)
        crowds = (
            self._crowd(side, voltage[side], sensitivity, surprised and crowded_before[side])
            for side in np.flatnonzero(self._crowded).tolist()
        )
        return LimitRows.joined([self._linearise(sensitivity, *np.nonzero(self._watched)), *crowds])

    def _watch(self, severity: FloatArray, sensitivity: Sensitivity) -> None:
        """Add threatened limits, worst first, unless a worse one that is watched moves alike."""
        side, quantity = np.nonzero(severity > -_WATCH_WITHIN)
        order = np.argsort(-severity[side, quantity], kind="stable")
        side, quantity = side[order], quantity[order]
        in_crowd = (quantity < self._quantities.voltage.stop) & self._crowded[side]
        kept = np.where(
            in_crowd,
            (np.cumsum(in_crowd) <= _MOST_CANDIDATES // 10) & (severity[side, quantity] > 0),
            np.cumsum(~in_crowd) <= _MOST_CANDIDATES,
        )
        side, quantity, in_crowd = side[kept], quantity[kept], in_crowd[kept]
        if self._watched[side, quantity].all():
            return
        rows = self._linearise(sensitivity, side, quantity)
        along = np.where(rows.is_magnitude, np.exp(-1j * np.angle(rows.value)), 1)
        slope = (along[:, None, None] * rows.slope).real * self._site_kw
        slope = slope.reshape(len(quantity), -1)
        direction = slope / np.maximum(np.linalg.norm(slope, axis=1), 1e-30)[:, None]
        passed_over = (np.abs(slope).sum(axis=1) < _BEYOND_REACH) & (severity[side, quantity] <= 0)
        added = 0
        for row, limit in enumerate(zip(side, quantity, strict=True)):
            if passed_over[row] or (in_crowd[row] and added >= _MOST_NEW_VOLTAGES):
                continue
            added += in_crowd[row] and not self._watched[limit]
            self._watched[limit] = True
            passed_over |= direction @ direction[row] > _ALIKE

    def _linearise(self, sensitivity: Sensitivity, side: IntArray, quantity: IntArray) -> LimitRows:
        phasors = self._quantities.linearise(sensitivity, quantity)
        is_magnitude = self._quantities.is_magnitude[quantity]
        factor = np.where(side == 0, 1, -1) / self._quantities.scale[quantity]
        back_off = self._back_off[side, quantity]
        bound = self._limit[side, quantity] - back_off
        # A real row is kept relative to its bound, or 1.05 pu would be 1,050 against a change of 1.
        offset = np.where(is_magnitude, 0, bound)
        slope = phasors.slope * factor[:, None, None].astype(complex)
        return LimitRows(
            value=(factor * phasors.value - offset).astype(complex),
            slope=slope,
            bound=bound - offset,
            back_off=back_off,
            is_magnitude=is_magnitude,
            is_voltage=self._quantities.priced_as_voltage[quantity],
            limit=self._number(side, quantity),
        )

    def _number(self, side: IntArray | int, quantity: IntArray) -> IntArray:
        return side * (len(self._quantities.scale) + 3) + quantity

    def _crowd(
        self, side: int, severity: FloatArray, sensitivity: Sensitivity, surprised: bool
    ) -> LimitRows:
        members = (sensitivity.phases() == np.arange(3)[:, None]) & np.isfinite(severity)
        present = members.any(axis=1)
        worst = np.where(members, severity, -np.inf).max(axis=1)
        if surprised:
            self._crowd_back_off[side] += widening(worst)
        weight = np.exp(
            np.where(members[present], severity - worst[present, None], -np.inf) / _CROWD_SPREAD
        )
        slope = sensitivity.mean_voltage(weight / weight.sum(axis=1)[:, None])
        back_off = self._crowd_back_off[side, present]
        return LimitRows(
            value=(worst[present] + back_off).astype(complex),
            slope=(slope * (1 - 2 * side) / self._quantities.scale[0]).astype(complex),
            bound=np.zeros(len(slope)),
            back_off=back_off,
            is_magnitude=np.zeros(len(slope), dtype=bool),
            is_voltage=np.ones(len(slope), dtype=bool),
            limit=self._number(side, len(self._quantities.scale) + np.flatnonzero(present)),
        )
