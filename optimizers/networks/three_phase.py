"""The `three-phase` network model: the real feeder, linearised where OpenDSS last found it."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dss_models.network.model import BoolArray, ComplexArray, FloatArray
from dss_models.network.readings import OperatingPoint
from dss_models.network.sensitivity import JacobianPattern, Sensitivity
from optimizers.modelling.affine import Affine, Constraint, cone, joined, squares
from optimizers.modelling.blocks import Block
from optimizers.networks.base import (
    BINDS_WITHIN,
    FIRM_MARGIN,
    LEAST_LOSS_PRICE_PER_KWH,
    Injections,
    NetworkModel,
    NetworkTerms,
    Prices,
)
from optimizers.networks.working_set import LimitRows, WorkingSet

_MARGIN_WORTH = 0.03  # of the penalty, so that no limit is broken to keep another's margin
_UNUSED = 1e-3  # less of a margin or an excess is the solver's rounding


class ThreePhase(NetworkModel):
    @cached_property
    def _working_sets(self) -> list[WorkingSet]:
        return [
            WorkingSet(self.limits.quantities, low, high, self.connected_kw)
            for low, high in zip(self.limits.low, self.limits.high, strict=True)
        ]

    @cached_property
    def _limit_names(self) -> list[str]:
        """As `LimitRows.limit` numbers them."""
        names = [*self.limits.quantities.row_names, *(f"crowd.{phase}" for phase in "123")]
        return [f"{side}_{name}" for side in ("max", "min") for name in names]

    def observe(self, points: Sequence[OperatingPoint], surprised: bool = False) -> None:
        super().observe(points)
        if self.observations == 1:
            self._structure = JacobianPattern(self.network, points[0].admittance, self.sites)
        self._sensitivities = [Sensitivity(self._structure, point) for point in points]
        self._rows = [
            watched.update(point.readings.quantities, sensitivity, surprised)
            for watched, point, sensitivity in zip(
                self._working_sets, points, self._sensitivities, strict=True
            )
        ]

    def terms(self, injections: Injections) -> NetworkTerms:
        """In x: the change since the rehearsal in each kW and kvar that can move."""
        steps, at = len(self.points), np.searchsorted(self.sites, injections.sites)
        reach = np.zeros((steps, 2, len(self.sites)))
        reach[:, 0, at], reach[:, 1, at] = injections.p_range_kw, injections.q_range_kvar
        names = [self.network.sites.name[site] for site in self.sites]
        sites = Block([f"{unit}_{name}" for unit in ("kw", "kvar") for name in names])
        now = np.array([point.site_kva[injections.sites] for point in self.points])
        change = joined([injections.p - now.real, injections.q - now.imag], axis=1)
        change = change.added_up(np.concatenate([at, at + len(names)]), 2 * len(names))
        x = _gathered(sites, change, reach.reshape(steps, -1) > 0)

        # Imports are the loads and the losses, less the injections. That loads draw less at a
        # lower voltage is left out, or the plan would save money by serving less.
        price = self.price_per_kwh
        loss_price = (price + self.loss_cost_per_kwh)[:, None, None]
        slope = loss_price * np.array([s.losses for s in self._sensitivities])
        slope[:, 0] -= price[:, None]
        curvature = np.array([_loss_bound(self._sensitivities[t], reach[t]) for t in range(steps)])
        curvature *= np.maximum(loss_price, LEAST_LOSS_PRICE_PER_KWH) / 2
        trial_cost = sum(
            price[t] * point.readings.source_kw + self.loss_cost_per_kwh * point.readings.losses_kw
            for t, point in enumerate(self.points)
        )
        cost = self.step_h * (trial_cost + (slope[reach > 0] * x).sum())
        cost += squares(self.step_h * curvature[reach > 0], x)

        limits = _ElasticLimits(self._limit_names, self._rows, x, reach)
        penalty = self.excess_penalty(limits.excess) + self.caution(x, reach[reach > 0])
        penalty += self.excess_price * _MARGIN_WORTH * limits.used.sum()
        prices = partial(self._prices, self._sensitivities, limits, x, reach)
        return NetworkTerms([sites, limits], cost, penalty, limits.worst, limits.binds, prices)

    def marginal_losses(self) -> Prices:
        unmoved = np.zeros((len(self.points), 2, len(self.sites)))
        return self._prices(self._sensitivities, None, None, unmoved)

    def _prices(
        self,
        sensitivities: Sequence[Sensitivity],
        limits: "_ElasticLimits | None",
        x: Affine | None,
        reach: FloatArray,
    ) -> Prices:
        """A limit's part is its dual times its slope. Losses are marginal at the plan."""
        parts, change = self.wholesale_parts(), np.zeros(reach.shape)
        if x is not None:
            change[reach > 0] = x.value
        for t, sensitivity in enumerate(sensitivities):
            moved = sensitivity.loss_curvature(change[t, 0] + 1j * change[t, 1])
            loss_price = self.price_per_kwh[t] + self.loss_cost_per_kwh
            parts[t, 1] = -loss_price * (sensitivity.losses + moved)
        cleared = np.ones(len(parts), dtype=bool)
        if limits:
            weight, rows = limits.weights(), limits.rows
            effect = (weight[:, None, None] * rows.slope).real / self.step_h
            np.subtract.at(parts, (limits.step, np.where(rows.is_voltage, 3, 2)), effect)
            used, left = limits.used.value, rows.back_off - FIRM_MARGIN - limits.used.value
            bought = np.minimum(used, left) + limits.excess.value > _UNUSED
            cleared[limits.step[bought]] = False
        return Prices(self.sites, parts, cleared)


