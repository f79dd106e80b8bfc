"""Batteries and electric vehicles in the dispatch.

The drive is the net discharge in kW, and the level is the stored energy in kWh. The forward flow
is discharging, and the backward flow is charging.
"""

from typing import Any

import numpy as np

from optimizers.devices.base import DeviceModel, Modes, TwoWay, cycling, previous
from optimizers.horizon import Horizon
from optimizers.modelling.affine import Affine, Constraint, Cost, cone, squares
from scenarios.arrays import BoolArray, FloatArray
from scenarios.devices.battery import Batteries
from scenarios.devices.ev import ElectricVehicles
from scenarios.devices.storage import Storage


def energy_balance(energy: Affine, flow: TwoWay, devices: Storage, horizon: Horizon) -> Constraint:
    """E[t] = retention E[t-1] + Δ (η charge[t] - discharge[t] / η) - used[t].

    E is the stored energy in kWh at the end of a step, and Δ is the step in hours. Charge and
    discharge are in kW at the terminals, and η is the one-way efficiency. `retention` is the
    share of the energy that self-discharge leaves after a step, and `used` is the kWh that a car
    spends on driving. `Storage.advance` simulates the same equation.
    """
    charge, discharge = flow.backward, flow.forward
    kept = devices.retention * previous(energy, horizon.state.level)
    net_kw = devices.efficiency * charge - discharge / devices.efficiency
    return energy == kept + horizon.step_h * net_kw - devices.used_kwh(horizon.steps)


class StorageModel(DeviceModel):
    """The constraints that batteries and electric vehicles share."""

    def _build(
        self, devices: Storage, horizon: Horizon, modes: Modes, plugged: BoolArray, v2g: bool
    ) -> None:
        """`plugged` says when each device is connected, and `v2g` whether it may discharge."""
        self.p_range_kw = self._charge_kw = devices.rating_kw * plugged
        self._discharge_kw = self._charge_kw * v2g
        self.q_range_kvar = horizon.free_kvar(self._charge_kw * devices.kvar_per_kw)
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
        """Return True where the stored energy is discharged. An idle device may charge."""
        return self._one_way_kw() > 1e-6 * self.devices.rating_kw

    def _one_way_kw(self) -> FloatArray:
        """Return the power that changes the stored energy as solved, in one direction only."""
        efficiency = self.devices.efficiency
        drawn_kw = self._flow.forward.value / efficiency - self._flow.backward.value * efficiency
        return np.where(drawn_kw > 0, drawn_kw * efficiency, drawn_kw / efficiency)

    def setpoints(self) -> tuple[FloatArray, FloatArray]:
        p_kw = np.clip(self._one_way_kw(), -self._charge_kw, self._discharge_kw)
        most_kvar = np.minimum(
            np.abs(p_kw) * self.devices.kvar_per_kw, np.sqrt(self._charge_kw**2 - p_kw**2)
        )
        return p_kw, np.clip(self.q.value, -most_kvar, most_kvar)


class BatteryModel(StorageModel):
    """Stationary batteries, which are always connected and may discharge."""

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
        """Return the cycling and solar costs, less Σ Δ (price[t] - mean price) P[t]."""
        spread = horizon.price_per_kwh - horizon.mean_price_per_kwh
        return (
            cycling_and_solar_cost(devices, horizon, p)
            + (-horizon.step_h * spread[:, None] * p).sum()
        )


class EvModel(StorageModel):
    """Electric vehicles, which exchange power only while they are plugged in."""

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
        """Return the cycling and solar costs, plus a cost of missing the target charge.

        That cost is Σ target_cost (E - target)² / capacity, over the departures.
        """
        weight = (
            devices.leaving[horizon.steps] * devices.settings.target_cost / devices.capacity_kwh
        )
        return cycling_and_solar_cost(devices, horizon, p) + squares(
            weight, level - devices.target_kwh
        )


def cycling_and_solar_cost(devices: Any, horizon: Horizon, p: Affine) -> Cost:
    """Return the cycling cost, plus Σ solar_credit Δ sun[t] P[t].

    P is the injection and sun is the solar output per unit, so charging in sunshine earns a credit.
    """
    sun = devices.settings.solar_credit * horizon.step_h * (horizon.solar_pu[:, None] * p).sum()
    return cycling(devices, horizon, p) + sun
