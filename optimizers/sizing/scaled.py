"""The dispatch's own device models, for devices whose size is still to be chosen.

A device at a share s of its size obeys the same constraints with every constant multiplied by s:
its variables become stored energy, homes × temperature and so on. A squared cost c(y) becomes its
perspective, s c(y / s). All of that is convex, so no variable has to say whether a device exists.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from optimizers.devices.base import DeviceModel
from optimizers.modelling.affine import FREE, Affine, Constraint, Squares, joined
from optimizers.modelling.blocks import Block
from scenarios.arrays import FloatArray, IntArray


class ScaledDeviceModel(Block):
    """A device model in which each device's size is the variable `share` of its full size."""

    def __init__(self, model: DeviceModel, share: Affine, cost: bool = True) -> None:
        """Without `cost`, the model has no cones for the squared costs, and its cost is 0."""
        super().__init__(model.element_names)
        self._share, self.variables = share, list(model.variables)
        for family in model.constraints:
            constraint = family.item
            device = family.element.reshape(-1, 1) if constraint.sense == "cone" else family.element
            scaled = Constraint(constraint.sense, self._scaled(constraint.expression, device))
            self.add(family.name, scaled, family.step, family.element)
        device = np.tile(np.arange(share.size), len(model.horizon))
        powers = (model.drive, model.p, model.q)
        self.drive, self.p, self.q = (self._scaled(power, device) for power in powers)
        own = model.operating_cost() if cost else FREE
        self.cost = Affine(0, own.linear.terms) + self._perspective(own.squared)

    def setpoints(self) -> tuple[FloatArray, FloatArray]:
        """Return the solved drive and reactive power, at the solved sizes."""
        return self.drive.value, self.q.value

    def _scaled(self, expression: Affine, device: IntArray) -> Affine:
        """Multiply each entry's constant by the share of that entry's `device`."""
        shape, size = expression.shape, expression.size
        column = np.broadcast_to(device, shape).ravel() if device.ndim > 1 else device
        entries = (expression.constant.ravel(), (np.arange(size), column))
        constant = csr_array(entries, (size, self._share.size)) @ self._share
        return Affine(np.zeros(shape), expression.terms) + constant.reshape(*shape)

    def _perspective(self, squared: Sequence[Squares]) -> Affine:
        """Return the sum of new variables c, one for each device, with Σ weight y² <= c s.

        y are the device's squared expressions, scaled, and s is its share. The inequality is the
        second-order cone ‖(c - s, 2 √weight y)‖ <= c + s.
        """
        if not any(len(part.element) for part in squared):
            return Affine(0)
        device = np.concatenate([part.element for part in squared])
        entries = self._scaled(joined(2 * np.sqrt(s.weight) * s.vector for s in squared), device)
        # Lay the entries out with a row for each device that has any, padded with zeros.
        costly, row, count = np.unique(device, return_inverse=True, return_counts=True)
        order, column = np.argsort(row, kind="stable"), np.empty(len(row), dtype=int)
        column[order] = np.arange(len(row)) - np.repeat(np.cumsum(count) - count, count)
        width, step = count.max(), np.zeros(len(costly), dtype=int)
        sides = entries.reshape(1, -1).added_up(row * width + column, len(costly) * width)
        cost, share = self.vector("cost", step, costly), self._share[costly]
        parts = [part.reshape(len(costly), -1) for part in (cost + share, cost - share, sides)]
        self.add("perspective", Constraint("cone", joined(parts, axis=1)), step, costly)
        return cost.sum()


def costs_by_device(model: DeviceModel) -> FloatArray:
    """Return each device's part of a solved model's cost, without the linear part's constant."""
    cost, count = model.operating_cost(), len(model.element_names)
    device = {family.item: family.element for family in model.variables}
    total = np.zeros(count)
    for variable, _, column, factor in cost.linear.terms:
        total += np.bincount(device[variable][column], factor * variable.value[column], count)
    for weight, vector, element in cost.squared:
        total += np.bincount(element, weight * vector.value**2, count)
    return total
