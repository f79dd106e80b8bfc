"""Electric cars at home chargers. The cars of one device come and go together."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from scenarios.arrays import BoolArray, FloatArray
from scenarios.devices.base import Envelope, Siting, State
from scenarios.devices.habits import device_habits
from scenarios.devices.storage import Storage, StorageSettings
from scenarios.scenario import STAY_H, Scenario
from scenarios.settings import NonNegative, Percent, PercentRange, Positive

_WARM_UP_HOURS = 48


class EvSettings(StorageSettings):
    """Electric cars and their home chargers."""

    unit_kw: Positive = Field(default=9.6, description="One charger, in kW and kVA (the paper's).")
    unit_kwh: Positive = Field(default=70.0, description="One car's battery (the paper's).")
    reserve_percent: Percent = Field(default=20.0, description="Lowest state of charge.")
    target_percent: PercentRange = Field(
        default=(80.0, 95.0), description="Charge at each departure."
    )
    v2g: bool = Field(
        default=True, description="Whether coordinated cars may discharge to the grid."
    )
    target_cost: NonNegative = Field(
        default=0.5,
        description="$ a kWh of capacity, times the squared share by which a car overshoots.",
    )

    @model_validator(mode="after")
    def _target_above_reserve(self) -> Self:
        if self.target_percent[0] <= self.reserve_percent:
            raise ValueError("target_percent must exceed reserve_percent, or no car can drive")
        return self


@dataclass(frozen=True)
class ElectricVehicles(Storage):
    kind = "ev"
    label = "EVs"
    colour = "#56B4E9"
    section = EvSettings
    default_percent = 5.0
    design_start = datetime(2021, 1, 15, 12)  # from noon, so that the night is whole
    aliases = ("electricvehicle", "evse", "evcharger", "charger", "car")
    counted_in_homes = True

    target_kwh: FloatArray
    plugged: BoolArray  # [step, device]
    leaving: BoolArray  # plugged in for this step and gone in the next
    trip_kwh: FloatArray  # [step, device]
    steady_kw: FloatArray  # the charging that just makes up for the trip over one stay
    start_state: State
    settings: EvSettings

    @classmethod
    def build(cls, siting: Siting, settings: EvSettings, scenario: Scenario) -> Self:
        """The cars start as charging on arrival would have left them after the two days before."""
        fields = cls.common_fields(siting, settings, scenario)
        timeline, habits = (
            scenario.timeline,
            device_habits(siting, scenario.ev_habits, settings.unit_kw),
        )
        arrival = habits.arrival_hour
        stay_h = np.clip((habits.departure_hour - arrival) % 24, *STAY_H)
        warm_up = timeline.steps_in(_WARM_UP_HOURS)
        clock = timeline.padded(warm_up, warm_up).clock_hour
        plugged = (clock[:, None] - arrival) % 24 < stay_h
        target_kwh = fields["capacity_kwh"] * siting.draw("target", settings.target_percent) / 100
        # Driving beyond what the battery holds, or the charger restores, is charged elsewhere.
        trip_kwh = np.minimum.reduce(
            [
                siting.units * habits.energy_kwh * fields["efficiency"],
                0.95 * (target_kwh - fields["reserve_kwh"]),
                fields["rating_kw"] * fields["efficiency"] * (stay_h - 2),
            ]
        )
        padded = cls(
            **fields,
            target_kwh=target_kwh,
            plugged=plugged,
            leaving=plugged & ~np.roll(plugged, -1, axis=0),
            trip_kwh=_spread_over_absences(trip_kwh, ~plugged),
            steady_kw=trip_kwh / fields["efficiency"] / stay_h,
            start_state=State(target_kwh, np.zeros_like(target_kwh)),
        )
        state = padded.start_state
        for step in range(warm_up):
            drive = padded.uncoordinated(step, state, np.zeros_like(target_kwh))
            state = State(padded.advance(step, state.level, drive), drive)
        period = slice(warm_up, warm_up + timeline.steps)
        return replace(
            padded,
            plugged=padded.plugged[period],
            leaving=padded.leaving[period],
            trip_kwh=padded.trip_kwh[period],
            start_state=state,
        )

    def used_kwh(self, steps: int | slice) -> FloatArray:
        return self.trip_kwh[steps]

    def parameters(self) -> dict[str, FloatArray]:
        return {
            **super().parameters(),
            "target_kwh": self.target_kwh,
            "driven_kwh": self.trip_kwh.sum(axis=0),
        }

    def start(self, surplus_kw: FloatArray) -> State:
        return self.start_state

    def uncoordinated(self, step: int, state: State, surplus_kw: FloatArray) -> FloatArray:
        """Charge on arrival, at full power, up to the target."""
        drive = np.clip(self.drive_to(state.level, self.target_kwh), -self.rating_kw, 0)
        return drive * self.plugged[step]

    def drive_range(
        self, step: int, state: State, own_kw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """As a battery's while the cars are plugged in. They discharge only with `v2g`."""
        low_kw, high_kw = super().drive_range(step, state, own_kw)
        return low_kw * self.plugged[step], high_kw * (self.plugged[step] & self.settings.v2g)

    def service(self, start: FloatArray, baseline: FloatArray) -> Envelope:
        """Leave at the target, and end the period no emptier than charging on arrival would."""
        low = np.minimum(np.where(self.leaving, self.target_kwh, self.reserve_kwh), baseline)
        low[-1] = baseline[-1]
        return Envelope(low, np.broadcast_to(self.capacity_kwh, baseline.shape))

    def handover(self, start: FloatArray, baseline: FloatArray) -> Envelope:
        """Full enough that steady charging does the rest, so no rush is left for the next plan."""
        service = self.service(start, baseline)
        low = service.low
        gain_kwh = self.plugged * self.steady_kw * self.efficiency * self.step_h - self.trip_kwh
        for step in range(len(low) - 1, 0, -1):
            needed = (low[step] - gain_kwh[step]) / self.retention
            low[step - 1] = np.clip(needed, low[step - 1], baseline[step - 1])
        return Envelope(low, service.high)


def _spread_over_absences(trip_kwh: FloatArray, away: BoolArray) -> FloatArray:
    """Each absence uses one trip's energy, evenly over its steps."""
    used = np.zeros(away.shape)
    for device, gone in enumerate(away.T):
        absence = np.cumsum(~gone)[gone]
        used[gone, device] = trip_kwh[device] / np.bincount(absence)[absence]
    return used
