"""The base class of the device models, and the constraints and costs that they share.

Expressions are [step, device], in kW, kvar, kWh, °C and dollars. A device's *drive* is the signed
kW that it is told, and its *level* is its state variable, such as stored energy or temperature.
A two-way device runs *forward* when its drive is positive (discharging, heating), and otherwise
*backward* (charging, cooling). That direction is its *mode*.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from optimizers.horizon import Horizon
from optimizers.modelling.affine import FREE, Affine, Constraint, Cost, joined, squares
from optimizers.modelling.blocks import Block, Family
from scenarios.arrays import BoolArray, FloatArray, IntArray
from scenarios.devices.base import Devices

# "relaxed" lets a device run both ways at once, which keeps the program convex. "binary" gives each
# mode a binary variable. A [step, device] array fixes the modes, with True for forward.
Modes: TypeAlias = Literal["relaxed", "binary"] | BoolArray
_ROUNDING = 2e-3  # of a rating: what an interior-point solver leaves of a flow that should be 0


class DeviceModel(Block, ABC):
    """The variables and constraints of one kind of device over one horizon."""

    of: ClassVar[type[Devices]]  # the kind of device that this class models
    # Whether each lower bound, such as `lowest_energy_kwh`, has the entries of its upper bound.
    has_paired_bounds: ClassVar[bool] = True

    drive: Affine
    p: Affine  # kW injected into the feeder
    q: Affine  # kvar injected
    level: Affine  # at the end of each step
    p_range_kw: FloatArray  # how far the dispatch can move each injection; 0 where it cannot
    q_range_kvar: FloatArray

    def __init__(self, devices: Any, horizon: Horizon, modes: Modes) -> None:
        """Build the model. Reactive power is zero unless `build` sets `q` and `q_range_kvar`."""
        super().__init__(devices.name)
        self.devices, self.horizon = devices, horizon
        self.everywhere = np.ones((len(horizon), len(devices.name)), dtype=bool)
        self.q_range_kvar = np.zeros(self.everywhere.shape)
        self.q = Affine(self.q_range_kvar)
        self._shares: tuple[Affine, Affine] | None = None
        self.build(devices, horizon, modes)

    @abstractmethod
    def build(self, devices: Any, horizon: Horizon, modes: Modes) -> None:
        """Add the variables and constraints, and set `drive`, `p`, `level` and `p_range_kw`."""

    @staticmethod
    def cost(devices: Any, horizon: Horizon, drive: Affine, p: Affine, level: Affine) -> Cost:
        """Return this kind's terms of the objective, for variables or for applied values."""
        return FREE

    @staticmethod
    def moves_active_power(devices: Any, horizon: Horizon) -> bool:
        """Return whether the dispatch has any choice in these devices' active power."""
        return True

    @staticmethod
    def modes_for_sizing(horizon: Horizon) -> Modes:
        """Return the modes for a sizing program: relaxed, unless that promises far too much."""
        return "relaxed"

    @abstractmethod
    def setpoints(self) -> tuple[FloatArray, FloatArray]:
        """Return the solved drive and reactive power, clipped to remove the solver's rounding."""

    def operating_cost(self) -> Cost:
        """Return `cost` for this model's variables."""
        return self.cost(self.devices, self.horizon, self.drive, self.p, self.level)

    def directions(self) -> BoolArray:
        """Return fixed modes under which the solved levels can still be reached."""
        return np.asarray(self.drive.value >= 0)

    def forward_share(self) -> FloatArray:
        """Return forward / (forward + backward), with each solved flow as a share of its rating.

        It is 0 where a device is idle, and for a kind that has no two flows.
        """
        if self._shares is None:
            return np.zeros(self.everywhere.shape)
        forward, backward = (np.maximum(share.value, 0) for share in self._shares)
        return np.where(forward + backward > 0.01, forward / (forward + backward + 1e-12), 0)

    def runs_both_ways(self) -> bool:
        """Return whether any device runs forward and backward in one step of the solution."""
        if self._shares is None:
            return False
        return bool(np.minimum(*(share.value for share in self._shares)).max() > _ROUNDING)

    def by_device(
        self, family: Family[Constraint], values: FloatArray
    ) -> tuple[IntArray, FloatArray]:
        """Return the devices that a family of constraints binds, and their parts of `values`."""
        return family.element, values

    def served_level(self) -> Affine:
        """Return a new variable for the level at the end of each step, with low <= level <= high.

        The bounds are the service that the owner is promised. In the last step they also ensure
        that the service can go on after the horizon.
        """
        name, envelope = self.devices.level_name, self.horizon.envelope
        level = self.variable(name, self.everywhere)
        self.require(f"lowest_{name}", level >= envelope.low)
        self.require(f"highest_{name}", level <= envelope.high)
        return level

    def power_factor(self, active: Affine, kvar_per_kw: FloatArray) -> None:
        """Require |Q| <= kvar_per_kw |P|, where `active` is |P|.

        kvar_per_kw is tan(acos(lowest power factor)).
        """
        most, reactive = kvar_per_kw * active, self.q_range_kvar > 0
        self.require("power_factor_injecting", self.q <= most, reactive)
        self.require("power_factor_absorbing", -self.q <= most, reactive)

    def two_way(
        self, names: tuple[str, str], forward_kw: FloatArray, backward_kw: FloatArray, modes: Modes
    ) -> "TwoWay":
        """Return a forward and a backward flow, named by `names`, with their power limits.

            0 <= forward <= u forward_kw
            0 <= backward <= (1 - u) backward_kw

        u is the mode: given by an array, binary, or anywhere from 0 to 1 if relaxed. Relaxed, the
        two limits become forward / forward_kw + backward / backward_kw <= 1.
        """
        if not isinstance(modes, str):
            has_choice = (forward_kw > 0) & (backward_kw > 0)
            forward_kw = np.where(has_choice & ~modes, 0.0, forward_kw)
            backward_kw = np.where(has_choice & modes, 0.0, backward_kw)
        forward = self.variable(f"{names[0]}_kw", forward_kw > 0, nonneg=True)
        backward = self.variable(f"{names[1]}_kw", backward_kw > 0, nonneg=True)
        needs_rating = (forward_kw > 0) | (backward_kw > 0)
        both = (forward_kw > 0) & (backward_kw > 0)
        forward_share = _reciprocal(forward_kw) * forward
        backward_share = _reciprocal(backward_kw) * backward
        if isinstance(modes, str) and modes == "binary":
            mode = self.variable(f"is_{names[0]}", both, boolean=True)
            self.require(f"{names[0]}_rating", forward_share <= mode, both)
            self.require(f"{names[1]}_rating", backward_share <= 1 - mode, both)
            needs_rating &= ~both
        # A device with reactive power has an apparent-power limit, which implies this one.
        needs_rating &= self.q_range_kvar == 0
        self.require("rating", forward_share + backward_share <= 1, needs_rating)
        self._shares = (forward_share, backward_share)
        return TwoWay(forward, backward)


@dataclass(frozen=True)
class TwoWay:
    """Two flows of which a real device runs only one at a time."""

    forward: Affine
    backward: Affine


def previous(series: Affine, before: FloatArray) -> Affine:
    """Return the series delayed by one step, with `before` in the first step."""
    return joined([before[None], series[:-1]])


def cycling(devices: Any, horizon: Horizon, drive: Affine) -> Cost:
    """Return the cost of changing power: Σ cycling_cost (P[t] - P[t-1])² / (rating Δ).

    P is the drive and Δ the step in hours. Dividing by the rating makes a group of devices cost
    what its members would, and dividing by Δ makes a ramp cost the same with any step.
    """
    weight = devices.settings.cycling_cost / (devices.rating_kw * horizon.step_h)
    return squares(weight, drive - previous(drive, horizon.state.drive_kw))


def _reciprocal(values: FloatArray) -> FloatArray:
    """Return 1 / values where they are positive, and 0 elsewhere."""
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)
