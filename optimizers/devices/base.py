"""What every device model offers the dispatch, and the pieces that the models share.

Expressions are [step, device], in kW, kvar, kWh, °C and dollars.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeAlias

import cvxpy as cp
import numpy as np

from optimizers.blocks import Block, scaled, squares
from optimizers.horizon import Horizon
from scenarios.arrays import BoolArray, FloatArray
from scenarios.devices.base import Devices

# How the choice between a device's two directions is made. An array fixes it: True is forward.
Modes: TypeAlias = Literal["relaxed", "binary"] | BoolArray


class DeviceModel(Block, ABC):
    """The variables and constraints of one kind of device over one horizon."""

    of: ClassVar[type[Devices]]

    drive: cp.Expression
    p: cp.Expression
    q: cp.Expression
    level: cp.Expression
    p_range_kw: FloatArray  # how far the dispatch can move each injection; 0 where it cannot
    q_range_kvar: FloatArray

    def __init__(self, devices: Any, horizon: Horizon, modes: Modes) -> None:
        """Reactive power is zero unless `build` says otherwise."""
        super().__init__(devices.name)
        self.devices, self.horizon = devices, horizon
        self.everywhere = np.ones((len(horizon), len(devices.name)), dtype=bool)
        self.q_range_kvar = np.zeros(self.everywhere.shape)
        self.q = cp.Constant(self.q_range_kvar)
        self._shares: tuple[cp.Expression, cp.Expression] | None = None
        self.build(devices, horizon, modes)

    @abstractmethod
    def build(self, devices: Any, horizon: Horizon, modes: Modes) -> None: ...

    @staticmethod
    def cost(
        devices: Any, horizon: Horizon, drive: cp.Expression, p: cp.Expression, level: cp.Expression
    ) -> cp.Expression:
        """The kind's terms of the objective, for variables or for what was applied."""
        return cp.Constant(0.0)

    @abstractmethod
    def setpoints(self) -> tuple[FloatArray, FloatArray]:
        """The solved drive and reactive power, with the solver's rounding trimmed off."""

    def own_cost(self) -> cp.Expression:
        return self.cost(self.devices, self.horizon, self.drive, self.p, self.level)

    def directions(self) -> BoolArray:
        """Modes under which the solved levels can still be reached."""
        return np.asarray(self.drive.value >= 0)

    def forward_share(self) -> FloatArray:
        """How much of its solved running is forward; 0 for a device that is idle or one-way."""
        if self._shares is None:
            return np.zeros(self.everywhere.shape)
        forward, backward = (np.maximum(share.value, 0) for share in self._shares)
        return np.where(forward + backward > 0.01, forward / (forward + backward + 1e-12), 0)

    def served_level(self) -> cp.Expression:
        """A level with low <= level <= high: the service, and the handover after the last step."""
        name, envelope = self.devices.level_name, self.horizon.envelope
        level = self.variable(name, self.everywhere)
        self.require(f"lowest_{name}", level >= envelope.low)
        self.require(f"highest_{name}", level <= envelope.high)
        return level

    def power_factor(self, active: cp.Expression, kvar_per_kw: FloatArray) -> None:
        """|Q| <= tan(acos(pf)) |P|."""
        most, reactive = scaled(kvar_per_kw, active), self.q_range_kvar > 0
        self.require("power_factor_injecting", self.q <= most, reactive)
        self.require("power_factor_absorbing", -self.q <= most, reactive)

    def two_way(
        self, names: tuple[str, str], forward_kw: FloatArray, backward_kw: FloatArray, modes: Modes
    ) -> "TwoWay":
        """0 <= forward <= u forward_kw and 0 <= backward <= (1 - u) backward_kw, with u binary."""
        if not isinstance(modes, str):
            choice = (forward_kw > 0) & (backward_kw > 0)
            forward_kw, backward_kw = (
                forward_kw * (modes | ~choice),
                backward_kw * ~(modes & choice),
            )
        forward = self.variable(f"{names[0]}_kw", forward_kw > 0, nonneg=True)
        backward = self.variable(f"{names[1]}_kw", backward_kw > 0, nonneg=True)
        used, both = (forward_kw > 0) | (backward_kw > 0), (forward_kw > 0) & (backward_kw > 0)
        forward_share = cp.multiply(_reciprocal(forward_kw), forward)
        backward_share = cp.multiply(_reciprocal(backward_kw), backward)
        if isinstance(modes, str) and modes == "binary":
            mode = self.variable(f"is_{names[0]}", both, boolean=True)
            self.require(f"{names[0]}_rating", forward_share <= mode, both)
            self.require(f"{names[1]}_rating", backward_share <= 1 - mode, both)
            used &= ~both
        self.require("rating", forward_share + backward_share <= 1, used)
        self._shares = (forward_share, backward_share)
        return TwoWay(forward, backward)


@dataclass(frozen=True)
class TwoWay:
    """Two flows of which a real device runs only one at a time."""

    forward: cp.Expression
    backward: cp.Expression


def previous(series: cp.Expression, before: FloatArray) -> cp.Expression:
    """Each step's predecessor."""
    first = cp.Constant(before[None, :])
    return first if series.shape[0] == 1 else cp.vstack([first, series[:-1]])


def each_step(values: FloatArray, like: cp.Expression) -> FloatArray:
    return np.broadcast_to(values, like.shape)


def cycling(devices: Any, horizon: Horizon, drive: cp.Expression) -> cp.Expression:
    """Σ cost (P[t] - P[t-1])² / (rating step), which scales with size and not with the step."""
    weight = devices.settings.cycling_cost / (devices.rating_kw * horizon.step_h)
    return squares(weight, drive - previous(drive, horizon.state.drive_kw))


def _reciprocal(values: FloatArray) -> FloatArray:
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)
