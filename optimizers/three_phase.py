"""The `three-phase` network model: the real feeder, linearised where OpenDSS last found it.

It holds only a working set of limits, those that a rehearsal has broken or come close to. The
whole set is linearised anew after each rehearsal, because old cuts shut out good plans.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.sparse import block_diag, csr_array

from dss_models.limits import Limits
from dss_models.network import BoolArray, ComplexArray, FloatArray, IntArray, Network
from dss_models.readings import OperatingPoint, Readings
from dss_models.sensitivity import Sensitivity
from optimizers.horizon import Horizon
from optimizers.program import Injections, NetworkTerms

# In the gauges' scale, where 1 is 0.001 pu or 1 % of a rating.
_WATCH_WITHIN = 2.0
_NEGLIGIBLE = 1e-4  # the effect of a site's whole range, below which its coefficient is dropped
_VOLTAGE_BACK_OFF = 0.2
_LOADING_BACK_OFF = 0.1
_SOURCE_BACK_OFF = 0.02

_MOST_CANDIDATES = 300  # a step and a round
_ALIKE = 0.98  # cosine of two limits' slopes, above which the worse one speaks for both
_PENALTY_PER_KWH = 0.3  # of the loads' nameplate, for a unit of excess: far above any real cost
_LEAST_LOSS_PRICE_PER_KWH = 0.01  # keeps the program convex when prices are negative


@dataclass(frozen=True)
class _Rows:
    """Limits of one step, in the gauges' scale: value + slope x <= bound."""

    value: ComplexArray
    slope: ComplexArray  # [row, kW or kvar, site]
    bound: FloatArray
    is_current: BoolArray  # limited by magnitude; the others are real


