"""Heat pumps in the dispatch.

The drive is the electric kW of heating less that of cooling, and the level is the indoor
temperature in °C. The forward flow is heating, and the backward flow is cooling.
"""

import numpy as np

from optimizers.devices.base import DeviceModel, Modes, cycling, previous
from optimizers.horizon import Horizon
from optimizers.modelling.affine import Affine, Constraint, Cost, joined, squares
from scenarios.arrays import BoolArray, FloatArray
from scenarios.devices.heat_pump import HeatPumps


class HeatPumpModel(DeviceModel):
    """Heat pumps that may move the indoor temperature within its comfort band."""

    of = HeatPumps

    def build(self, devices: HeatPumps, horizon: Horizon, modes: Modes) -> None:
        self.p_range_kw = most_kw = devices.most_kw[horizon.steps]
        may_heat, may_cool = allowed_modes(devices, horizon)
        self._heating_kw, self._cooling_kw = most_kw * may_heat, most_kw * may_cool
        flow = self.two_way(("heating", "cooling"), self._heating_kw, self._cooling_kw, modes)
        self.drive, self.p = flow.forward - flow.backward, -(flow.forward + flow.backward)
        self.level = self.served_level()
        self.require("heat_balance", heat_balance(self.level, self.drive, devices, horizon))
        up, down = ramp_limits(self.drive, devices, horizon)
        self.require("ramp_up", up)
        self.require("ramp_down", down)

    @staticmethod
    def cost(
        devices: HeatPumps,
        horizon: Horizon,
        drive: Affine,
        p: Affine,
        level: Affine,
    ) -> Cost:
        """Return Σ comfort_cost homes Δ (T[t] - setpoint)², plus the cycling cost.

        The cycling cost is on the signed drive, so a change between heating and cooling counts.
        """
        weight = devices.settings.comfort_cost * devices.homes * horizon.step_h
        discomfort = squares(weight, level - devices.setpoint_c)
        return discomfort + cycling(devices, horizon, drive)

    @staticmethod
    def modes_for_sizing(horizon: Horizon) -> Modes:
        """Return the thermostat's modes. Heating and cooling at once could waste the rating."""
        return horizon.baseline_kw[: len(horizon)] >= 0

    def setpoints(self) -> tuple[FloatArray, FloatArray]:
        return np.clip(self.drive.value, -self._cooling_kw, self._heating_kw), self.q_range_kvar


def allowed_modes(devices: HeatPumps, horizon: Horizon) -> tuple[BoolArray, BoolArray]:
    """Return where each heat pump may heat, and where it may cool.

    It may heat unless the outdoor temperature is above the comfort band, and cool unless that is
    below the band. It may always do what its thermostat does. Without this restriction, the
    dispatch would cool homes on a cold morning, to have more to heat at noon.
    """
    above_c = devices.outdoor_c[horizon.steps, None] - devices.setpoint_c
    band_c, thermostat_kw = devices.settings.comfort_band_c, horizon.baseline_kw[: len(horizon)]
    return (above_c <= band_c) | (thermostat_kw > 0), (above_c > -band_c) | (thermostat_kw < 0)


def heat_balance(indoor: Affine, drive: Affine, devices: HeatPumps, horizon: Horizon) -> Constraint:
    """T[t] = θ T[t-1] + (1 - θ) (outdoor[t] + lift[t] (heating[t] - cooling[t])).

    T is the indoor temperature in °C at the end of a step. The inertia θ is exp(-step / RC), for
    the home's thermal resistance R and capacitance C. The lift is R × COP, in °C for each electric
    kW.
    """
    kept = devices.inertia * previous(indoor, horizon.state.level)
    settles_at = (
        devices.outdoor_c[horizon.steps, None] + devices.lift_c_per_kw[horizon.steps] * drive
    )
    return indoor == kept + (1 - devices.inertia) * settles_at


def ramp_limits(drive: Affine, devices: HeatPumps, horizon: Horizon) -> list[Constraint]:
    """|drive[t] - drive[t-1]| <= ramp, as an upper and a lower limit.

    They also cover the change into the first step, and from the last step back to the thermostat.
    Where the weather takes capacity away faster than the ramp, the thermostat's change is allowed.
    """
    change = drive - previous(drive, horizon.state.drive_kw)
    if len(horizon.baseline_kw) > len(horizon):
        change = joined([change, horizon.baseline_kw[-1:] - drive[-1:]])
    forced_kw = np.abs(np.diff(horizon.baseline_kw, axis=0, prepend=horizon.baseline_kw[:1]))
    forced_kw[0] = np.abs(horizon.state.drive_kw) - devices.most_kw[horizon.steps.start]
    most_kw = np.maximum(devices.ramp_kw, forced_kw)
    return [change <= most_kw, change >= -most_kw]
