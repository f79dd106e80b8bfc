"""Stationary batteries, one a site."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import Field

from scenarios.arrays import FloatArray
from scenarios.devices.base import Envelope, Siting, State
from scenarios.devices.storage import Storage, StorageSettings
from scenarios.scenario import Scenario
from scenarios.settings import Percent, Positive

_CYCLE_TOLERANCE_KWH = 1e-7
_MOST_PASSES = 80


class BatterySettings(StorageSettings):
    """Stationary batteries."""

    unit_kw: Positive = Field(
        default=5.0, description="One home battery's inverter, in kW and kVA."
    )
    unit_kwh: Positive = Field(default=17.5, description="Its energy: 3.5 hours, as in the paper.")
    reserve_percent: Percent = Field(default=10.0, description="Lowest state of charge.")


@dataclass(frozen=True)
class Batteries(Storage):
    kind = "battery"
    label = "batteries"
    colour = "#009E73"
    section = BatterySettings
    default_percent = 5.0
    aliases = ("batteries", "storage", "bess", "ess", "bs", "batterystorage")
    counted_in_homes = False

    settings: BatterySettings

    @classmethod
    def build(cls, siting: Siting, settings: BatterySettings, scenario: Scenario) -> Self:
        return cls(**cls.common_fields(siting, settings, scenario))

    def used_kwh(self, steps: int | slice) -> float:
        return 0.0

    def start(self, surplus_kw: FloatArray) -> State:
        """The charge to which self-consumption returns after the period, so that it is cyclic.

        A battery that fills or empties forgets its start, so its end is the answer. For one that
        does neither, every other pass halves a bracket around the answer.
        """
        low, high = self.reserve_kwh, self.capacity_kwh
        guess = low
        for attempt in range(_MOST_PASSES):
            state = State(guess, np.zeros_like(guess))
            for step, surplus in enumerate(surplus_kw):
                drive = self.uncoordinated(step, state, surplus)
                state = State(self.advance(step, state.level, drive), drive)
            cyclic = np.abs(state.level - guess) < _CYCLE_TOLERANCE_KWH
            if cyclic.all():
                break
            rose = state.level > guess
            low, high = np.where(rose, state.level, low), np.where(rose, high, state.level)
            guess = np.where(cyclic, guess, (low + high) / 2 if attempt % 2 else state.level)
        return State(guess, state.drive_kw)

    def uncoordinated(self, step: int, state: State, surplus_kw: FloatArray) -> FloatArray:
        """Self-consumption: store what the site would export, and cover what it would import."""
        to_full = self.drive_to(state.level, self.capacity_kwh)
        to_reserve = self.drive_to(state.level, self.reserve_kwh)
        return np.clip(np.clip(-surplus_kw, to_full, to_reserve), -self.rating_kw, self.rating_kw)

    def service(self, start: FloatArray, baseline: FloatArray) -> Envelope:
        """Between reserve and full, and at the end of the period where it began."""
        low = np.tile(self.reserve_kwh, (len(baseline), 1))
        high = np.tile(self.capacity_kwh, (len(baseline), 1))
        low[-1] = high[-1] = start
        return Envelope(low, high)

    def handover(self, start: FloatArray, baseline: FloatArray) -> Envelope:
        """No emptier than it began, and no fuller than it can discharge in the time left."""
        hours_left = self.step_h * np.arange(len(baseline))[::-1, None]
        high = np.maximum(start + hours_left * self.rating_kw / self.efficiency, baseline)
        return Envelope(np.minimum(start, baseline), high)
