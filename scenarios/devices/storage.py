"""What batteries and cars share. The drive is the net discharge; the level is the stored energy."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import Field

from scenarios.arrays import FloatArray
from scenarios.devices.base import Devices, Siting, State, kvar_per_kw
from scenarios.scenario import Scenario
from scenarios.settings import NonNegative, Percent, PercentRange, Positive, Section, ShareRange


class StorageSettings(Section):
    unit_kw: Positive
    unit_kwh: Positive
    reserve_percent: Percent
    efficiency: ShareRange = Field(default=(0.93, 0.96), description="One way, inverter included.")
    self_discharge_percent: PercentRange = Field(
        default=(0.05, 0.15), description="Share of the stored energy that is lost in a day."
    )
    min_power_factor: ShareRange = Field(default=(0.90, 0.95), description="Limits reactive power.")
    cycling_cost: NonNegative = Field(
        default=0.005,
        description="$ a kW of rating, for a swing by the whole rating within an hour.",
    )
    solar_credit: NonNegative = Field(
        default=0.005, description="$ a kWh that charging earns, and discharging pays, in full sun."
    )


@dataclass(frozen=True)
class Storage(Devices):
    level_name = "energy_kwh"

    capacity_kwh: FloatArray
    reserve_kwh: FloatArray
    efficiency: FloatArray  # one way, 0 to 1
    retention: FloatArray  # share of the stored energy that survives one step
    kvar_per_kw: FloatArray

    @staticmethod
    def common_fields(
        siting: Siting, settings: StorageSettings, scenario: Scenario
    ) -> dict[str, Any]:
        step_h = scenario.timeline.step_h
        daily_leak = siting.draw("self_discharge", settings.self_discharge_percent) / 100
        return {
            "name": siting.name,
            "site": siting.site,
            "rating_kw": siting.units * settings.unit_kw,
            "step_h": step_h,
            "capacity_kwh": siting.units * settings.unit_kwh,
            "reserve_kwh": siting.units * settings.unit_kwh * settings.reserve_percent / 100,
            "efficiency": siting.draw("efficiency", settings.efficiency),
            "retention": (1 - daily_leak) ** (step_h / 24),
            "kvar_per_kw": kvar_per_kw(siting.draw("power_factor", settings.min_power_factor)),
            "settings": settings,
        }

    @property
    def storage_kwh(self) -> FloatArray:
        return self.capacity_kwh

    def parameters(self) -> dict[str, FloatArray]:
        names = ("kvar_per_kw", "efficiency", "retention", "reserve_kwh")
        return {name: getattr(self, name) for name in names}

    @abstractmethod
    def used_kwh(self, steps: int | slice) -> FloatArray | float:
        """Energy that leaves the store by another way than the plug."""

    def advance(self, step: int, level: FloatArray, drive_kw: FloatArray) -> FloatArray:
        """E[t+1] = retention E[t] + step (efficiency charge - discharge / efficiency) - used."""
        drawn_kw = np.where(drive_kw > 0, drive_kw / self.efficiency, drive_kw * self.efficiency)
        return self.retention * level - self.step_h * drawn_kw - self.used_kwh(step)

    def drive_range(
        self, step: int, state: State, own_kw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """From charging until full to discharging down to the reserve, within the rating."""
        to_full = self.drive_to(state.level, self.capacity_kwh)
        to_reserve = self.drive_to(state.level, self.reserve_kwh)
        return np.clip(to_full, -self.rating_kw, 0), np.clip(to_reserve, 0, self.rating_kw)

    def most_kvar(self, p_kw: FloatArray) -> FloatArray:
        """Within the power factor, and P² + Q² <= rating²."""
        spare_kva = np.sqrt(np.maximum(self.rating_kw**2 - p_kw**2, 0))
        return np.minimum(super().most_kvar(p_kw), spare_kva)

    def drive_to(self, level: FloatArray, goal_kwh: FloatArray) -> FloatArray:
        """The drive that reaches `goal_kwh` in one step, whatever the rating."""
        drawn_kw = (self.retention * level - goal_kwh) / self.step_h
        return np.where(drawn_kw > 0, drawn_kw * self.efficiency, drawn_kw / self.efficiency)
