"""Small data centres. The drive is the kW drawn; the level is the energy of the work that waits."""

from dataclasses import dataclass
from datetime import datetime
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from scenarios.arrays import FloatArray
from scenarios.devices.base import Devices, Envelope, Siting, State
from scenarios.scenario import Scenario
from scenarios.settings import NonNegative, PercentRange, Positive, Section


class DataCentreSettings(Section):
    """Small data centres, at unity power factor. A rating is the most that one can draw."""

    unit_kw: Positive = Field(default=100.0, description="One, for random, near and far placement.")
    firm_percent: PercentRange = Field(
        default=(45.0, 55.0), description="Of the rating: the load that cannot wait."
    )
    deferrable_percent: PercentRange = Field(
        default=(20.0, 30.0), description="Of the rating: the batch work that arrives steadily."
    )
    deadline_hours: NonNegative = Field(default=6.0, description="The longest that work waits.")
    delay_cost: NonNegative = Field(
        default=0.001, description="$ a kWh of work, for each hour that it waits."
    )
    cycling_cost: NonNegative = Field(
        default=0.005,
        description="$ a kW of rating, for a swing by the whole rating within an hour.",
    )

    @model_validator(mode="after")
    def _work_fits(self) -> Self:
        if self.firm_percent[1] + self.deferrable_percent[1] > 100:
            raise ValueError("firm_percent and deferrable_percent cannot add up to more than 100")
        return self


@dataclass(frozen=True)
class DataCentres(Devices):
    kind = "data_centre"
    label = "data centres"
    colour = "#44337A"
    section = DataCentreSettings
    design_start = datetime(2021, 1, 15, 12)  # from noon, so that evening work can wait for night
    aliases = ("datacenter",)
    counted_in_homes = False
    divisible = True
    three_phase = True
    sign = -1
    level_name = "backlog_kwh"

    firm_kw: FloatArray
    deferrable_kw: FloatArray
    settings: DataCentreSettings

    @classmethod
    def build(cls, siting: Siting, settings: DataCentreSettings, scenario: Scenario) -> Self:
        rating_kw = siting.units * settings.unit_kw
        return cls(
            name=siting.name,
            site=siting.site,
            rating_kw=rating_kw,
            step_h=scenario.timeline.step_h,
            firm_kw=rating_kw * siting.draw("firm", settings.firm_percent) / 100,
            deferrable_kw=rating_kw * siting.draw("deferrable", settings.deferrable_percent) / 100,
            settings=settings,
        )

    @property
    def steady_kw(self) -> FloatArray:
        return self.firm_kw + self.deferrable_kw

    def start(self, surplus_kw: FloatArray) -> State:
        return State(np.zeros_like(self.rating_kw), self.steady_kw)

    def uncoordinated(self, step: int, state: State, surplus_kw: FloatArray) -> FloatArray:
        """Work runs as soon as there is room for it."""
        return np.clip(self.steady_kw + state.level / self.step_h, self.firm_kw, self.rating_kw)

    def drive_range(
        self, step: int, state: State, own_kw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """From the load that cannot wait, to running all the work that there is room for."""
        return self.firm_kw, own_kw

    def advance(self, step: int, level: FloatArray, drive_kw: FloatArray) -> FloatArray:
        """B[t+1] = B[t] + step (firm + deferrable - drawn)."""
        return level + self.step_h * (self.steady_kw - drive_kw)

    def service(self, start: FloatArray, baseline: FloatArray) -> Envelope:
        """In order of arrival, none waits past the deadline; and none is left at the end."""
        high = np.tile(self.settings.deadline_hours * self.deferrable_kw, (len(baseline), 1))
        high[-1] = 0
        return Envelope(np.zeros_like(high), high)

    def handover(self, start: FloatArray, baseline: FloatArray) -> Envelope:
        """No plan leaves its work to the next."""
        return Envelope(baseline, baseline)

    def parameters(self) -> dict[str, FloatArray]:
        return {"firm_kw": self.firm_kw, "deferrable_kw": self.deferrable_kw}
