"""Draw random scenarios around a baseline.

Scenario k depends only on the study's seed and on k, and not on how many scenarios are drawn.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import Field

from scenarios.arrays import BoolArray, FloatArray
from scenarios.random_streams import stream
from scenarios.scenario import STAY_H, EvHabits, Scenario
from scenarios.settings import NonNegative, Percent, Positive, Section

# A variable between 0 and 1 with mean m has a variance of at most m (1 - m), and no beta
# distribution reaches that bound. The variance is therefore capped at this share of it.
_MAX_VARIANCE_SHARE = 0.9


class Spread(Section):
    """How scenarios are drawn, and how far they vary from the baseline."""

    generator: Literal["gaussian", "fitted", "days"] = Field(
        default="gaussian",
        description="How scenarios are drawn. gaussian: normal noise that is independent at every "
        "step, as in the paper. fitted: noise that is correlated in time, with a distribution that "
        "suits each quantity. days: real days from the input files.",
    )
    solar_sd_percent: Percent = Field(
        default=10.0,
        description="Standard deviation of solar output, in per cent of each step's baseline "
        "output.",
    )
    temperature_sd_c: NonNegative = Field(
        default=1.5, description="Standard deviation of the outdoor temperature, in °C."
    )
    price_sd_percent: NonNegative = Field(
        default=15.0,
        description="Standard deviation of the price, in per cent of the period's mean absolute "
        "price.",
    )
    load_sd_percent: Percent = Field(
        default=5.0,
        description="Standard deviation of the variation that all loads share, in per cent.",
    )
    site_load_sd_percent: Percent = Field(
        default=15.0,
        description="Standard deviation of each load's independent variation, in per cent. It is "
        "added to the variation that all loads share.",
    )
    ev_sd_hours: NonNegative = Field(
        default=1.0,
        description="Standard deviation of the EVs' arrival and departure times, in hours.",
    )
    trip_sd_percent: Percent = Field(
        default=20.0,
        description="Standard deviation of the energy that an EV uses in a day, in per cent.",
    )
    memory_hours: Positive = Field(
        default=4.0,
        description="Time constant, in hours, with which a deviation from the baseline decays. "
        "Only the fitted generator uses it.",
    )


def scenario_seed(seed: int, number: int) -> int:
    """Return the seed of scenario `number` in a study whose seed is `seed`."""
    return int(stream(seed, f"scenario.{number}").integers(2**62))


def perturbed(base: Scenario, spread: Spread, fixed_loads: BoolArray, seed: int) -> Scenario:
    """Return the baseline with random noise added, by the `gaussian` or `fitted` generator.

    `seed` comes from `scenario_seed`. The loads marked in `fixed_loads` do not vary.
    """
    fitted, timeline = spread.generator == "fitted", base.timeline
    correlation = np.exp(-timeline.step_h / spread.memory_hours) if fitted else 0.0
    noise = _Noise(seed, timeline.steps, correlation)
    solar_sd, max_solar_pu = (
        spread.solar_sd_percent / 100 * base.solar_pu,
        np.maximum(base.solar_pu, 1),
    )
    if fitted:
        solar_pu = max_solar_pu * _beta(
            base.solar_pu / max_solar_pu, solar_sd / max_solar_pu, noise.of("sun")
        )
    else:
        solar_pu = np.clip(base.solar_pu + solar_sd * noise.of("sun"), 0, max_solar_pu)
    shared_percent = spread.load_sd_percent * noise.of("load")[:, None]
    individual_percent = spread.site_load_sd_percent * noise.of("site_load", base.load_pu.shape[1])
    price_sd = spread.price_sd_percent / 100 * np.abs(base.price_per_mwh).mean()
    return replace(
        base,
        solar_pu=solar_pu,
        outdoor_c=base.outdoor_c + spread.temperature_sd_c * noise.of("temperature"),
        price_per_mwh=base.price_per_mwh + price_sd * noise.of("price"),
        load_pu=base.load_pu
        * np.where(fixed_loads, 1, np.maximum(1 + (shared_percent + individual_percent) / 100, 0)),
        ev_habits=_perturbed_habits(base.ev_habits, spread, seed),
        seed=seed,
    )


@dataclass(frozen=True)
class _Noise:
    """A source of noise that is correlated in time, with a separate stream for each quantity."""

    seed: int
    steps: int
    step_correlation: float  # the correlation of one step with the next

    def of(self, quantity: str, *columns: int) -> FloatArray:
        """Return standard normal noise for each step, with any further axes sized by `columns`.

        The values are exact samples of an Ornstein-Uhlenbeck process.
        """
        from scipy.signal import lfilter  # It is slow to import, and most processes never need it.

        shocks = stream(self.seed, quantity).standard_normal((self.steps, *columns))
        shocks[1:] *= np.sqrt(1 - self.step_correlation**2)
        return np.asarray(lfilter([1], [1, -self.step_correlation], shocks, axis=0))


def _beta(mean: FloatArray, deviation: FloatArray, normal: FloatArray) -> FloatArray:
    """Convert standard normal samples to beta samples at the same quantiles.

    The beta distributions have the given `mean` and standard `deviation`.
    """
    from scipy.special import betaincinv, ndtr  # A study of one scenario never needs them.

    max_variance = mean * (1 - mean)
    varies = (max_variance > 0) & (deviation > 1e-6 * np.sqrt(max_variance))
    concentration = (
        np.maximum(max_variance[varies] / deviation[varies] ** 2, 1 / _MAX_VARIANCE_SHARE) - 1
    )
    drawn = mean.copy()
    drawn[varies] = betaincinv(
        mean[varies] * concentration, (1 - mean[varies]) * concentration, ndtr(normal[varies])
    )
    return drawn


def _perturbed_habits(base: EvHabits, spread: Spread, seed: int) -> EvHabits:
    """Add noise to the arrival time, the departure time and the energy of each stay."""
    rng, count = stream(seed, "driving"), len(base.energy_kwh)
    arrival_noise, departure_noise, trip_noise = rng.standard_normal((3, count))
    trip_sd = spread.trip_sd_percent / 100
    energy_factor = np.maximum(1 + trip_sd * trip_noise, 0)
    if spread.generator == "fitted":
        # Arrivals are delayed by an exponential time, and energy is log-normal. Both keep the mean
        # and standard deviation of the normal noise.
        arrival_noise = rng.standard_exponential(count) - 1
        sigma = np.sqrt(np.log1p(trip_sd**2))
        energy_factor = np.exp(sigma * trip_noise - sigma**2 / 2)
    arrival = base.arrival_hour + spread.ev_sd_hours * arrival_noise
    stay_h = (base.departure_hour - base.arrival_hour) % 24 + spread.ev_sd_hours * (
        departure_noise - arrival_noise
    )
    return EvHabits(
        arrival % 24, (arrival + np.clip(stay_h, *STAY_H)) % 24, base.energy_kwh * energy_factor
    )
