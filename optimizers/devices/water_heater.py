"""Water heaters in the dispatch. The drive is the element's kW, and the level is the tank's °C."""

import numpy as np

from optimizers.devices.base import DeviceModel, Modes, cycling, previous
from optimizers.horizon import Horizon
from optimizers.modelling.affine import Affine, Constraint, Cost
from scenarios.arrays import FloatArray
from scenarios.devices.water_heater import WaterHeaters


class WaterHeaterModel(DeviceModel):
    """Electric tanks that may store heat within their range of temperature."""

    of = WaterHeaters

    def build(self, devices: WaterHeaters, horizon: Horizon, modes: Modes) -> None:
        self.drive = self.variable("element_kw", self.everywhere, nonneg=True)
        self.p, self.level = -self.drive, self.served_level()
        self.p_range_kw = devices.rating_kw * self.everywhere
        self.require("rating", self.drive <= self.p_range_kw)
        self.require("heat_balance", tank_balance(self.level, self.drive, devices, horizon))

    @staticmethod
    def cost(
        devices: WaterHeaters,
        horizon: Horizon,
        drive: Affine,
        p: Affine,
        level: Affine,
    ) -> Cost:
        return cycling(devices, horizon, drive)

    def setpoints(self) -> tuple[FloatArray, FloatArray]:
        return np.clip(self.drive.value, 0, self.p_range_kw), self.q_range_kvar


def tank_balance(
    tank: Affine, element: Affine, devices: WaterHeaters, horizon: Horizon
) -> Constraint:
    """T[t] = θ T[t-1] + (1 - θ) (room + R (element[t] - use[t])).

    T is the tank's temperature in °C at the end of a step. R is its thermal resistance in °C per
    kW, and the inertia θ is exp(-step / RC) for its heat capacity C. `use` is the kW drawn as hot
    water.
    """
    kept = devices.inertia * previous(tank, horizon.state.level)
    above_room = devices.resistance_c_per_kw * (element - devices.use_kw[horizon.steps])
    return tank == kept + (1 - devices.inertia) * (devices.settings.room_c + above_room)
