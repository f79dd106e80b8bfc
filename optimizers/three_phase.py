"""The `three-phase` network model: the real feeder, linearised where OpenDSS last found it."""

from collections.abc import Sequence
from functools import cached_property, partial

import cvxpy as cp
import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array

from dss_models.limits import gauge_names
from dss_models.network import FloatArray
from dss_models.readings import OperatingPoint
from dss_models.sensitivity import Sensitivity
from optimizers.blocks import Block
from optimizers.network import (
    FIRM_MARGIN,
    LEAST_LOSS_PRICE_PER_KWH,
    Injections,
    NetworkModel,
    NetworkTerms,
    Prices,
    gathering,
)
from optimizers.working_set import Rows, WorkingSet

_MARGIN_WORTH = 0.03  # of the penalty, so that no limit is broken to keep another's margin
_UNUSED = 1e-3  # less of a margin or an excess is the solver's rounding


class ThreePhase(NetworkModel):
    @cached_property
    def _working_sets(self) -> list[WorkingSet]:
        return [
            WorkingSet(self.limits.gauges, low, high, self.connected_kw)
            for low, high in zip(self.limits.low, self.limits.high, strict=True)
        ]

    @cached_property
    def _limit_names(self) -> list[str]:
        """As `Rows.limit` numbers them."""
        names = [*gauge_names(self.network), *(f"crowd.{phase}" for phase in "123")]
        return [f"{side}_{name}" for side in ("max", "min") for name in names]

    def observe(self, points: Sequence[OperatingPoint], surprised: bool = False) -> None:
        super().observe(points)
        self._sensitivities = [Sensitivity(self.network, point, self.sites) for point in points]
        self._rows = [
            watched.update(point.readings.gauges, sensitivity, surprised)
            for watched, point, sensitivity in zip(
                self._working_sets, points, self._sensitivities, strict=True
            )
        ]

    def terms(self, injections: Injections) -> NetworkTerms:
        """The variables are the change in each site's kW and kvar since the rehearsal."""
        steps, onto = len(self.points), gathering(injections.sites, self.sites)
        reach = np.stack([injections.p_range_kw @ onto, injections.q_range_kvar @ onto], axis=1)
        free, names = np.flatnonzero(reach), [self.network.sites.name[s] for s in self.sites]
        sites = Block([f"{unit}_{name}" for unit in ("kw", "kvar") for name in names])
        entries = np.divmod(free, 2 * len(names))
        x = sites.vector("change", *entries) if free.size else None

        # Imports are the loads and the losses, less the injections. That loads draw less at a
        # lower voltage is left out, or the plan would save money by serving less.
        price = self.price_per_kwh
        loss_price = (price + self.loss_cost_per_kwh)[:, None, None]
        slope = loss_price * np.array([s.losses() for s in self._sensitivities])
        slope[:, 0] -= price[:, None]
        cost = cp.Constant(
            self.step_h
            * sum(
                price[t] * point.readings.source_kw
                + self.loss_cost_per_kwh * point.readings.losses_kw
                for t, point in enumerate(self.points)
            )
        )
        limits = _ElasticLimits(self._limit_names, self._rows, x, reach)
        prices = partial(self._prices, self._sensitivities, limits, x, reach)
        if x is None:
            return NetworkTerms([], cost, cp.Constant(0.0), cp.Constant(0.0), prices)

        now = np.array([point.site_kva[self.sites] for point in self.points])
        change = cp.hstack([injections.p @ onto - now.real, injections.q @ onto - now.imag])
        sites.add("site_balance", x == cp.vec(change, order="C")[free], *entries)
        curvature = np.array([_loss_bound(self._sensitivities[t], reach[t]) for t in range(steps)])
        curvature *= self.step_h * np.maximum(loss_price, LEAST_LOSS_PRICE_PER_KWH) / 2
        cost += self.step_h * slope.ravel()[free] @ x
        cost += cp.sum(cp.multiply(curvature.ravel()[free], cp.square(x)))
        penalty = self.caution(x, reach.ravel()[free])
        if not limits.rules:
            return NetworkTerms([sites], cost, cp.Constant(0.0), penalty, prices)
        penalty += self.excess_penalty(limits.excess)
        penalty += self.excess_price * _MARGIN_WORTH * cp.sum(limits.used)
        worst = cp.max(cp.pos(limits.excess - FIRM_MARGIN))
        return NetworkTerms([sites, limits], cost, worst, penalty, prices)

    def marginal_losses(self) -> Prices:
        unmoved = np.zeros((len(self.points), 2, len(self.sites)))
        return self._prices(self._sensitivities, None, None, unmoved)

    def _prices(
        self,
        sensitivities: Sequence[Sensitivity],
        limits: "_ElasticLimits | None",
        x: cp.Variable | None,
        reach: FloatArray,
    ) -> Prices:
        """A limit's part is its dual times its slope. Losses are marginal at the plan."""
        parts, change = self.wholesale_parts(), np.zeros(reach.shape)
        if x is not None:
            change[reach > 0] = x.value
        for t, sensitivity in enumerate(sensitivities):
            moved = sensitivity.loss_curvature(change[t, 0] + 1j * change[t, 1])
            loss_price = self.price_per_kwh[t] + self.loss_cost_per_kwh
            parts[t, 1] = -loss_price * (sensitivity.losses() + moved)
        cleared = np.ones(len(parts), dtype=bool)
        if limits and limits.rules:
            weight, rows = limits.weights(), limits.rows
            effect = (weight[:, None, None] * rows.slope).real / self.step_h
            np.subtract.at(parts, (limits.step, np.where(rows.is_voltage, 3, 2)), effect)
            used, left = limits.used.value, rows.back_off - FIRM_MARGIN - limits.used.value
            bought = np.minimum(used, left) + limits.excess.value > _UNUSED
            cleared[limits.step[bought]] = False
        return Prices(self.sites, parts, cleared)


