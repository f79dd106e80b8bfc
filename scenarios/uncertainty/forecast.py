"""Forecasts with random errors that grow with the lead time.

Each quantity has one seeded sequence of random shocks over the period. A forecast does not know the
shocks that come after it is made, and the effect of each shock decays with the time constant
`memory_hours`. This is the error of the best forecast of a first-order autoregressive process, so a
later forecast of the same step tends to be more accurate.
"""

from dataclasses import replace

import numpy as np
from pydantic import Field

from scenarios.arrays import BoolArray, FloatArray
from scenarios.random_streams import stream
from scenarios.scenario import Scenario
from scenarios.settings import NonNegative, Percent, Positive, Section


class ForecastErrors(Section):
    """The size of the forecast errors. Each is the standard deviation at a long lead time."""

    solar_error_percent: Percent = Field(
        default=0.0,
        description="Standard deviation of the solar forecast's error far ahead, in per cent of "
        "each step's solar output.",
    )
    load_error_percent: Percent = Field(
        default=0.0,
        description="Standard deviation of the load forecast's error far ahead, in per cent. All "
        "loads share the same error.",
    )
    temperature_error_c: NonNegative = Field(
        default=0.0,
        description="Standard deviation of the outdoor temperature forecast's error far ahead, "
        "in °C.",
    )
    price_error_percent: Percent = Field(
        default=0.0,
        description="Standard deviation of the price forecast's error far ahead, in per cent of "
        "the period's mean absolute price.",
    )
    memory_hours: Positive = Field(
        default=6.0,
        description="Time constant of the forecast errors, in hours. An error starts small and "
        "grows to nearly its full size over this lead time.",
    )

    @property
    def any(self) -> bool:
        """Whether any of the forecasts has an error."""
        return any(getattr(self, name) for name in ERRORS)


ERRORS = [name for name in ForecastErrors.model_fields if "_error_" in name]


def forecast(
    truth: Scenario, errors: ForecastErrors, steps: range, fixed_loads: BoolArray, seed: int
) -> Scenario:
    """Return the scenario as it is forecast just before the first of `steps`.

    Outside `steps` the result equals `truth`. The loads marked in `fixed_loads` have no error.
    """
    from scipy.signal import lfilter  # It is slow to import, and most processes never need it.

    step_correlation = np.exp(-truth.timeline.step_h / errors.memory_hours)

    def error_of(quantity: str, standard_deviation: float) -> FloatArray:
        shocks = stream(seed, f"forecast.{quantity}").standard_normal(steps.stop)[steps.start :]
        error = standard_deviation * lfilter(
            [np.sqrt(1 - step_correlation**2)], [1, -step_correlation], shocks
        )
        return np.pad(error, (steps.start, truth.timeline.steps - steps.stop))

    sun = truth.solar_pu * (1 + error_of("solar", errors.solar_error_percent / 100))
    load_factor = np.maximum(1 + error_of("load", errors.load_error_percent / 100), 0)
    typical_price = np.abs(truth.price_per_mwh).mean()
    return replace(
        truth,
        solar_pu=np.clip(sun, 0, np.maximum(truth.solar_pu, 1)),
        load_pu=truth.load_pu * np.where(fixed_loads, 1, load_factor[:, None]),
        outdoor_c=truth.outdoor_c + error_of("temperature", errors.temperature_error_c),
        price_per_mwh=truth.price_per_mwh
        + typical_price * error_of("price", errors.price_error_percent / 100),
    )
