"""Forecasts that are wrong, and that get better as their hour comes nearer.

Each quantity has one seeded run of shocks over the period. A forecast misses all the shocks that
come after it is made, each of which fades with `memory_hours`. That is the error of the best
forecast of a first-order autoregression, so a later forecast is a better one of the same events.
"""

from dataclasses import replace

import numpy as np
from pydantic import Field
from scipy.signal import lfilter

from scenarios.arrays import BoolArray, FloatArray
from scenarios.random_streams import stream
from scenarios.scenario import Scenario
from scenarios.settings import NonNegative, Percent, Positive, Section


class ForecastErrors(Section):
    solar_error_percent: Percent = Field(default=0.0, description="Of the step's solar output.")
    load_error_percent: Percent = Field(default=0.0, description="Of all the loads together.")
    temperature_error_c: NonNegative = Field(default=0.0, description="Of the outdoor air.")
    price_error_percent: Percent = Field(default=0.0, description="Of the period's typical price.")
    memory_hours: Positive = Field(
        default=6.0, description="Over which an error grows, and a surprise fades."
    )

    @property
    def any(self) -> bool:
        return any(getattr(self, name) for name in ERRORS)


ERRORS = [name for name in ForecastErrors.model_fields if "_error_" in name]


def forecast(
    truth: Scenario, errors: ForecastErrors, steps: range, fixed_loads: BoolArray, seed: int
) -> Scenario:
    """The scenario as it is foreseen just before `steps`. Outside them it is the truth."""
    fading = np.exp(-truth.timeline.step_h / errors.memory_hours)

    def miss(quantity: str, deviation: float) -> FloatArray:
        shocks = stream(seed, f"forecast.{quantity}").standard_normal(steps.stop)[steps.start :]
        missed = deviation * lfilter([np.sqrt(1 - fading**2)], [1, -fading], shocks)
        return np.pad(missed, (steps.start, truth.timeline.steps - steps.stop))

    sun = truth.solar_pu * (1 + miss("solar", errors.solar_error_percent / 100))
    load = np.maximum(1 + miss("load", errors.load_error_percent / 100), 0)
    typical_price = np.abs(truth.price_per_mwh).mean()
    return replace(
        truth,
        solar_pu=np.clip(sun, 0, np.maximum(truth.solar_pu, 1)),
        load_pu=truth.load_pu * np.where(fixed_loads, 1, load[:, None]),
        outdoor_c=truth.outdoor_c + miss("temperature", errors.temperature_error_c),
        price_per_mwh=truth.price_per_mwh
        + typical_price * miss("price", errors.price_error_percent / 100),
    )