class ThreePhase:
    def __init__(
        self,
        network: Network,
        sites: IntArray,
        limits: Limits,
        horizon: Horizon,
        loss_cost_per_kwh: float,
    ) -> None:
        self._network, self._limits, self._horizon = network, limits, horizon
        self._sites, self._loss_cost_per_kwh = sites, loss_cost_per_kwh
        back_off = limits.gauges.spread(
            _VOLTAGE_BACK_OFF, _LOADING_BACK_OFF, *[_SOURCE_BACK_OFF] * 2
        )
        # Both are [step, side, gauge], where side 0 is the upper limit and 1 the lower.
        self._back_off = np.tile(back_off, (len(horizon), 2, 1))
        self._watched = np.zeros(self._back_off.shape, dtype=bool)

    def observe(self, points: Sequence[OperatingPoint], surprised: bool = False) -> None:
        """Move to a rehearsal's operating points, and watch the limits that it threatens.

        If the plan was meant to hold, a watched limit that it broke gets a wider margin. That ends
        the cycle in which a plan moves a tap, and the next plan moves it back.
        """
        self._points = points
        self._sensitivities = [Sensitivity(self._network, p, self._sites) for p in points]
        values = Readings.stack([point.readings for point in points]).gauges
        over = np.stack([values - self._limits.high, self._limits.low - values], axis=1)
        severity = over / self._limits.gauges.scale
        if surprised:
            self._back_off += np.where(self._watched & (severity > 0), severity / 2 + 0.1, 0)
        for step in range(len(points)):
            self._watch(step, severity[step])
        self._rows = [self._linearise(t, *np.nonzero(w)) for t, w in enumerate(self._watched)]

    def terms(self, injections: Injections) -> NetworkTerms:
        steps, step_h = len(self._horizon), self._horizon.step_h
        reach = np.stack([injections.p_range_kw, injections.q_range_kvar], axis=1)
        free = np.flatnonzero(reach)
        if not free.size:
            return NetworkTerms([], *[cp.Constant(0.0)] * 3)
        now = np.array([point.site_kva[self._sites] for point in self._points])
        change = cp.hstack([injections.p - now.real, injections.q - now.imag])
        x = cp.Variable(free.size)
        constraints = [x == cp.vec(change, order="C")[free]]

        # Imports are the loads and the losses, less the injections. That loads draw less at a
        # lower voltage is left out, or the plan would save money by serving less.
        price = self._horizon.price_per_kwh
        loss_price = price + self._loss_cost_per_kwh
        slope = loss_price[:, None, None] * np.array([s.losses() for s in self._sensitivities])
        slope[:, 0] -= price[:, None]
        curvature = np.array([_loss_bound(self._sensitivities[t], reach[t]) for t in range(steps)])
        curvature *= np.maximum(loss_price, _LEAST_LOSS_PRICE_PER_KWH)[:, None, None]
        cost = step_h * (
            sum(
                price[t] * point.readings.source_kw
                + self._loss_cost_per_kwh * point.readings.losses_kw
                for t, point in enumerate(self._points)
            )
            + slope.ravel()[free] @ x
            + cp.sum(cp.multiply(curvature.ravel()[free] / 2, cp.square(x)))
        )

        limits, excess = self._elastic_limits(x, reach)
        penalty = _PENALTY_PER_KWH * step_h * max(self._network.nameplate_kw.sum(), 1.0) * excess
        return NetworkTerms([*constraints, *limits], cost, excess, penalty)

    def _elastic_limits(
        self, x: cp.Variable, reach: FloatArray
    ) -> tuple[list[cp.Constraint], cp.Expression]:
        """value + slope x <= bound + excess, where a current counts by its magnitude."""
        value, bound, is_current = (
            np.concatenate([getattr(rows, name) for rows in self._rows])
            for name in ("value", "bound", "is_current")
        )
        if not value.size:
            return [], cp.Constant(0.0)
        blocks = [
            csr_array((rows.slope * (np.abs(rows.slope) * span > _NEGLIGIBLE))[:, span > 0])
            for rows, span in zip(self._rows, reach, strict=True)
        ]
        slope = csr_array(block_diag(blocks))
        excess = cp.Variable(value.size, nonneg=True)
        constraints = []
        if (real := np.flatnonzero(~is_current)).size:
            constraints.append(
                value[real].real + slope[real].real @ x <= bound[real] + excess[real]
            )
        if (cone := np.flatnonzero(is_current)).size:
            phasor = [
                value[cone].real + slope[cone].real @ x,
                value[cone].imag + slope[cone].imag @ x,
            ]
            constraints.append(cp.SOC(bound[cone] + excess[cone], cp.vstack(phasor), axis=0))
        return constraints, cp.sum(excess)

    def _watch(self, step: int, severity: FloatArray) -> None:
        """Add threatened limits, worst first, unless a worse one that is watched moves alike."""
        watched = self._watched[step]
        worst_first = np.argsort(-severity, axis=None, kind="stable")[:_MOST_CANDIDATES]
        threatened = worst_first[severity.ravel()[worst_first] > -_WATCH_WITHIN]
        side, gauge = np.unravel_index(threatened, severity.shape)
        if watched[side, gauge].all():
            return
        rows = self._linearise(step, side, gauge)
        along = np.where(rows.is_current, np.exp(-1j * np.angle(rows.value)), 1)
        slope = (along[:, None] * rows.slope.reshape(len(gauge), -1)).real
        direction = slope / np.maximum(np.linalg.norm(slope, axis=1), 1e-30)[:, None]
        spoken_for = np.zeros(len(gauge), dtype=bool)
        for row in range(len(gauge)):
            if not spoken_for[row]:
                watched[side[row], gauge[row]] = True
                spoken_for |= direction @ direction[row] > _ALIKE

    def _linearise(self, step: int, side: IntArray, gauge: IntArray) -> _Rows:
        gauges = self._limits.gauges
        phasors = self._sensitivities[step].gauges(gauges, gauge)
        value, slope, is_current = phasors.value, phasors.slope, gauges.is_loading(gauge)
        factor = np.where(side == 0, 1, -1) / gauges.scale[gauge]
        limit = np.where(side == 0, self._limits.high[step, gauge], self._limits.low[step, gauge])
        bound = factor * limit - self._back_off[step, side, gauge]
        # A real row is kept relative to its bound, or 1.05 pu would be 1,050 against a change of 1.
        offset = np.where(is_current, 0, bound)
        slope *= factor[:, None, None]
        return _Rows(factor * value - offset, slope, bound - offset, is_current)


def _loss_bound(sensitivity: Sensitivity, reach: FloatArray) -> FloatArray:
    """A diagonal above the losses' Hessian, exact when all sites move together across their range.

    The full Hessian would couple every site to every other. The bound also serves as the proximal
    term that keeps each round near the point where the linearisation is true.
    """
    together = np.array(
        [sensitivity.loss_curvature(unit * reach[part])[part] for part, unit in enumerate((1, 1j))]
    )
    return np.divide(np.abs(together), reach, out=np.zeros_like(reach), where=reach > 0)
