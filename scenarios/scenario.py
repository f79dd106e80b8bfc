"""One course of events: everything that devices and loads respond to."""

from dataclasses import dataclass

from scenarios.arrays import FloatArray, IntArray
from scenarios.timeline import Timeline

STAY_H = (3, 22)  # the shortest and longest that the cars' model can repeat each day


@dataclass(frozen=True)
class EvHabits:
    """Overnight stays at a home charger, from which each home draws one."""

    arrival_hour: FloatArray  # by the wall clock
    departure_hour: FloatArray
    energy_kwh: FloatArray  # at the plug, to make up for the day's driving

    def only(self, chosen: IntArray) -> "EvHabits":
        return EvHabits(*(column[chosen] for column in vars(self).values()))


@dataclass(frozen=True)
class Scenario:
    timeline: Timeline
    solar_pu: FloatArray  # AC output per kW of inverter rating
    outdoor_c: FloatArray
    price_per_mwh: FloatArray
    load_pu: FloatArray  # [step, load], per unit of each load's nameplate
    ev_habits: EvHabits
    hot_water_share: FloatArray  # of a day's use, in each hour of the clock
    seed: int | None = None  # of a sampled scenario's own draws; the baseline has the study's
    day: str = ""  # the real day that it was taken from, if it was
