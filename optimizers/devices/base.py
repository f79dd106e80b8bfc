"""What every device model offers the dispatch, and the pieces that the models share.

Expressions are [step, device], in kW, kvar, kWh, °C and dollars.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from optimizers.horizon import Horizon
from optimizers.modelling.affine import FREE, Affine, Cost, joined, squares
from optimizers.modelling.blocks import Block
from scenarios.arrays import BoolArray, FloatArray
from scenarios.devices.base import Devices

# How the choice between a device's two directions is made. An array fixes it: True is forward.
Modes: TypeAlias = Literal["relaxed", "binary"] | BoolArray
_ROUNDING = 2e-3  # of a rating: what an interior-point solver leaves of a flow that should be 0


class DeviceModel(Block, ABC):
    """The variables and constraints of one kind of device over one horizon."""

    of: ClassVar[type[Devices]]

    drive: Affine
    p: Affine
    q: Affine
    level: Affine
    p_range_kw: FloatArray  # how far the dispatch can move each injection; 0 where it cannot
    q_range_kvar: FloatArray

    def __init__(self, devices: Any, horizon: Horizon, modes: Modes) -> None:
        """Reactive power is zero unless `build` says otherwise."""
        super().__init__(devices.name)
        self.devices, self.horizon = devices, horizon
        self.everywhere = np.ones((len(horizon), len(devices.name)), dtype=bool)
        self.q_range_kvar = np.zeros(self.everywhere.shape)
        self.q = Affine(self.q_range_kvar)
        self._shares: tuple[Affine, Affine] | None = None
        self.build(devices, horizon, modes)

    @abstractmethod
    def build(self, devices: Any, horizon: Horizon, modes: Modes) -> None: ...

    @staticmethod
    def cost(devices: Any, horizon: Horizon, drive: Affine, p: Affine, level: Affine) -> Cost:
        """The kind's terms of the objective, for variables or for what was applied."""
        return FREE

    @staticmethod
    def modes_for_sizing(horizon: Horizon) -> Modes:
        """Relaxed, unless that would promise far more than real modes can keep."""
        return "relaxed"

    @abstractmethod
    def setpoints(self) -> tuple[FloatArray, FloatArray]:
        """The solved drive and reactive power, with the solver's rounding trimmed off."""

    def own_cost(self) -> Cost:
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

    def runs_both_ways(self) -> bool:
        if self._shares is None:
            return False
        return bool(np.minimum(*(share.value for share in self._shares)).max() > _ROUNDING)

    def served_level(self) -> Affine:
        """A level with low <= level <= high: the service, and the handover after the last step."""
        name, envelope = self.devices.level_name, self.horizon.envelope
        level = self.variable(name, self.everywhere)
        self.require(f"lowest_{name}", level >= envelope.low)
        self.require(f"highest_{name}", level <= envelope.high)
        return level

    def power_factor(self, active: Affine, kvar_per_kw: FloatArray) -> None:
        """|Q| <= tan(acos(pf)) |P|."""
        most, reactive = kvar_per_kw * active, self.q_range_kvar > 0
        self.require("power_factor_injecting", self.q <= most, reactive)
        self.require("power_factor_absorbing", -self.q <= most, reactive)

    def two_way(
        self, names: tuple[str, str], forward_kw: FloatArray, backward_kw: FloatArray, modes: Modes
    ) -> "TwoWay":
        """0 <= forward <= u forward_kw and 0 <= backward <= (1 - u) backward_kw, with u binary."""
        if not isinstance(modes, str):
            choice = (forward_kw > 0) & (backward_kw > 0)
            forward_kw = forward_kw * (modes | ~choice)
            backward_kw = backward_kw * ~(modes & choice)
        forward = self.variable(f"{names[0]}_kw", forward_kw > 0, nonneg=True)
        backward = self.variable(f"{names[1]}_kw", backward_kw > 0, nonneg=True)
        used, both = (forward_kw > 0) | (backward_kw > 0), (forward_kw > 0) & (backward_kw > 0)
        forward_share = _reciprocal(forward_kw) * forward
        backward_share = _reciprocal(backward_kw) * backward
        if isinstance(modes, str) and modes == "binary":
            mode = self.variable(f"is_{names[0]}", both, boolean=True)
            self.require(f"{names[0]}_rating", forward_share <= mode, both)
            self.require(f"{names[1]}_rating", backward_share <= 1 - mode, both)
            used &= ~both
        # Where there is reactive power, the inverter's cone already says this.
        used &= self.q_range_kvar == 0
        self.require("rating", forward_share + backward_share <= 1, used)
        self._shares = (forward_share, backward_share)
        return TwoWay(forward, backward)


@dataclass(frozen=True)
class TwoWay:
    """Two flows of which a real device runs only one at a time."""

    forward: Affine
    backward: Affine


def previous(series: Affine, before: FloatArray) -> Affine:
    """Each step's predecessor."""
    return joined([before[None], series[:-1]])


def cycling(devices: Any, horizon: Horizon, drive: Affine) -> Cost:
    """Σ cost (P[t] - P[t-1])² / (rating step), which scales with size and not with the step."""
    weight = devices.settings.cycling_cost / (devices.rating_kw * horizon.step_h)
    return squares(weight, drive - previous(drive, horizon.state.drive_kw))


def _reciprocal(values: FloatArray) -> FloatArray:
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)
