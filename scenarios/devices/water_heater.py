"""Electric water heaters, each modelled as one fully mixed tank.

The drive (control input) is the heating element's power in kW. The level (state variable) is the
tank's temperature in °C.
"""

from dataclasses import dataclass
from datetime import datetime
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from scenarios.arrays import FloatArray
from scenarios.devices.base import Devices, Envelope, Siting, State
from scenarios.scenario import Scenario
from scenarios.settings import NonNegative, Number, Positive, PositiveRange, Range, Section

_KWH_PER_LITRE_C = 4.186 / 3600  # the specific heat of water, 4.186 kJ per kg and °C
# Hot water is used in a few short draws, which make an element run at full power as a real one
# does. A smooth profile would hide those peaks. The two values are modelling assumptions.
_DRAWS_A_DAY = 6
_DRAW_HOURS = 0.25


class WaterHeaterSettings(Section):
    """Resistance water heaters with a mixing valve, so a hotter tank stores energy."""

    unit_kw: Positive = Field(
        default=4.5,
        description="The rating of one heating element. The default is usual in the US.",
    )
    litres: Positive = Field(
        default=190.0, description="The volume of one tank. The default is 50 US gallons."
    )
    use_kwh_per_day: PositiveRange = Field(
        default=(5.0, 11.0),
        description="The heat in the hot water that a home uses each day. For scale, 8 kWh warms "
        "175 litres by 40 °C.",
    )
    loss_w_per_c: PositiveRange = Field(
        default=(1.2, 1.8),
        description="The heat that is lost through a tank's wall, for each °C that the tank is "
        "warmer than the room.",
    )
    room_c: Number = Field(default=18.0, description="The temperature of the air around the tank.")
    setpoint_c: Range = Field(
        default=(52.0, 58.0), description="The temperature to which the tank's thermostat is set."
    )
    lowest_c: Number = Field(
        default=49.0,
        description="The lowest tank temperature that counts as hot water. The default is 120 °F.",
    )
    highest_c: Number = Field(
        default=70.0, description="The highest temperature to which a schedule may heat the tank."
    )
    cycling_cost: NonNegative = Field(
        default=0.005,
        description="The cost of changing power, in $ per kW of rating for a change by the whole "
        "rating in one hour. It grows with the square of the change.",
    )

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        least, most = self.setpoint_c
        if not self.room_c < self.lowest_c <= least <= most <= self.highest_c:
            raise ValueError("room_c, lowest_c, setpoint_c and highest_c must rise in that order")
        return self


