"""Batteries and cars in the dispatch. Forward is discharging."""

from typing import Any

import numpy as np

from optimizers.devices.base import DeviceModel, Modes, TwoWay, cycling, previous
from optimizers.horizon import Horizon
from optimizers.modelling.affine import Affine, Constraint, Cost, cone, squares
from scenarios.arrays import BoolArray, FloatArray
from scenarios.devices.battery import Batteries
from scenarios.devices.ev import ElectricVehicles
from scenarios.devices.storage import Storage


class StorageModel(DeviceModel):
    def _build(
        self, devices: Storage, horizon: Horizon, modes: Modes, plugged: BoolArray, v2g: bool
    ) -> None:
        self.p_range_kw = self._charge_kw = devices.rating_kw * plugged
        self._discharge_kw = self._charge_kw * v2g
        self.q_range_kvar = self._charge_kw * devices.kvar_per_kw
        reactive, names = self.q_range_kvar > 0, ("discharging", "charging")
        self._flow = flow = self.two_way(names, self._discharge_kw, self._charge_kw, modes)
        self.drive = self.p = flow.forward - flow.backward
        self.q, self.level = self.variable("kvar", reactive), self.served_level()
        throughput = flow.forward + flow.backward  # |P|, once the modes hold
        self.require("energy_balance", energy_balance(self.level, flow, devices, horizon))
        self.power_factor(throughput, devices.kvar_per_kw)
        inverter = cone(self._charge_kw[reactive], throughput[reactive], self.q[reactive])
        self.add("inverter_kva", inverter, *np.nonzero(reactive))  # P² + Q² <= rating²

    def directions(self) -> BoolArray:
        return self._real_kw() > 1e-6 * self.devices.rating_kw

    def _real_kw(self) -> FloatArray:
        """The power that changes the stored energy as solved, by running in one direction."""
        efficiency = self.devices.efficiency
        drawn_kw = self._flow.forward.value / efficiency - self._flow.backward.value * efficiency
        return np.where(drawn_kw > 0, drawn_kw * efficiency, drawn_kw / efficiency)

    def setpoints(self) -> tuple[FloatArray, FloatArray]:
        p_kw = np.clip(self._real_kw(), -self._charge_kw, self._discharge_kw)
        most_kvar = np.minimum(
            np.abs(p_kw) * self.devices.kvar_per_kw, np.sqrt(self._charge_kw**2 - p_kw**2)
        )
        return p_kw, np.clip(self.q.value, -most_kvar, most_kvar)


class BatteryModel(StorageModel):
    of = Batteries

    def build(self, devices: Batteries, horizon: Horizon, modes: Modes) -> None:
        self._build(devices, horizon, modes, plugged=self.everywhere, v2g=True)

    @staticmethod
    def cost(
        devices: Batteries,
        horizon: Horizon,
        drive: Affine,
        p: Affine,
        level: Affine,
    ) -> Cost:
        """Wear and sun, less Σ step (price - mean price) P."""
        spread = horizon.price_per_kwh - horizon.mean_price_per_kwh
        return wear_and_sun(devices, horizon, p) + (-horizon.step_h * spread[:, None] * p).sum()


class EvModel(StorageModel):
    of = ElectricVehicles

    def build(self, devices: ElectricVehicles, horizon: Horizon, modes: Modes) -> None:
        self._build(devices, horizon, modes, devices.plugged[horizon.steps], devices.settings.v2g)

    @staticmethod
    def cost(
        devices: ElectricVehicles,
        horizon: Horizon,
        drive: Affine,
        p: Affine,
        level: Affine,
    ) -> Cost:
        """Wear and sun, plus Σ cost (E - target)² / capacity at each departure."""
        weight = (
            devices.leaving[horizon.steps] * devices.settings.target_cost / devices.capacity_kwh
        )
        return wear_and_sun(devices, horizon, p) + squares(weight, level - devices.target_kwh)


def energy_balance(energy: Affine, flow: TwoWay, devices: Storage, horizon: Horizon) -> Constraint:
    """E[t+1] = retention E[t] + step (efficiency charge - discharge / efficiency) - trips."""
    kept = devices.retention * previous(energy, horizon.state.level)
    net_kw = devices.efficiency * flow.backward - 1 / devices.efficiency * flow.forward
    return energy == kept + horizon.step_h * net_kw - devices.used_kwh(horizon.steps)


def wear_and_sun(devices: Any, horizon: Horizon, p: Affine) -> Cost:
    """The cycling cost, plus Σ credit step sun[t] P[t], which favours charging in sunshine."""
    sun = devices.settings.solar_credit * horizon.step_h * (horizon.solar_pu[:, None] * p).sum()
    return cycling(devices, horizon, p) + sun
