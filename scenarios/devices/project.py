"""A proposed generator or load that follows a given profile, whatever a coordinator would like."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from scenarios.arrays import FloatArray
from scenarios.devices.base import Devices, Envelope, Siting, State
from scenarios.scenario import Scenario


@dataclass(frozen=True)
class Projects(Devices):
    """No study places these, so they are not among the kinds. A map connects one at a time."""

    kind = "project"
    level_name = "unused"

    injection_pu: FloatArray  # [step, device]

    @classmethod
    def build(cls, siting: Siting, settings: Any, scenario: Scenario) -> Self:
        """`settings` is the profile, and a unit is a kW."""
        profile = np.tile(np.asarray(settings)[:, None], len(siting.name))
        return cls(siting.name, siting.site, siting.units, scenario.timeline.step_h, profile)

    def start(self, surplus_kw: FloatArray) -> State:
        return State(np.zeros_like(self.rating_kw), self.injection_pu[0] * self.rating_kw)

    def uncoordinated(self, step: int, state: State, surplus_kw: FloatArray) -> FloatArray:
        return self.injection_pu[step] * self.rating_kw

    def drive_range(
        self, step: int, state: State, own_kw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        return own_kw, own_kw

    def advance(self, step: int, level: FloatArray, drive_kw: FloatArray) -> FloatArray:
        return level

    def service(self, start: FloatArray, baseline: FloatArray) -> Envelope:
        return Envelope(baseline, baseline)

    def handover(self, start: FloatArray, baseline: FloatArray) -> Envelope:
        return Envelope(baseline, baseline)

    def parameters(self) -> dict[str, FloatArray]:
        return {}