@dataclass(frozen=True)
class WaterHeaters(Devices):
    """Water heaters that, when uncoordinated, follow a thermostat."""

    kind = "water_heater"
    label = "water heaters"
    colour = "#D55E00"
    section = WaterHeaterSettings
    design_start = datetime(2021, 1, 15)
    aliases = ("wh", "ewh", "hotwater")
    counted_in_homes = True
    sign = -1
    level_name = "tank_c"
    level_unit = "°C"

    inertia: FloatArray  # exp(-step / RC)
    resistance_c_per_kw: FloatArray  # R of all of a device's tanks in parallel
    setpoint_c: FloatArray
    use_kw: FloatArray  # [step, device]: the heat that leaves with the water
    settings: WaterHeaterSettings

    @classmethod
    def build(cls, siting: Siting, settings: WaterHeaterSettings, scenario: Scenario) -> Self:
        step_h = scenario.timeline.step_h
        resistance = 1e3 / siting.draw("loss", settings.loss_w_per_c)
        return cls(
            name=siting.name,
            site=siting.site,
            rating_kw=siting.units * settings.unit_kw,
            step_h=step_h,
            inertia=np.exp(-step_h / (resistance * settings.litres * _KWH_PER_LITRE_C)),
            resistance_c_per_kw=resistance / siting.units,
            setpoint_c=siting.draw("setpoint", settings.setpoint_c),
            use_kw=_use_kw(siting, settings, scenario),
            settings=settings,
        )

    def start(self, surplus_kw: FloatArray) -> State:
        drive = self.uncoordinated(0, State(self.setpoint_c, self.rating_kw), surplus_kw)
        return State(self.setpoint_c, drive)

    def uncoordinated(self, step: int, state: State, surplus_kw: FloatArray) -> FloatArray:
        """Return a thermostat's mean power over the step: what brings the tank to its setpoint."""
        return self._drive_to(step, state.level, self.setpoint_c)

    def drive_range(
        self, step: int, state: State, own_kw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Allow from off to the power that brings the tank to its highest temperature."""
        return np.zeros_like(own_kw), self._drive_to(step, state.level, self.settings.highest_c)

    def _drive_to(self, step: int, level: FloatArray, goal_c: FloatArray | float) -> FloatArray:
        """Return the power, within the rating, that comes nearest to `goal_c` in one step."""
        short_c = goal_c - self.advance(step, level, np.zeros_like(level))
        return np.clip(short_c / ((1 - self.inertia) * self.resistance_c_per_kw), 0, self.rating_kw)

    def advance(self, step: int, level: FloatArray, drive_kw: FloatArray) -> FloatArray:
        """T[t+1] = θ T[t] + (1 - θ) (room + R (element[t] - use[t])).

        T is the tank's temperature, R the thermal resistance of its wall and C its heat capacity. θ
        = exp(-Δ / RC) is `inertia`, for a step of Δ hours. `element` is the drive, and `use` is the
        heat that leaves with the hot water, both in kW.
        """
        above_room_c = self.resistance_c_per_kw * (drive_kw - self.use_kw[step])
        return self.inertia * level + (1 - self.inertia) * (self.settings.room_c + above_room_c)

    def service(self, start: FloatArray, baseline: FloatArray) -> Envelope:
        """Promise a temperature from `lowest_c` to `highest_c`.

        The tank may be cooler where it would be under the thermostat too. The period must end at
        the thermostat's temperature.
        """
        low = np.minimum(self.settings.lowest_c, baseline)
        high = np.full_like(baseline, self.settings.highest_c)
        low[-1] = high[-1] = baseline[-1]
        return Envelope(low, high)

    def handover(self, start: FloatArray, baseline: FloatArray) -> Envelope:
        """Make each schedule end at the temperature that the thermostat would give."""
        return Envelope(baseline, baseline)

    def parameters(self) -> dict[str, FloatArray]:
        return {
            "setpoint_c": self.setpoint_c,
            "inertia": self.inertia,
            "resistance_c_per_kw": self.resistance_c_per_kw,
            "used_kwh": self.step_h * self.use_kw.sum(axis=0),
        }


def _use_kw(siting: Siting, settings: WaterHeaterSettings, scenario: Scenario) -> FloatArray:
    """Return the heat that leaves with the hot water, as [step, device].

    Each home takes a few equal draws at the same times every day. The times are random, and follow
    the scenario's hourly shares of hot-water use.
    """
    timeline, cumulative_share = scenario.timeline, np.cumsum([0, *scenario.hot_water_share])
    use_kw = np.zeros((timeline.steps, len(siting.name)))
    clock = timeline.clock_hour[:, None] - timeline.step_h / 2
    for home in range(int(np.ceil(siting.units.max()))):
        present = np.clip(siting.units - home, 0, 1)
        each_kwh = present * siting.draw(f"use{home}", settings.use_kwh_per_day) / _DRAWS_A_DAY
        for draw in range(_DRAWS_A_DAY):
            hour = np.interp(
                siting.draw(f"hour{home}.{draw}", (0, cumulative_share[-1])),
                cumulative_share,
                range(25),
            )
            since_h = (clock - hour + 12) % 24 - 12
            before, after = (
                np.clip(h / _DRAW_HOURS, 0, 1) for h in (since_h, since_h + timeline.step_h)
            )
            use_kw += each_kwh * (after - before) / timeline.step_h
    return use_kw
