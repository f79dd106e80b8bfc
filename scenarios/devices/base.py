"""What every kind of device has in common.

A device has one *drive*, a signed kW that says what it is doing, and one *level* that remembers
what it has done: stored energy, a temperature, deferred work or curtailed energy.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from datetime import datetime
from fnmatch import filter as named_like
from typing import Any, ClassVar, Self

import numpy as np

from scenarios.arrays import FloatArray, IntArray, Names
from scenarios.random_streams import uniform
from scenarios.scenario import Scenario
from scenarios.settings import Section


@dataclass(frozen=True)
class State:
    """Between two steps: each device's level, and its drive in the step before."""

    level: FloatArray
    drive_kw: FloatArray


@dataclass(frozen=True)
class Envelope:
    """The lowest and highest level allowed at the end of each step."""

    low: FloatArray
    high: FloatArray

    def shortfall(self, level: FloatArray) -> FloatArray:
        """How far each level lies outside; at most 0 where it is inside."""
        return np.maximum(self.low - level, level - self.high)


@dataclass(frozen=True)
class Order:
    """One step of a plan: the setpoints, the levels it expects around them, and the service."""

    drive_kw: FloatArray
    q_kvar: FloatArray
    level_before: FloatArray
    level_after: FloatArray
    service: Envelope

    def of(self, part: slice) -> "Order":
        service = Envelope(self.service.low[part], self.service.high[part])
        before, after = self.level_before[part], self.level_after[part]
        return Order(self.drive_kw[part], self.q_kvar[part], before, after, service)


@dataclass(frozen=True)
class Grouping:
    """How a feeder's homes form devices. Lot `group * sites + site` is that group of that site."""

    homes: IntArray  # at each site
    phase: Names  # of each site: those that share a name load the same conductors
    homes_per_device: int


@dataclass(frozen=True)
class Siting:
    """The devices of one kind: where they are, and how many units each stands for."""

    kind: str
    name: Names
    site: IntArray
    units: FloatArray
    lot: IntArray  # the same at every level of penetration, so it keys each device's draws
    seed: int
    grouping: Grouping | None = None  # for the kinds that are counted in homes

    def without(self, patterns: Sequence[str]) -> "Siting":
        gone = {name for pattern in patterns for name in named_like(self.name, pattern)}
        kept = [index for index, name in enumerate(self.name) if name not in gone]
        name = tuple(self.name[index] for index in kept)
        return replace(
            self, name=name, site=self.site[kept], units=self.units[kept], lot=self.lot[kept]
        )

    def draw(self, parameter: str, span: tuple[float, float]) -> FloatArray:
        share = uniform(self.seed, f"{self.kind}.{parameter}", self.lot)
        return span[0] + share * (span[1] - span[0])


@dataclass(frozen=True)
class Devices(ABC):
    """All the devices of one kind in one scenario. Devices are the last axis of every array.

    The class variables are all that the study file, placement and the report know of a kind.
    """

    kind: ClassVar[str]
    label: ClassVar[str]  # in a sentence, as in "capacity for heat pumps"
    colour: ClassVar[str]
    section: ClassVar[type[Section]]  # its settings, which include `unit_kw`
    default_percent: ClassVar[float] = 0.0
    # When a search for its capacity starts by default; None if it has no capacity of its own.
    design_start: ClassVar[datetime | None] = None
    aliases: ClassVar[Names] = ()  # what a placement table may call it
    # True: penetration is a share of homes, in whole units. False: a share of nameplate kW.
    counted_in_homes: ClassVar[bool]
    # Whether proportional placement may give every site a fraction of a unit.
    divisible: ClassVar[bool] = False
    three_phase: ClassVar[bool] = False  # rules place it at three-phase loads, if there are any
    # Its arrays over steps alone. They are the scenario's, by the same names, and can be forecast.
    weather: ClassVar[Names] = ()
    sign: ClassVar[int] = 1  # of the injection that a positive drive makes
    level_name: ClassVar[str]  # its column in the dispatch table
    level_unit: ClassVar[str] = "kWh"
    level_tolerance: ClassVar[float] = 0.01  # service that is missed by less is delivered

    name: Names
    site: IntArray
    rating_kw: FloatArray
    step_h: float

    @classmethod
    @abstractmethod
    def build(cls, siting: Siting, settings: Any, scenario: Scenario) -> Self: ...

    @abstractmethod
    def start(self, surplus_kw: FloatArray) -> State:
        """The state before the first step. `surplus_kw` is what the site exports without it."""

    @abstractmethod
    def uncoordinated(self, step: int, state: State, surplus_kw: FloatArray) -> FloatArray:
        """The drive that the device's own local rule chooses."""

    @abstractmethod
    def advance(self, step: int, level: FloatArray, drive_kw: FloatArray) -> FloatArray:
        """The level at the end of the step."""

    @abstractmethod
    def service(self, start: FloatArray, baseline: FloatArray) -> Envelope:
        """What the owner is promised, given the levels that the local rule leads to."""

    @abstractmethod
    def handover(self, start: FloatArray, baseline: FloatArray) -> Envelope:
        """Where a plan that ends with each step must leave the level, so that service can go on."""

    @abstractmethod
    def parameters(self) -> dict[str, FloatArray]:
        """What each device drew, as columns of the devices table."""

    def drive_range(
        self, step: int, state: State, own_kw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the lowest and highest drive that the rating and the state allow in a step.

        `own_kw` is the drive that the device's own rule chooses. A user's controller is held to
        this range.
        """
        return np.zeros_like(self.rating_kw), self.rating_kw

    def most_kvar(self, p_kw: FloatArray) -> FloatArray:
        """Return the most reactive power, in either direction, that goes with an injection."""
        return np.minimum(getattr(self, "kvar_per_kw", 0.0) * np.abs(p_kw), self.rating_kw)

    def follow(self, step: int, level: FloatArray, order: Order) -> tuple[FloatArray, FloatArray]:
        """The drive and kvar with which it carries out an order that a forecast led to."""
        return order.drive_kw, order.q_kvar

    def caveat(self, level: FloatArray) -> str | None:
        """What a planner should know about a run that went through these levels."""
        return None

    def under(self, forecast: Scenario) -> Self:
        return replace(self, **{name: getattr(forecast, name) for name in self.weather})

    def only(self, chosen: IntArray) -> Self:
        def part(value: Any) -> Any:
            if isinstance(value, State):
                return State(value.level[chosen], value.drive_kw[chosen])
            if isinstance(value, tuple):
                return tuple(value[index] for index in chosen)
            return value[..., chosen] if isinstance(value, np.ndarray) else value

        own = (field.name for field in fields(self) if field.name not in self.weather)
        return replace(self, **{name: part(getattr(self, name)) for name in own})

    def injection(self, drive_kw: FloatArray) -> FloatArray:
        return self.sign * drive_kw

    def drive(self, injection_kw: FloatArray, asked_kw: FloatArray) -> FloatArray:
        """The drive behind an injection that was measured after asking for `asked_kw`."""
        return self.sign * injection_kw

    @property
    def storage_kwh(self) -> FloatArray:
        return np.full(len(self.name), np.nan)


def kvar_per_kw(power_factor: FloatArray) -> FloatArray:
    return np.tan(np.arccos(power_factor))