def _gathered(sites: Block, change: Affine, free: BoolArray) -> Affine:
    """The free entries. A sum of several variables becomes one, which keeps dense rows short."""
    count = sum(np.bincount(term.row, minlength=change.size) for term in change.terms)
    several = free & (np.reshape(count + np.zeros(change.size), free.shape) > 1)
    total = sites.variable("change", several)
    sites.require("site_balance", total == change, several)
    return (total + change * ~several)[free]


class _ElasticLimits(Block):
    """value + slope x <= bound + margin used + excess; a current counts by its magnitude."""

    def __init__(
        self, names: Sequence[str], by_step: Sequence[LimitRows], x: Affine, reach: FloatArray
    ) -> None:
        super().__init__(names)
        self.rows = rows = LimitRows.joined(by_step)
        self.step = step = np.repeat(np.arange(len(by_step)), [len(r.value) for r in by_step])
        current = rows.is_magnitude
        self._turn = np.where(current, np.exp(-1j * np.angle(rows.value)), 1)
        value, slope = (self._turn * rows.value).real, _block_diagonal(by_step, reach, self._turn)
        self._along = value + slope.real @ x
        self._across = slope[np.flatnonzero(current)].imag @ x
        self.used = self.vector("margin_used", step, rows.limit, nonneg=True)
        self.excess = self.vector("excess", step, rows.limit, nonneg=True)
        eased = rows.bound + self.used + self.excess
        self._span = 2 * np.maximum(rows.bound[current], 1)
        self.add("margin", self.used <= rows.back_off - FIRM_MARGIN, step, rows.limit)
        constraint = self._along[~current] <= eased[~current]
        self._linear = self.add("limit", constraint, step[~current], rows.limit[~current])
        constraint = _magnitude_at_most(
            self._along[current], self._across, eased[current], self._span
        )
        self._cone = self.add("ampacity", constraint, step[current], rows.limit[current])

    def worst(self) -> float:
        return float(np.max(self.excess.value - FIRM_MARGIN, initial=0))

    def binds(self) -> bool:
        value = np.where(self.rows.is_magnitude, np.abs(self._phasors()), self._along.value)
        return bool((value > self.rows.bound - BINDS_WITHIN).any())

    def weights(self) -> Any:
        """w for each row, such that Re(w slope) is what its dual makes of an injection."""
        weight, current = np.zeros(len(self.step)), self.rows.is_magnitude
        top, _, side = self._cone.dual.T
        weight[~current] = self._linear.dual
        weight[current] = top * (1 + 1 / self._span) + side * (1 - 1 / self._span)
        return np.exp(-1j * np.angle(self._phasors()) * current) * weight * self._turn

    def _phasors(self) -> ComplexArray:
        phasors = self._along.value.astype(complex)
        phasors[self.rows.is_magnitude] += 1j * self._across.value
        return phasors


def _block_diagonal(
    by_step: Sequence[LimitRows], reach: FloatArray, turn: ComplexArray
) -> csr_array:
    """Each step's rows act on that step's part of x alone."""
    entries, top, left = [], 0, 0
    for rows, span in zip(by_step, reach, strict=True):
        slope = rows.significant_slope(span)
        row, column = np.nonzero(slope)
        entries.append((slope[row, column] * turn[top + row], top + row, left + column))
        top, left = top + slope.shape[0], left + slope.shape[1]
    factor, row, column = map(np.concatenate, zip(*entries, strict=True))
    return csr_array((factor, (row, column)), (top, left))


def _magnitude_at_most(along: Affine, across: Affine, most: Affine, span: FloatArray) -> Constraint:
    """along² + across² <= most², written as across² <= (most - along)(most + along).

    A current near its limit makes the first form a difference of two nearly equal hundreds, on
    which the solver fails. Divided by `span`, twice the limit, the second's entries are about 1.
    """
    room, total = most - along, 1 / span * (most + along)
    return cone(room + total, 2 / np.sqrt(span) * across, room - total)


def _loss_bound(sensitivity: Sensitivity, reach: FloatArray) -> FloatArray:
    """A diagonal above the losses' Hessian, exact when all sites move together across their range.

    The full Hessian would couple every site to every other. The bound also serves as the proximal
    term that keeps each round near the point where the linearisation is true.
    """
    together = np.array(
        [sensitivity.loss_curvature(unit * reach[part])[part] for part, unit in enumerate((1, 1j))]
    )
    return np.divide(np.abs(together), reach, out=np.zeros_like(reach), where=reach > 0)
