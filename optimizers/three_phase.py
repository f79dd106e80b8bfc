"""The `three-phase` network model: the real feeder, linearised where OpenDSS last found it."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array

from dss_models.limits import Limits
from dss_models.network import FloatArray, Network
from dss_models.readings import OperatingPoint
from dss_models.sensitivity import Sensitivity
from optimizers.horizon import Horizon
from optimizers.program import Injections, NetworkTerms
from optimizers.working_set import WorkingSet
from scenarios.fleet import Fleet

_PENALTY_PER_KWH = 0.3  # of the loads' nameplate, for a unit of excess: far above any real cost
_CAUTION_PER_KWH = 10.0  # for a move across a site's whole range: far above any real saving
_SPREADING = 0.02  # so that an excess which cannot be avoided is not heaped on one step
_MARGIN_WORTH = 0.03  # of the penalty, so that no limit is broken to keep another's margin
_FIRM_MARGIN = 0.01  # in the gauges' scale; it covers the error of a converged linearisation
_LEAST_LOSS_PRICE_PER_KWH = 0.01  # keeps the program convex when prices are negative


class ThreePhase:
    def __init__(
        self,
        network: Network,
        fleet: Fleet,
        limits: Limits,
        horizon: Horizon,
        loss_cost_per_kwh: float,
        cautious: bool = False,
    ) -> None:
        """A cautious model moves no more than the limits demand, so that it disturbs no tap."""
        self._caution = _CAUTION_PER_KWH if cautious else 0.0
        self._network, self._horizon = network, horizon
        self._loss_cost_per_kwh, self.observations = loss_cost_per_kwh, 0
        self._sites, column = np.unique(fleet.site, return_inverse=True)
        site_kw = np.bincount(column, fleet.rating_kw).astype(float)
        self._working_sets = [
            WorkingSet(limits.gauges, low, high, site_kw)
            for low, high in zip(limits.low, limits.high, strict=True)
        ]

    def observe(self, points: Sequence[OperatingPoint], surprised: bool = False) -> None:
        """Move to a rehearsal's operating points. `surprised` says that it was meant to hold."""
        self._points = points
        self.observations += 1
        self._sensitivities = [Sensitivity(self._network, p, self._sites) for p in points]
        self._rows = [
            watched.update(point.readings.gauges, sensitivity, surprised)
            for watched, point, sensitivity in zip(
                self._working_sets, points, self._sensitivities, strict=True
            )
        ]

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

        limits, excess, violation = self._elastic_limits(x, reach)
        penalty = _PENALTY_PER_KWH * step_h * max(self._network.nameplate_kw.sum(), 1.0) * excess
        if self._caution:
            penalty += (
                self._caution * step_h * cp.sum(cp.multiply(1 / reach.ravel()[free], cp.square(x)))
            )
        return NetworkTerms([*constraints, *limits], cost, violation, penalty)

    def _elastic_limits(
        self, x: cp.Variable, reach: FloatArray
    ) -> tuple[list[cp.Constraint], cp.Expression, cp.Expression]:
        """value + slope x <= bound + margin used + excess; a current counts by its magnitude.

        Also returns the total excess, and the worst that breaks its limit.
        """
        value, bound, back_off, is_current = (
            np.concatenate([getattr(rows, name) for rows in self._rows])
            for name in ("value", "bound", "back_off", "is_current")
        )
        if not value.size:
            return [], cp.Constant(0.0), cp.Constant(0.0)
        blocks = [
            csr_array(rows.significant_slope(span))
            for rows, span in zip(self._rows, reach, strict=True)
        ]
        slope = csr_array(block_diag(blocks))
        used, excess = (cp.Variable(value.size, nonneg=True) for _ in range(2))
        eased = bound + used + excess
        constraints = [used <= back_off - _FIRM_MARGIN]
        if (real := np.flatnonzero(~is_current)).size:
            constraints.append(value[real].real + slope[real].real @ x <= eased[real])
        if (cone := np.flatnonzero(is_current)).size:
            turned = diags_array(np.exp(-1j * np.angle(value[cone]))) @ slope[cone]
            along, across = np.abs(value[cone]) + turned.real @ x, turned.imag @ x
            constraints.append(_magnitude_at_most(along, across, eased[cone], bound[cone]))
        total = _MARGIN_WORTH * cp.sum(used) + cp.sum(excess) + _SPREADING * cp.sum_squares(excess)
        return constraints, total, cp.max(cp.pos(excess - _FIRM_MARGIN))


def _magnitude_at_most(
    along: cp.Expression, across: cp.Expression, most: cp.Expression, size: FloatArray
) -> cp.Constraint:
    """along² + across² <= most², written as across² <= (most - along)(most + along).

    A current near its limit makes the first form a difference of two nearly equal hundreds, on
    which the solver fails. Divided by `size`, every entry of the second is about 1.
    """
    span = 2 * np.maximum(size, 1)
    room, total = most - along, cp.multiply(1 / span, most + along)
    sides = cp.vstack([cp.multiply(2 / np.sqrt(span), across), room - total])
    return cp.SOC(room + total, sides, axis=0)


def _loss_bound(sensitivity: Sensitivity, reach: FloatArray) -> FloatArray:
    """A diagonal above the losses' Hessian, exact when all sites move together across their range.

    The full Hessian would couple every site to every other. The bound also serves as the proximal
    term that keeps each round near the point where the linearisation is true.
    """
    together = np.array(
        [sensitivity.loss_curvature(unit * reach[part])[part] for part, unit in enumerate((1, 1j))]
    )
    return np.divide(np.abs(together), reach, out=np.zeros_like(reach), where=reach > 0)