class _ElasticLimits(Block):
    """value + slope x <= bound + margin used + excess; a current counts by its magnitude."""

    def __init__(
        self,
        names: Sequence[str],
        by_step: Sequence[Rows],
        x: cp.Variable | None,
        reach: FloatArray,
    ) -> None:
        super().__init__(names)
        self.rows = rows = Rows.joined(by_step)
        if x is None or not rows.value.size:
            return
        self.step = step = np.repeat(np.arange(len(by_step)), [len(r.value) for r in by_step])
        blocks = [
            csr_array(r.significant_slope(span)) for r, span in zip(by_step, reach, strict=True)
        ]
        slope = csr_array(block_diag(blocks))
        self.used = self.vector("margin_used", step, rows.limit, nonneg=True)
        self.excess = self.vector("excess", step, rows.limit, nonneg=True)
        eased = rows.bound + self.used + self.excess
        self.add("margin", self.used <= rows.back_off - FIRM_MARGIN, step, rows.limit)
        if (real := np.flatnonzero(~rows.is_current)).size:
            rule = rows.value[real].real + slope[real].real @ x <= eased[real]
            self._linear = self.add("limit", rule, step[real], rows.limit[real])
        if (cone := np.flatnonzero(rows.is_current)).size:
            self._turn = np.exp(-1j * np.angle(rows.value[cone]))
            turned = diags_array(self._turn) @ slope[cone]
            self._along, self._across = np.abs(rows.value[cone]) + turned.real @ x, turned.imag @ x
            self._span = 2 * np.maximum(rows.bound[cone], 1)
            rule = _magnitude_at_most(self._along, self._across, eased[cone], self._span)
            self._cone = self.add("ampacity", rule, step[cone], rows.limit[cone])

    def weights(self) -> np.ndarray:
        """w for each row, such that Re(w slope) is what its dual makes of an injection."""
        weight, is_current = np.zeros(len(self.step), dtype=complex), self.rows.is_current
        if not is_current.all():
            weight[~is_current] = self._linear.dual_value
        if is_current.any():
            top, sides = self._cone.dual_value
            dual = top * (1 + 1 / self._span) + sides.reshape(2, -1)[1] * (1 - 1 / self._span)
            phasor = self._along.value + 1j * self._across.value
            weight[is_current] = dual * self._turn * np.exp(-1j * np.angle(phasor))
        return weight


def _magnitude_at_most(
    along: cp.Expression, across: cp.Expression, most: cp.Expression, span: FloatArray
) -> cp.Constraint:
    """along² + across² <= most², written as across² <= (most - along)(most + along).

    A current near its limit makes the first form a difference of two nearly equal hundreds, on
    which the solver fails. Divided by `span`, twice the limit, the second's entries are about 1.
    """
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
