"""Why no plan holds: the devices' constraints that stand between a limit and its remedy."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from optimizers.devices.base import DeviceModel
from optimizers.modelling.affine import Affine
from optimizers.networks.base import Prices
from scenarios.arrays import FloatArray, IntArray

_LEAST_SHARE = 0.02  # of the most that any family of constraints is worth
_MOST_NAMED = 4


@dataclass(frozen=True)
class Obstacle:
    kind: str
    rule: str  # the family's name
    devices: tuple[str, ...]  # those that it holds back, the one that matters most first


def obstacles(models: Sequence[DeviceModel], prices: Prices) -> list[Obstacle]:
    """Ranked by their duals, which a broken limit's penalty raises far above any real cost.

    The duals of an elastic program are a certificate that the strict one is infeasible. Each is
    weighed by the size of its constraint, so that kW, kWh and °C compare.
    """
    worth: dict[tuple[str, str], dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for model in models:
        for rule, thing, dollars in _held_back(model, prices):
            for device, value in zip(thing, dollars, strict=True):
                worth[model.devices.kind, rule][model.things[device]] += value
    total = {key: sum(devices.values()) for key, devices in worth.items()}
    found = []
    for key in sorted(total, key=total.__getitem__, reverse=True)[:_MOST_NAMED]:
        if total[key] > _LEAST_SHARE * max(total.values()):
            devices = sorted(worth[key], key=worth[key].__getitem__, reverse=True)
            least = _LEAST_SHARE * worth[key][devices[0]]
            found.append(Obstacle(*key, tuple(d for d in devices if worth[key][d] > least)))
    return found


def _held_back(model: DeviceModel, prices: Prices) -> Iterator[tuple[str, IntArray, FloatArray]]:
    duals = {rule.name: rule.item.dual for rule in model.constraints}
    for rule in model.constraints:
        item, expression = rule.item, rule.item.expression
        if item.sense == "cone":
            yield rule.name, rule.element, item.dual[:, 0] * expression.value[:, 0]
        elif item.sense == "at most":
            # Where two opposite rules pin a value, only the difference of their duals is real.
            dual = np.maximum(item.dual - duals.get(_opposite(rule.name), 0), 0)
            parts = (Affine(np.zeros(expression.shape), [term]) for term in expression.terms)
            yield rule.name, rule.element, (dual * sum(abs(part.value) for part in parts)).ravel()
    # Power that is no variable is held as if by a rule: firm load, and PV without a budget.
    column = np.searchsorted(prices.sites, model.devices.site)
    scarcity = prices.parts[:, 2:, 0].sum(axis=1)[:, column] * ~prices.cleared[:, None]
    fixed_kw, devices = model.p.constant, np.arange(len(model.things))
    harm = model.horizon.step_h * np.maximum(-scarcity * fixed_kw, 0)
    yield "firm_load", devices, (harm * (fixed_kw < 0)).sum(axis=0)
    yield "fixed_power", devices, (harm * (fixed_kw > 0) * (model.p_range_kw == 0)).sum(axis=0)


def _opposite(rule: str) -> str:
    for pair in (("lowest", "highest"), ("injecting", "absorbing")):
        for one, other in (pair, pair[::-1]):
            if one in rule:
                return rule.replace(one, other)
    return ""
