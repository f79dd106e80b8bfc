"""Batteries and cars in the dispatch. Forward is discharging."""

from typing import Any

import cvxpy as cp
import numpy as np

from optimizers.devices.base import (
    DeviceModel,
    Modes,
    TwoWay,
    cycling,
    power_factor,
    previous,
    scaled,
    squares,
    two_way,
    variable,
    within,
)
from optimizers.horizon import Horizon
from scenarios.arrays import BoolArray, FloatArray
from scenarios.devices.battery import Batteries
from scenarios.devices.ev import ElectricVehicles
from scenarios.devices.storage import Storage


class StorageModel(DeviceModel):
    def _build(
        self, devices: Storage, horizon: Horizon, modes: Modes, plugged: BoolArray, v2g: bool
    ) -> None:
        self._devices = devices
        self.p_range_kw = self._charge_kw = devices.rating_kw * plugged
        self._discharge_kw = self._charge_kw * v2g
        self.q_range_kvar = self._charge_kw * devices.kvar_per_kw
        reactive = self.q_range_kvar > 0
        self._flow = flow = two_way(self._discharge_kw, self._charge_kw, modes)
        self.drive = self.p = flow.forward - flow.backward
        self.q = variable(reactive)
        self.level = cp.Variable(plugged.shape)
        throughput = flow.forward + flow.backward  # |P|, once the modes hold
        self.constraints = [
            *flow.constraints,
            energy_balance(self.level, flow, devices, horizon),
            *within(self.level, horizon),
            *power_factor(throughput, self.q, devices.kvar_per_kw, reactive),
            *apparent_power(throughput, self.q, self._charge_kw, reactive),
        ]

    def directions(self) -> BoolArray:
        """By the change in stored energy, which burning energy in both directions cannot fake."""
        efficiency = self._devices.efficiency
        drawn_kw = self._flow.forward.value / efficiency - self._flow.backward.value * efficiency
        return np.asarray(drawn_kw > 1e-6 * self._devices.rating_kw)

    def setpoints(self) -> tuple[FloatArray, FloatArray]:
        p_kw = np.clip(self.p.value, -self._charge_kw, self._discharge_kw)
        most_kvar = np.minimum(
            np.abs(p_kw) * self._devices.kvar_per_kw, np.sqrt(self._charge_kw**2 - p_kw**2)
        )
        return p_kw, np.clip(self.q.value, -most_kvar, most_kvar)


class BatteryModel(StorageModel):
    def __init__(self, devices: Batteries, horizon: Horizon, modes: Modes) -> None:
        always = np.ones((len(horizon), len(devices.name)), dtype=bool)
        self._build(devices, horizon, modes, plugged=always, v2g=True)

    @staticmethod
    def cost(
        devices: Batteries,
        horizon: Horizon,
        drive: cp.Expression,
        p: cp.Expression,
        level: cp.Expression,
    ) -> cp.Expression:
        """Wear and sun, less Σ step (price - mean price) P."""
        spread = horizon.price_per_kwh - horizon.mean_price_per_kwh
        return wear_and_sun(devices, horizon, p) - horizon.step_h * cp.sum(spread @ p)


class EvModel(StorageModel):
    def __init__(self, devices: ElectricVehicles, horizon: Horizon, modes: Modes) -> None:
        self._build(devices, horizon, modes, devices.plugged[horizon.steps], devices.settings.v2g)

    @staticmethod
    def cost(
        devices: ElectricVehicles,
        horizon: Horizon,
        drive: cp.Expression,
        p: cp.Expression,
        level: cp.Expression,
    ) -> cp.Expression:
        """Wear and sun, plus Σ cost (E - target)² / capacity at each departure."""
        weight = (
            devices.leaving[horizon.steps] * devices.settings.target_cost / devices.capacity_kwh
        )
        target = np.broadcast_to(devices.target_kwh, level.shape)
        return wear_and_sun(devices, horizon, p) + squares(weight, level - target)


def energy_balance(
    energy: cp.Expression, flow: TwoWay, devices: Storage, horizon: Horizon
) -> cp.Constraint:
    """E[t+1] = retention E[t] + step (efficiency charge - discharge / efficiency) - trips."""
    kept = scaled(devices.retention, previous(energy, horizon.state.level))
    net_kw = scaled(devices.efficiency, flow.backward) - scaled(
        1 / devices.efficiency, flow.forward
    )
    return energy == kept + horizon.step_h * net_kw - devices.used_kwh(horizon.steps)


def apparent_power(
    active: cp.Expression, q: cp.Expression, rating_kva: FloatArray, where: BoolArray
) -> list[cp.Constraint]:
    """P² + Q² <= rating²."""
    if not where.any():
        return []
    return [cp.SOC(cp.Constant(rating_kva[where]), cp.vstack([active[where], q[where]]), axis=0)]


def wear_and_sun(devices: Any, horizon: Horizon, p: cp.Expression) -> cp.Expression:
    """The cycling cost, plus Σ credit step sun[t] P[t], which favours charging in sunshine."""
    settings, before_kw = devices.settings, horizon.state.drive_kw
    wear = cycling(settings.cycling_cost, p, before_kw, devices.rating_kw, horizon.step_h)
    return wear + settings.solar_credit * horizon.step_h * cp.sum(horizon.solar_pu @ p)
