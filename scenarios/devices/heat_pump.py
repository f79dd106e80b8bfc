"""Heat pumps. The drive is electric kW, positive when heating; the level is the indoor °C."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field

from scenarios.arrays import FloatArray
from scenarios.devices.base import Devices, Envelope, Order, Siting, State
from scenarios.scenario import Scenario
from scenarios.settings import NonNegative, Positive, PositiveRange, Range, Section, Share

_RATED_HEATING_C, _RATED_COOLING_C = 8.3, 35.0  # outdoors: the rating points, 47 °F and 95 °F
_BEST_COP_SHARE = 1.3  # of the rated COP, in mild weather


class HeatPumpSettings(Section):
    """Heat pumps and the homes that they heat and cool. Ranges centre on the paper's values."""

    unit_kw: Positive = Field(default=5.6, description="One heat pump's electric rating.")
    resistance_c_per_kw: PositiveRange = Field(
        default=(1.7, 2.3), description="A home's insulation."
    )
    capacitance_kwh_per_c: PositiveRange = Field(
        default=(1.7, 2.3), description="A home's thermal mass."
    )
    cop: PositiveRange = Field(
        default=(2.3, 2.7), description="Heating at 8.3 °C outdoors, and cooling at 35 °C."
    )
    cop_loss_percent_per_c: NonNegative = Field(
        default=1.6,
        description="For each °C colder, or hotter, than that; RESNET's single-speed unit. The "
        "paper has 0.",
    )
    capacity_loss_percent_per_c: NonNegative = Field(
        default=2.2, description="Likewise for the heat that it can move. The paper has 0."
    )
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
    colour = "#CC79A7"
    section = HeatPumpSettings
    default_percent = 5.0
    design_start = datetime(2021, 1, 15)
    aliases = ("hp", "ashp")
    counted_in_homes = True
    weather = ("outdoor_c",)
    level_name = "indoor_c"
    level_unit = "°C"

    homes: FloatArray
    outdoor_c: FloatArray
    inertia: FloatArray  # the paper's theta: exp(-step / RC)
    resistance_c_per_kw: FloatArray  # of all of a device's homes together
    rated_cop: FloatArray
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
            resistance_c_per_kw=resistance / siting.units,
            rated_cop=siting.draw("cop", settings.cop),
            setpoint_c=siting.draw("setpoint", settings.setpoint_c),
            settings=settings,
        )

    @property
    def ramp_kw(self) -> FloatArray:
        return self.settings.ramp_share * self.rating_kw

    @cached_property
    def lift_c_per_kw(self) -> FloatArray:
        """The paper's rho, R COP, as [step, device]. No COP falls below a resistor's."""
        share = np.minimum(self._derated(self.settings.cop_loss_percent_per_c), _BEST_COP_SHARE)
        cop = np.maximum(share * self.rated_cop, np.minimum(self.rated_cop, 1))
        return self.resistance_c_per_kw * cop

    @cached_property
    def most_kw(self) -> FloatArray:
        """What it draws flat out, as [step, device]: capacity over COP, up to the rating."""
        capacity = self._derated(self.settings.capacity_loss_percent_per_c)
        cop_share = self.lift_c_per_kw / (self.resistance_c_per_kw * self.rated_cop)
        return self.rating_kw * np.clip(capacity / cop_share, 0, 1)

    def _derated(self, percent_per_c: float) -> FloatArray:
        outdoor_c = self.outdoor_c[:, None]
        heating = outdoor_c < self.setpoint_c
        beyond_c = np.where(heating, _RATED_HEATING_C - outdoor_c, outdoor_c - _RATED_COOLING_C)
        return 1 - percent_per_c / 100 * beyond_c

    def start(self, surplus_kw: FloatArray) -> State:
        """At the setpoint, and already running as the first step's weather needs."""
        steady_kw = self._drive_to(0, self.setpoint_c, self.setpoint_c)
        return State(self.setpoint_c, np.clip(steady_kw, -self.most_kw[0], self.most_kw[0]))

    def uncoordinated(self, step: int, state: State, surplus_kw: FloatArray) -> FloatArray:
        """A thermostat's mean power over the step: what brings the home to its setpoint."""
        drive = self._drive_to(step, state.level, self.setpoint_c)
        drive = np.clip(drive, state.drive_kw - self.ramp_kw, state.drive_kw + self.ramp_kw)
        return np.clip(drive, -self.most_kw[step], self.most_kw[step])

    def advance(self, step: int, level: FloatArray, drive_kw: FloatArray) -> FloatArray:
        """T[t+1] = inertia T[t] + (1 - inertia) (outdoor + lift (heating - cooling))."""
        settles_at_c = self.outdoor_c[step] + self.lift_c_per_kw[step] * drive_kw
        return self.inertia * level + (1 - self.inertia) * settles_at_c

    def drive_range(
        self, step: int, state: State, own_kw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Within the capacity and the ramp limit. The thermostat decides heating or cooling."""
        heating = np.where(own_kw == 0, self.outdoor_c[step] < self.setpoint_c, own_kw > 0)
        least_kw = np.where(heating, 0, -self.most_kw[step])
        most_kw = np.where(heating, self.most_kw[step], 0)
        ramped_kw = state.drive_kw - self.ramp_kw, state.drive_kw + self.ramp_kw
        return np.clip(ramped_kw[0], least_kw, most_kw), np.clip(ramped_kw[1], least_kw, most_kw)

    def follow(self, step: int, level: FloatArray, order: Order) -> tuple[FloatArray, FloatArray]:
        """Make for the planned temperature in the planned mode. Comfort outranks mode and ramp."""
        drive = self._drive_to(step, level, order.level_after)
        drive = np.where(drive * order.drive_kw > 0, drive, 0)
        least, most = (
            self._drive_to(step, level, edge) for edge in (order.service.low, order.service.high)
        )
        drive = np.clip(np.clip(drive, least, most), -self.most_kw[step], self.most_kw[step])
        return drive, order.q_kvar

    def _drive_to(self, step: int, level: FloatArray, goal_c: FloatArray) -> FloatArray:
        drift_c = self.advance(step, level, np.zeros_like(level))
        return (goal_c - drift_c) / ((1 - self.inertia) * self.lift_c_per_kw[step])

    def caveat(self, level: FloatArray) -> str | None:
        cold = level < self.setpoint_c - self.settings.comfort_band_c - self.level_tolerance
        if not cold.any():
            return None
        return (
            f"The heat pumps cannot match the weather, and homes fall to {level[cold].min():.1f} "
            "°C. Real homes would add backup heat, which this study leaves out, so the feeder "
            "would carry more. Raise heat_pump.unit_kw, or the homes' resistance_c_per_kw."
        )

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
            "resistance_c_per_kw": self.resistance_c_per_kw,
            "rated_cop": self.rated_cop,
        }

    def injection(self, drive_kw: FloatArray) -> FloatArray:
        return -np.abs(drive_kw)

    def drive(self, injection_kw: FloatArray, asked_kw: FloatArray) -> FloatArray:
        return np.copysign(injection_kw, asked_kw)
