"""Why no plan holds: the devices' constraints that stand between a limit and its remedy."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from optimizers.blocks import slopes
from optimizers.devices.base import DeviceModel
from optimizers.network import Prices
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
    for rule in model.rules:
        item = rule.item
        if isinstance(item, cp.SOC):
            yield rule.name, rule.thing, item.dual_value[0] * item.args[0].value
        elif not isinstance(item, cp.constraints.Equality):
            size = sum(abs(slope).T @ np.abs(x.value) for x, slope in slopes(item.expr))
            yield rule.name, rule.thing, np.ravel(item.dual_value, order="F") * size
    # Power that is no variable, such as PV without a curtailment budget, is held as if by a rule.
    scarcity = prices.parts[:, 2:, 0].sum(axis=1)[
        :, np.searchsorted(prices.sites, model.devices.site)
    ]
    harm = np.maximum(-scarcity * model.p.value, 0) * (model.p_range_kw == 0)
    yield "fixed_power", np.arange(len(model.things)), model.horizon.step_h * harm.sum(axis=0)
