"""What every device model offers the dispatch, and the pieces that the models share.

Expressions are [step, device], in kW, kvar, kWh, °C and dollars.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import cvxpy as cp
import numpy as np
from scipy.sparse import coo_array

from optimizers.horizon import Horizon
from scenarios.arrays import BoolArray, FloatArray

# How the choice between a device's two directions is made. An array fixes it: True is forward.
Modes: TypeAlias = Literal["relaxed", "binary"] | BoolArray


class DeviceModel(ABC):
    """The variables and constraints of one kind of device over one horizon."""

    drive: cp.Expression
    p: cp.Expression
    q: cp.Expression
    level: cp.Expression
    constraints: list[cp.Constraint]
    p_range_kw: FloatArray  # how far the dispatch can move each injection; 0 where it cannot
    q_range_kvar: FloatArray

    @abstractmethod
    def __init__(self, devices: Any, horizon: Horizon, modes: Modes) -> None: ...

    @staticmethod
    @abstractmethod
    def cost(
        devices: Any, horizon: Horizon, drive: cp.Expression, p: cp.Expression, level: cp.Expression
    ) -> cp.Expression:
        """The kind's terms of the objective, for variables or for what was applied."""

    @abstractmethod
    def setpoints(self) -> tuple[FloatArray, FloatArray]:
        """The solved drive and reactive power, with the solver's rounding trimmed off."""

    def directions(self) -> BoolArray:
        """Modes under which the solved levels can still be reached."""
        return np.asarray(self.drive.value >= 0)


@dataclass(frozen=True)
class TwoWay:
    """Two flows of which a real device runs only one at a time."""

    forward: cp.Expression
    backward: cp.Expression
    constraints: list[cp.Constraint]


def two_way(forward_kw: FloatArray, backward_kw: FloatArray, modes: Modes) -> TwoWay:
    """0 <= forward <= u forward_kw and 0 <= backward <= (1 - u) backward_kw, with u binary."""
    if not isinstance(modes, str):
        choice = (forward_kw > 0) & (backward_kw > 0)
        forward_kw, backward_kw = forward_kw * (modes | ~choice), backward_kw * ~(modes & choice)
    forward, backward = (
        variable(forward_kw > 0, nonneg=True),
        variable(backward_kw > 0, nonneg=True),
    )
    used, both = (forward_kw > 0) | (backward_kw > 0), (forward_kw > 0) & (backward_kw > 0)
    forward_share = cp.multiply(_reciprocal(forward_kw), forward)
    backward_share = cp.multiply(_reciprocal(backward_kw), backward)
    if isinstance(modes, str) and modes == "binary":
        mode = variable(both, boolean=True)
        constraints = at_most(forward_share - mode, 0, both)
        constraints += at_most(backward_share + mode, 1, both)
        constraints += at_most(forward_share + backward_share, 1, used & ~both)
        return TwoWay(forward, backward, constraints)
    return TwoWay(forward, backward, at_most(forward_share + backward_share, 1, used))


def variable(free: BoolArray, **attributes: bool) -> cp.Expression:
    """A matrix that is zero except where `free`. A solver does badly with variables held at 0."""
    where = np.flatnonzero(free)
    if not where.size:
        return cp.Constant(np.zeros(free.shape))
    scatter = coo_array(
        (np.ones(where.size), (where, np.arange(where.size))), (free.size, where.size)
    )
    return cp.reshape(scatter @ cp.Variable(where.size, **attributes), free.shape, order="C")


def at_most(left: cp.Expression, right: Any, where: BoolArray) -> list[cp.Constraint]:
    return [(left - right)[where] <= 0] if where.any() else []


def within(level: cp.Expression, horizon: Horizon) -> list[cp.Constraint]:
    """low <= level <= high: the service, and the handover after the last step."""
    return [level >= horizon.envelope.low, level <= horizon.envelope.high]


def power_factor(
    active: cp.Expression, q: cp.Expression, kvar_per_kw: FloatArray, where: BoolArray
) -> list[cp.Constraint]:
    """|Q| <= tan(acos(pf)) |P|."""
    most = scaled(kvar_per_kw, active)
    return [*at_most(q, most, where), *at_most(-q, most, where)]


def previous(series: cp.Expression, before: FloatArray) -> cp.Expression:
    """Each step's predecessor."""
    first = cp.Constant(before[None, :])
    return first if series.shape[0] == 1 else cp.vstack([first, series[:-1]])


def scaled(factor: FloatArray, series: cp.Expression) -> cp.Expression:
    """Entry by entry, with a factor for each device or, as a column, for each step."""
    return cp.multiply(np.broadcast_to(factor, series.shape), series)


def squares(weight: FloatArray, series: cp.Expression) -> cp.Expression:
    """Σ weight series², leaving out the entries that weigh nothing."""
    weight = np.broadcast_to(weight, series.shape)
    counted = weight > 0
    if not counted.any():
        return cp.Constant(0.0)
    return cp.sum_squares(cp.multiply(np.sqrt(weight[counted]), series[counted]))


def cycling(
    cost: float, p: cp.Expression, before_kw: FloatArray, rating_kw: FloatArray, step_h: float
) -> cp.Expression:
    """Σ cost (P[t] - P[t-1])² / (rating step), which scales with size and not with the step."""
    return squares(cost / (rating_kw * step_h), p - previous(p, before_kw))


def _reciprocal(values: FloatArray) -> FloatArray:
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)
