"""Read a circuit's load shapes and temperature shapes, and evaluate them as OpenDSS does."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dss_models.network.model import ComplexArray, FloatArray

# To average a shape whose points are unevenly spaced, it is resampled at this interval, which is
# shorter than any step of a study.
_RESAMPLING_H = 1 / 60
_MOST_RESAMPLED_POINTS = 1_000_000


@dataclass(frozen=True)
class Shape:
    """A series of values that repeats.

    The real part of a load shape's value applies to kW, and the imaginary part to kvar.
    """

    name: str
    values: ComplexArray
    interval_h: float  # 0 if the points are unevenly spaced
    hours: FloatArray  # the time of each point, if they are unevenly spaced
    actual: bool = False  # whether the values are kW and kvar, and not multipliers
    holds: bool = False  # whether a value holds until the next point (`interpolation=edge`)
    ahead_h: float = 0.0  # how far ahead of the clock it is read (`DutyStart`)

    @property
    def period_h(self) -> float:
        """The time after which the shape repeats."""
        return self.interval_h * len(self.values) or float(self.hours[-1])

    def at(self, hours: FloatArray) -> ComplexArray:
        """Return the values that OpenDSS reads when its clock shows these hours.

        The first of evenly spaced points stands one interval after hour 0, and OpenDSS takes the
        nearest point. Between unevenly spaced points it interpolates.
        """
        hours = hours + self.ahead_h
        if self.interval_h:
            number = (np.floor if self.holds else np.round)(np.round(hours / self.interval_h, 9))
            return self.values[(number.astype(int) - 1) % len(self.values)]
        within = self.period_h - (-hours % (self.period_h or 1))  # A period includes its end.
        if self.holds:
            return np.append(0, self.values)[np.searchsorted(self.hours, within, side="right")]
        return np.asarray(np.interp(within, self.hours, self.values), dtype=complex)

    def means(self, start_h: FloatArray, step_h: float) -> ComplexArray:
        """Return the mean over each step, where a point stands for the interval that it ends."""
        values, interval_h = self.values, self.interval_h
        if not interval_h:
            count = min(max(round(self.period_h / _RESAMPLING_H), 1), _MOST_RESAMPLED_POINTS)
            interval_h = self.period_h / count or 1.0
            values = self.at((np.arange(count) + 0.5) * interval_h - self.ahead_h)
        edges = interval_h * np.arange(len(values) + 1)
        cumulative = interval_h * np.concatenate(([0], np.cumsum(values)))

        def integral(hours: FloatArray) -> ComplexArray:
            periods, rest = np.divmod(hours, edges[-1])
            return periods * cumulative[-1] + np.interp(rest, edges, cumulative)

        start_h = (start_h + self.ahead_h) % edges[-1]
        return np.round((integral(start_h + step_h) - integral(start_h)) / step_h, 9)


def read_load_shape(circuit: Any, name: str) -> Shape:
    """Return a load shape of OpenDSS's active circuit.

    Without `qmult`, multipliers apply to kvar as they do to kW, and actual values give no kvar.
    """
    shape = circuit.LoadShapes
    shape.Name = name
    actual, interval_h = bool(shape.UseActual), max(shape.HrInterval, 0)
    if not shape.Npts:
        return Shape(name, np.array([1 + 1j]), 1.0, np.zeros(0), actual)
    real, reactive = np.array(shape.Pmult), np.array(shape.Qmult)
    properties = circuit.ActiveDSSElement.Properties
    # OpenDSS returns a single zero for a missing array.
    if len(reactive) != len(real) or (len(real) == 1 and not properties("qmult").Val):
        reactive = np.zeros_like(real) if actual else real
    hours = np.zeros(0) if interval_h else np.array(shape.TimeArray)
    holds = properties("interpolation").Val.lower() == "edge"
    return Shape(name, real + 1j * reactive, interval_h, hours, actual, holds)


def read_temperature_shape(circuit: Any, name: str) -> Shape:
    """Return a temperature shape of OpenDSS's active circuit, in °C."""
    circuit.SetActiveClass("tshape")
    circuit.ActiveClass.Name = name
    properties = circuit.ActiveDSSElement.Properties
    degrees, hours = (numbers_in(properties(key).Val) for key in ("temp", "hour"))
    interval_h = max(float(properties("interval").Val), 0)
    if not (degrees.size and (interval_h or hours.size)):
        return Shape(name, np.zeros(1, dtype=complex), 1.0, np.zeros(0))
    return Shape(name, degrees.astype(complex), interval_h, hours)


def numbers_in(array: str) -> FloatArray:
    """Return the numbers in the text that OpenDSS gives for an array property."""
    return np.array(array.strip("[]() ").replace(",", " ").split(), dtype=float)
