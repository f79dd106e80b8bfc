"""Heat pumps. The drive is electric kW, positive when heating; the level is the indoor °C."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import Field

from scenarios.arrays import FloatArray
from scenarios.devices.base import Devices, Envelope, Siting, State
from scenarios.scenario import Scenario
from scenarios.settings import NonNegative, Positive, PositiveRange, Range, Section, Share


class HeatPumpSettings(Section):
    """Heat pumps and the homes that they heat and cool. Ranges centre on the paper's values."""

    unit_kw: Positive = Field(default=5.6, description="One heat pump's electric rating.")
    resistance_c_per_kw: PositiveRange = Field(
        default=(1.7, 2.3), description="A home's insulation."
    )
    capacitance_kwh_per_c: PositiveRange = Field(
        default=(1.7, 2.3), description="A home's thermal mass."
    )
    cop: PositiveRange = Field(default=(2.3, 2.7), description="Coefficient of performance.")
    setpoint_c: Range = Field(
        default=(21.5, 23.5), description="The temperature that a home asks for."
    )
    comfort_band_c: NonNegative = Field(
        default=2.0, description="Allowed on either side of the setpoint."
    )
    ramp_share: Share = Field(
        default=0.3, description="Share of the rating by which a step may differ."
    )
    comfort_cost: NonNegative = Field(
        default=0.02, description="$ an hour for a home that is 1 °C off; it grows with the square."
    )
    cycling_cost: NonNegative = Field(
        default=0.005,
        description="$ a kW of rating, for a swing by the whole rating within an hour.",
    )


@dataclass(frozen=True)
class HeatPumps(Devices):
    kind = "heat_pump"
    label = "heat pumps"
    counted_in_homes = True
    level_name = "indoor_c"
    level_unit = "°C"

    homes: FloatArray
    outdoor_c: FloatArray
    inertia: FloatArray  # the paper's theta: exp(-step / RC)
    lift_c_per_kw: FloatArray  # the paper's rho, for all of a device's homes: R COP / homes
    setpoint_c: FloatArray
    settings: HeatPumpSettings

    @classmethod
    def build(cls, siting: Siting, settings: HeatPumpSettings, scenario: Scenario) -> Self:
        step_h = scenario.timeline.step_h
        resistance = siting.draw("resistance", settings.resistance_c_per_kw)
        capacitance = siting.draw("capacitance", settings.capacitance_kwh_per_c)
        return cls(
            name=siting.name,
            site=siting.site,
            rating_kw=siting.units * settings.unit_kw,
            step_h=step_h,
            homes=siting.units,
            outdoor_c=scenario.outdoor_c,
            inertia=np.exp(-step_h / (resistance * capacitance)),
            lift_c_per_kw=resistance * siting.draw("cop", settings.cop) / siting.units,
            setpoint_c=siting.draw("setpoint", settings.setpoint_c),
            settings=settings,
        )

    @property
    def ramp_kw(self) -> FloatArray:
        return self.settings.ramp_share * self.rating_kw

    def start(self, surplus_kw: FloatArray) -> State:
        """At the setpoint, and already running as the first step's weather needs."""
        steady_kw = (self.setpoint_c - self.outdoor_c[0]) / self.lift_c_per_kw
        return State(self.setpoint_c, np.clip(steady_kw, -self.rating_kw, self.rating_kw))

    def uncoordinated(self, step: int, state: State, surplus_kw: FloatArray) -> FloatArray:
        """A thermostat's mean power over the step: what brings the home to its setpoint."""
        drift_c = self.advance(step, state.level, np.zeros_like(state.level))
        drive = (self.setpoint_c - drift_c) / ((1 - self.inertia) * self.lift_c_per_kw)
        drive = np.clip(drive, state.drive_kw - self.ramp_kw, state.drive_kw + self.ramp_kw)
        return np.clip(drive, -self.rating_kw, self.rating_kw)

    def advance(self, step: int, level: FloatArray, drive_kw: FloatArray) -> FloatArray:
        """T[t+1] = inertia T[t] + (1 - inertia) (outdoor + lift (heating - cooling))."""
        settles_at_c = self.outdoor_c[step] + self.lift_c_per_kw * drive_kw
        return self.inertia * level + (1 - self.inertia) * settles_at_c

    def service(self, start: FloatArray, baseline: FloatArray) -> Envelope:
        """In the band, or no worse than under the thermostat; and no warmth borrowed at the end."""
        low = np.minimum(self.setpoint_c - self.settings.comfort_band_c, baseline)
        high = np.maximum(self.setpoint_c + self.settings.comfort_band_c, baseline)
        low[-1] = high[-1] = baseline[-1]
        return Envelope(low, high)

    def handover(self, start: FloatArray, baseline: FloatArray) -> Envelope:
        return Envelope(baseline, baseline)

    def parameters(self) -> dict[str, FloatArray]:
        return {
            "setpoint_c": self.setpoint_c,
            "inertia": self.inertia,
            "lift_c_per_kw": self.lift_c_per_kw,
        }

    def injection(self, drive_kw: FloatArray) -> FloatArray:
        return -np.abs(drive_kw)

    def drive(self, injection_kw: FloatArray, asked_kw: FloatArray) -> FloatArray:
        return np.copysign(injection_kw, asked_kw)
