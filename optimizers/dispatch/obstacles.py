"""Explain why no schedule holds: find the devices' constraints that prevent keeping a limit."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from optimizers.devices.base import DeviceModel
from optimizers.modelling.affine import Affine
from optimizers.networks.base import Prices
from scenarios.arrays import FloatArray, IntArray

# Constraints also have small duals from ordinary costs. Any constraint or device below this share
# of the largest is left out for that reason.
_LEAST_SHARE = 0.02
_MOST_OBSTACLES = 4  # keeps the report's explanation short


@dataclass(frozen=True)
class Obstacle:
    """A family of constraints that stops one kind of device from relieving a broken limit."""

    kind: str  # of device
    rule: str  # the name of the family of constraints
    devices: tuple[str, ...]  # the devices that it restricts, the most important first


def find_obstacles(models: Sequence[DeviceModel], prices: Prices) -> list[Obstacle]:
    """Return the obstacles in a solved program that breaks a limit, the most important first.

    The penalty on a broken limit raises the duals of the constraints that cause it far above any
    real cost. Each dual is multiplied by the size of its constraint, which gives dollars, so that
    constraints in kW, kWh and °C can be compared.
    """
    # Dollars by (kind of device, constraint), and then by device.
    dollars: dict[tuple[str, str], dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for model in models:
        for constraint, indices, values in _constraint_dollars(model, prices):
            for device, value in zip(indices, values, strict=True):
                dollars[model.devices.kind, constraint][model.element_names[device]] += value
    total = {key: sum(by_device.values()) for key, by_device in dollars.items()}
    found = []
    for key in sorted(total, key=total.__getitem__, reverse=True)[:_MOST_OBSTACLES]:
        if total[key] > _LEAST_SHARE * max(total.values()):
            by_device = dollars[key]
            devices = sorted(by_device, key=by_device.__getitem__, reverse=True)
            least = _LEAST_SHARE * by_device[devices[0]]
            found.append(Obstacle(*key, tuple(d for d in devices if by_device[d] > least)))
    return found


def _constraint_dollars(
    model: DeviceModel, prices: Prices
) -> Iterator[tuple[str, IntArray, FloatArray]]:
    """Yield each inequality's name, and for each of its entries the device and dual × size."""
    duals = {family.name: family.item.dual for family in model.constraints}
    for family in model.constraints:
        constraint, expression = family.item, family.item.expression
        if constraint.sense == "cone":
            yield (
                family.name,
                *model.by_device(family, constraint.dual[:, 0] * expression.value[:, 0]),
            )
        elif constraint.sense == "at most":
            # Where a lower and an upper bound meet, only the difference of their duals counts.
            opposite = duals.get(_opposite_bound(family.name), 0) if model.has_paired_bounds else 0
            dual = np.maximum(constraint.dual - opposite, 0)
            parts = (Affine(np.zeros(expression.shape), [term]) for term in expression.terms)
            size = sum(abs(part.value) for part in parts)
            yield family.name, *model.by_device(family, (dual * size).ravel())
    # Firm load, and PV that may not be curtailed, are constants and so have no dual. They are
    # valued at the congestion and voltage prices of their sites, in the steps that break a limit.
    column = np.searchsorted(prices.sites, model.devices.site)
    limit_price = prices.parts[:, 2:, 0].sum(axis=1)[:, column] * ~prices.cleared[:, None]
    fixed_kw, devices = model.p.constant, np.arange(len(model.element_names))
    harm = model.horizon.step_h * np.maximum(-limit_price * fixed_kw, 0)
    yield "firm_load", devices, (harm * (fixed_kw < 0)).sum(axis=0)
    yield "fixed_power", devices, (harm * (fixed_kw > 0) * (model.p_range_kw == 0)).sum(axis=0)


def _opposite_bound(name: str) -> str:
    """Return the name of the constraint that bounds the same value from the other side, or ""."""
    for pair in (("lowest", "highest"), ("injecting", "absorbing")):
        for one, other in (pair, pair[::-1]):
            if one in name:
                return name.replace(one, other)
    return ""
