"""What the controller of every case has in common, and the two simplest controllers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from cosim.control.observation import Observation
from cosim.control.setpoints import Setpoints
from cosim.prepare.context import StudyContext
from dss_models.network.readings import Readings
from optimizers.dispatch.problem import DispatchResult
from scenarios.arrays import FloatArray, IntArray
from scenarios.fleet import Fleet, Schedule


@dataclass(frozen=True)
class Window:
    """The steps that one dispatch covers, and the first of them, which are applied."""

    steps: range
    committed: range


@dataclass
class CaseController:
    """A `Controller` for one run of a study, which also knows the feeder and the fleet.

    It may answer with a `Schedule` of one row. The loop applies that without checking it against
    the devices' ratings, because the bundled controllers keep to those by construction.
    """

    # Whether `act` looks at the latest power flow, which the first step must then also have.
    reads_power_flow: ClassVar[bool] = False

    context: StudyContext
    fleet: Fleet
    dispatches: list[tuple[Window, DispatchResult]] = field(default_factory=list, init=False)

    def act(self, seen: Observation) -> Setpoints | Schedule | None:
        """Return the setpoints for the coming step. None leaves every device to its own rule."""
        return None

    def objective(self, applied: Schedule, level: FloatArray, readings: Readings) -> float | None:
        """Return what a run of the whole period cost, if this controller minimises a cost."""
        return None


class StaticController(CaseController):
    """Every device follows its own rule, with no reactive power.

    The rules are thermostats, charging on arrival, and batteries that raise self-consumption.
    """


@dataclass
class ReplayController(CaseController):
    """Repeat the setpoints of an earlier run. `applied` has a row for each of `steps`."""

    applied: Schedule
    steps: IntArray | Sequence[int]

    def act(self, seen: Observation) -> Schedule:
        row = int(np.searchsorted(self.steps, seen.step))
        return self.applied.during(slice(row, row + 1))
