"""The interface of a kind of limit, such as voltage or loading."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from dss_models.network.model import ComplexArray, FloatArray, IntArray
from dss_models.network.sensitivity import Phasors, Sensitivity


class Place(NamedTuple):
    """Where a monitored quantity is measured, and what a violation of it is called."""

    element: str
    phase: int  # 0 if the quantity belongs to no single phase
    bus: str
    unit: str
    above: str  # the kind of violation if the value is too high
    below: str  # the kind of violation if it is too low


class LimitKind(ABC):
    """All the monitored quantities of one kind on one feeder, with their stated limits.

    A monitored quantity is a reading that has a limit, such as the voltage at one node. The class
    variables are all that the study file and the report know of a kind.
    """

    name: ClassVar[str]  # its key in a summary's `by_criterion`
    label: ClassVar[str]  # as the subject of a sentence: "the voltage limits"
    violations: ClassVar[Mapping[str, str]]  # words for each kind of violation, from its Place
    section: ClassVar[Any]  # the pydantic model of its keys in the study's [limits]
    # True: the quantity is the magnitude of a phasor, and the dispatch keeps it with a cone.
    is_magnitude: ClassVar[bool] = False
    # True: a value below the lower limit is reported without its sign, as an export is.
    reports_low_side_unsigned: ClassVar[bool] = False
    price_part: ClassVar[Literal["congestion", "voltage"]] = "congestion"
    # How far inside the limit a dispatch aims, in units of `scale`. It covers the error of the
    # linearisation, so that most schedules hold at their first trial power flow.
    back_off: ClassVar[float] = 0.1

    low: FloatArray  # one for each quantity; infinite where there is no limit
    high: FloatArray
    # The excess that counts as one unit of severity, which makes the kinds comparable.
    scale: float
    # By how much a quantity that is outside its limits with no new DER may get worse.
    tolerance: float

    def __len__(self) -> int:
        return len(self.high)

    @property
    def is_stated(self) -> bool:
        """Whether the study asks for this kind of limit."""
        return bool(np.isfinite([self.low, self.high]).any())

    @abstractmethod
    def place(self, index: int) -> Place:
        """Return where one of the quantities is measured."""

    @abstractmethod
    def row_names(self) -> list[str]:
        """Return a name for each quantity, for the rows of an exported program."""

    @abstractmethod
    def margin(self, voltage_pu: float, percent: float) -> float:
        """Convert a margin to this kind's unit. It is given for voltages, and for ratings."""

    @abstractmethod
    def linearise(self, sensitivity: Sensitivity, chosen: IntArray) -> Phasors:
        """Return some quantities' values, and their derivatives by each site's kW and kvar."""


class PhasorKind(LimitKind):
    """A kind whose quantities are not among the standard readings, but worked out from phasors."""

    is_magnitude = True

    @abstractmethod
    def phasors(self, volts: ComplexArray, amps: ComplexArray) -> ComplexArray:
        """Return the phasors whose magnitudes are limited.

        `volts` has each node's voltage and `amps` each conductor's current, on their last axes.
        """
