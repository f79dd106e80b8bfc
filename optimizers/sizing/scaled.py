"""The dispatch's own device models, for devices whose size is still to be chosen.

A device at a share s of its size obeys the same constraints with every constant multiplied by s:
its variables become stored energy, homes × temperature and so on. A squared cost c(y) becomes its
perspective, s c(y / s). All of that is convex, so no variable has to say whether a device exists.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from optimizers.devices.base import DeviceModel
from optimizers.modelling.affine import Affine, Constraint, Squares, joined
from optimizers.modelling.blocks import Block
from scenarios.arrays import FloatArray, IntArray


class Scaled(Block):
    def __init__(self, model: DeviceModel, share: Affine) -> None:
        super().__init__(model.things)
        self._share, self.variables = share, list(model.variables)
        for family in model.constraints:
            constraint = family.item
            device = family.element.reshape(-1, 1) if constraint.sense == "cone" else family.element
            scaled = Constraint(constraint.sense, self._scaled(constraint.expression, device))
            self.add(family.name, scaled, family.step, family.element)
        device = np.tile(np.arange(share.size), len(model.horizon))
        self.p, self.q = (self._scaled(power, device) for power in (model.p, model.q))
        cost = model.own_cost()
        self.cost = Affine(0, cost.linear.terms) + self._perspective(cost.squared)

    def _scaled(self, expression: Affine, device: IntArray) -> Affine:
        shape, size = expression.shape, expression.size
        column = np.broadcast_to(device, shape).ravel() if device.ndim > 1 else device
        entries = (expression.constant.ravel(), (np.arange(size), column))
        constant = csr_array(entries, (size, self._share.size)) @ self._share
        return Affine(np.zeros(shape), expression.terms) + constant.reshape(*shape)

    def _perspective(self, squared: Sequence[Squares]) -> Affine:
        """Σ weight y² <= cost share, as one cone for each device."""
        if not any(len(part.element) for part in squared):
            return Affine(0)
        device = np.concatenate([part.element for part in squared])
        entries = self._scaled(joined(2 * np.sqrt(s.weight) * s.vector for s in squared), device)
        costly, row, count = np.unique(device, return_inverse=True, return_counts=True)
        order, place = np.argsort(row, kind="stable"), np.empty(len(row), dtype=int)
        place[order] = np.arange(len(row)) - np.repeat(np.cumsum(count) - count, count)
        width, first = count.max(), np.zeros(len(costly), dtype=int)
        sides = entries.reshape(1, -1).added_up(row * width + place, len(costly) * width)
        cost, share = self.vector("cost", first, costly), self._share[costly]
        parts = [part.reshape(len(costly), -1) for part in (cost + share, cost - share, sides)]
        self.add("perspective", Constraint("cone", joined(parts, axis=1)), first, costly)
        return cost.sum()


def costs_by_device(model: DeviceModel) -> FloatArray:
    """Of a solved model."""
    cost, count = model.own_cost(), len(model.things)
    device = {family.item: family.element for family in model.variables}
    total = np.zeros(count)
    for variable, _, column, factor in cost.linear.terms:
        total += np.bincount(device[variable][column], factor * variable.value[column], count)
    for weight, vector, thing in cost.squared:
        total += np.bincount(thing, weight * vector.value**2, count)
    return total
