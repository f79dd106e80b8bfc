"""Scenarios about a baseline. Scenario k depends on the seed and k alone."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import Field
from scipy.signal import lfilter
from scipy.special import betaincinv, ndtr

from scenarios.arrays import BoolArray, FloatArray
from scenarios.random_streams import stream
from scenarios.scenario import STAY_H, EvHabits, Scenario
from scenarios.settings import NonNegative, Percent, Positive, Section

_WIDEST_BETA = 0.9  # of the most variance that anything between 0 and 1 can have


class Spread(Section):
    generator: Literal["gaussian", "fitted", "days"] = Field(
        default="gaussian",
        description="gaussian: the paper's noise, new at every step. fitted: a distribution and a "
        "memory that suit each quantity. days: real days from the input files.",
    )
    solar_sd_percent: Percent = Field(default=10.0, description="Of the step's solar output.")
    temperature_sd_c: NonNegative = Field(default=1.5, description="Of the outdoor air.")
    price_sd_percent: NonNegative = Field(
        default=15.0, description="Of the period's typical price."
    )
    load_sd_percent: Percent = Field(default=5.0, description="Of all the loads together.")
    site_load_sd_percent: Percent = Field(default=15.0, description="Of each load, besides that.")
    ev_sd_hours: NonNegative = Field(default=1.0, description="Of arrivals and of departures.")
    trip_sd_percent: Percent = Field(default=20.0, description="Of a day's driving.")
    memory_hours: Positive = Field(default=4.0, description="fitted: over which a deviation fades.")


def scenario_seed(seed: int, number: int) -> int:
    return int(stream(seed, f"scenario.{number}").integers(2**62))


def perturbed(base: Scenario, spread: Spread, fixed_loads: BoolArray, seed: int) -> Scenario:
    """The `gaussian` or `fitted` scenario of a scenario's own seed."""
    fitted, timeline = spread.generator == "fitted", base.timeline
    noise = _Noise(seed, timeline.steps, np.exp(-timeline.step_h / spread.memory_hours) * fitted)
    sun_sd, most_sun = spread.solar_sd_percent / 100 * base.solar_pu, np.maximum(base.solar_pu, 1)
    if fitted:
        solar_pu = most_sun * _beta(base.solar_pu / most_sun, sun_sd / most_sun, noise.of("sun"))
    else:
        solar_pu = np.clip(base.solar_pu + sun_sd * noise.of("sun"), 0, most_sun)
    together = spread.load_sd_percent * noise.of("load")[:, None]
    apart = spread.site_load_sd_percent * noise.of("site_load", base.load_pu.shape[1])
    price_sd = spread.price_sd_percent / 100 * np.abs(base.price_per_mwh).mean()
    return replace(
        base,
        solar_pu=solar_pu,
        outdoor_c=base.outdoor_c + spread.temperature_sd_c * noise.of("temperature"),
        price_per_mwh=base.price_per_mwh + price_sd * noise.of("price"),
        load_pu=base.load_pu
        * np.where(fixed_loads, 1, np.maximum(1 + (together + apart) / 100, 0)),
        ev_habits=_habits(base.ev_habits, spread, seed),
        seed=seed,
    )


@dataclass(frozen=True)
class _Noise:
    seed: int
    steps: int
    fading: float  # the correlation of one step with the next

    def of(self, quantity: str, *columns: int) -> FloatArray:
        """Standard normal at every step: the exact samples of an Ornstein-Uhlenbeck process."""
        shocks = stream(self.seed, quantity).standard_normal((self.steps, *columns))
        shocks[1:] *= np.sqrt(1 - self.fading**2)
        return np.asarray(lfilter([1], [1, -self.fading], shocks, axis=0))


def _beta(mean: FloatArray, deviation: FloatArray, normal: FloatArray) -> FloatArray:
    """Beta variables of that mean and deviation, in the same ranks as the normal ones."""
    room = mean * (1 - mean)
    varies = (room > 0) & (deviation > 1e-6 * np.sqrt(room))
    size = np.maximum(room[varies] / deviation[varies] ** 2, 1 / _WIDEST_BETA) - 1
    drawn = mean.copy()
    drawn[varies] = betaincinv(mean[varies] * size, (1 - mean[varies]) * size, ndtr(normal[varies]))
    return drawn


def _habits(base: EvHabits, spread: Spread, seed: int) -> EvHabits:
    random, count = stream(seed, "driving"), len(base.energy_kwh)
    late, leaving, trip = random.standard_normal((3, count))
    share = spread.trip_sd_percent / 100
    driven = np.maximum(1 + share * trip, 0)
    if spread.generator == "fitted":
        late = random.standard_exponential(count) - 1  # a wait, with the same mean and deviation
        sigma = np.sqrt(np.log1p(share**2))
        driven = np.exp(sigma * trip - sigma**2 / 2)
    arrival = base.arrival_hour + spread.ev_sd_hours * late
    stay_h = (base.departure_hour - base.arrival_hour) % 24 + spread.ev_sd_hours * (leaving - late)
    return EvHabits(
        arrival % 24, (arrival + np.clip(stay_h, *STAY_H)) % 24, base.energy_kwh * driven
    )
