"""Heat pumps in the dispatch. Forward is heating."""

import cvxpy as cp
import numpy as np

from optimizers.devices.base import (
    DeviceModel,
    Modes,
    cycling,
    previous,
    scaled,
    squares,
    two_way,
    within,
)
from optimizers.horizon import Horizon
from scenarios.arrays import BoolArray, FloatArray
from scenarios.devices.heat_pump import HeatPumps


class HeatPumpModel(DeviceModel):
    def __init__(self, devices: HeatPumps, horizon: Horizon, modes: Modes) -> None:
        self.p_range_kw = rating = np.tile(devices.rating_kw, (len(horizon), 1))
        self.q_range_kvar = np.zeros_like(rating)
        may_heat, may_cool = sensible_modes(devices, horizon)
        self._heating_kw, self._cooling_kw = rating * may_heat, rating * may_cool
        flow = two_way(self._heating_kw, self._cooling_kw, modes)
        self.drive = flow.forward - flow.backward
        self.p = -(flow.forward + flow.backward)
        self.q = cp.Constant(self.q_range_kvar)
        self.level = cp.Variable(rating.shape)
        self.constraints = [
            *flow.constraints,
            heat_balance(self.level, self.drive, devices, horizon),
            *within(self.level, horizon),
            *ramp_limit(self.drive, devices, horizon),
        ]

    @staticmethod
    def cost(
        devices: HeatPumps,
        horizon: Horizon,
        drive: cp.Expression,
        p: cp.Expression,
        level: cp.Expression,
    ) -> cp.Expression:
        """Σ cost homes step (T - setpoint)², plus cycling, in which a change of mode counts."""
        settings, step_h = devices.settings, horizon.step_h
        off_c = level - np.broadcast_to(devices.setpoint_c, level.shape)
        discomfort = squares(settings.comfort_cost * devices.homes * step_h, off_c)
        before_kw = horizon.state.drive_kw
        return discomfort + cycling(
            settings.cycling_cost, drive, before_kw, devices.rating_kw, step_h
        )

    def setpoints(self) -> tuple[FloatArray, FloatArray]:
        return np.clip(self.drive.value, -self._cooling_kw, self._heating_kw), self.q_range_kvar


def sensible_modes(devices: HeatPumps, horizon: Horizon) -> tuple[BoolArray, BoolArray]:
    """Heat only if it can be colder outside than in, and cool only if it can be warmer.

    Otherwise a plan would cool homes on a cold morning, to have more to heat at noon.
    """
    above_c = devices.outdoor_c[horizon.steps, None] - devices.setpoint_c
    band_c, thermostat_kw = devices.settings.comfort_band_c, horizon.baseline_kw[: len(horizon)]
    return (above_c <= band_c) | (thermostat_kw > 0), (above_c > -band_c) | (thermostat_kw < 0)


def heat_balance(
    indoor: cp.Expression, drive: cp.Expression, devices: HeatPumps, horizon: Horizon
) -> cp.Constraint:
    """T[t+1] = inertia T[t] + (1 - inertia) (outdoor[t] + lift (heating[t] - cooling[t]))."""
    outdoor_c = np.broadcast_to(devices.outdoor_c[horizon.steps, None], indoor.shape)
    kept = scaled(devices.inertia, previous(indoor, horizon.state.level))
    settles_at = outdoor_c + scaled(devices.lift_c_per_kw, drive)
    return indoor == kept + scaled(1 - devices.inertia, settles_at)


def ramp_limit(drive: cp.Expression, devices: HeatPumps, horizon: Horizon) -> list[cp.Constraint]:
    """|drive[t] - drive[t-1]| <= ramp, into the horizon, within it and out of it."""
    change = drive - previous(drive, horizon.state.drive_kw)
    if len(horizon.baseline_kw) > len(horizon):
        change = cp.vstack([change, horizon.baseline_kw[-1:] - drive[-1:]])
    most_kw = np.broadcast_to(devices.ramp_kw, change.shape)
    return [change <= most_kw, change >= -most_kw]
