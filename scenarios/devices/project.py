"""A proposed generator or load that follows a fixed profile and cannot be dispatched.

The drive (control input) is the injection in kW. A project has no state, so its level stays at 0
and its service and handover bounds restrict nothing.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from scenarios.arrays import FloatArray
from scenarios.devices.base import Devices, Envelope, Siting, State
from scenarios.scenario import Scenario


@dataclass(frozen=True)
class Projects(Devices):
    """The projects that a hosting capacity map connects in order to test a bus.

    A study's fleet never includes them, so this class is not in KINDS.
    """

    kind = "project"
    level_name = "unused"

    injection_pu: FloatArray  # [step, device]

    @classmethod
    def build(cls, siting: Siting, settings: Any, scenario: Scenario) -> Self:
        """Create the projects. `settings` is the per-unit profile, and `siting.units` is in kW."""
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
