"""Limit the numbers that decide how much memory and time OpenDSS spends on a circuit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dss_models.errors import FeederError
from dss_models.parsing.arithmetic import evaluate
from dss_models.syntax import Parameter

# One shape or curve may have this many points, which is over a year in steps of one second.
MOST_POINTS = 50_000_000
# All of them together may have this many, which take 1.6 GB for each array of multipliers. It is
# enough for 22,000 hourly shapes of a year, or 5,700 in steps of 15 minutes.
MOST_TOTAL_POINTS = 200_000_000
# Of those, this many may have no data behind them. OpenDSS fills such points with zeros, at about
# seven million a second, so a few short lines could otherwise keep it busy for minutes.
MOST_POINTS_WITHOUT_DATA = MOST_POINTS

# The least and the greatest value of each size. OpenDSS allocates memory for a size before it reads
# any data. The limits are far above what a real circuit needs.
_RANGES = dict.fromkeys(("phases", "nphases", "nconds", "windings", "numsteps"), (0, 100))
_RANGES |= dict.fromkeys(("npts", "numharm"), (0, MOST_POINTS))
_RANGES |= dict.fromkeys(("seasons", "nvariables", "ndc"), (0, 10_000))
# OpenDSS uses these as indices without checking them, so it reads outside an array at 0.
_RANGES |= dict.fromkeys(("terminal", "monitoredterm", "winding"), (1, 100))
_RANGES_BY_CLASS = {
    # OpenDSS writes outside a load's array of currents if the load has more conductors than four.
    "load": _RANGES | {"phases": (0, 3)},
    "swtcontrol": _RANGES | {"switchedterm": (1, 100)},
    # Each iteration is a power flow, and OpenDSS keeps a growth factor for every year up to `year`.
    "set": {
        "numallociterations": (0, 1000),
        "miniterations": (0, 1000),
        "year": (-10_000, 10_000),
    },
}
_USUAL_SPELLING = {"numallociterations": "NumAllocIterations", "miniterations": "MinIterations"}
_LENGTHS = ("npts", "numharm")
SHAPE_CLASSES = (
    "loadshape", "tshape", "priceshape", "growthshape", "xycurve", "tcc_curve", "spectrum",
)  # fmt: skip


def checked_size(kind: str, parameter: Parameter) -> Parameter:
    """Check a size, and return it as a whole number. Return any other parameter as it is.

    `kind` is the element's class, or "set" for an option. OpenDSS is given the number that was
    checked and not the expression, so it cannot arrive at another.
    """
    limits = _RANGES_BY_CLASS.get(kind, _RANGES).get(parameter.name)
    if limits is None:
        return parameter
    number = evaluate(parameter.value)
    if number is None or not limits[0] <= round(number) <= limits[1]:
        name = _USUAL_SPELLING.get(parameter.name, parameter.name)
        raise FeederError(
            f"{name}={parameter.value[:40]} should be a number from {limits[0]:,} up to "
            f"{limits[1]:,}. Correct it."
        )
    return Parameter(parameter.name, str(round(number)))


@dataclass(frozen=True)
class _Shape:
    points: int = 0
    data_points: int = 0  # the most points that its data could hold
    origin: str = ""  # where its length was set


class ShapeSizes:
    """Adds up the points of all shapes and curves, and enforces the limits on their total."""

    def __init__(self) -> None:
        self.total_points = 0
        self._shapes: dict[str, _Shape] = {}

    def record(
        self, name: str, given: Sequence[Parameter], data_bytes: Sequence[int], origin: str
    ) -> None:
        """Record an edit of the shape `name`. `data_bytes` is the size of each parameter's data."""
        before = shape = self._shapes.get(name, _Shape())
        for parameter, size in zip(given, data_bytes, strict=True):
            if parameter.name == "like":
                other = f"{name.partition('.')[0]}.{parameter.value.lower()}"
                shape = replace(self._shapes.get(other, shape), origin=origin)
            elif parameter.name in _LENGTHS:
                shape = replace(shape, points=int(parameter.value), origin=origin)
            else:  # a point takes at least a digit and a separator
                shape = replace(shape, data_points=max(shape.data_points, (size + 1) // 2))
        self._shapes[name] = shape
        self.total_points += shape.points - before.points
        if self.total_points > MOST_TOTAL_POINTS:
            raise FeederError(
                f"with npts={shape.points} for {name}, the circuit's shapes exceed the limit of "
                f"{MOST_TOTAL_POINTS:,} points in all. Shorten them, or let loads share them."
            )

    def check_data(self) -> None:
        """Check that the points have data behind them. Call this when every line has been read."""
        missing = 0
        for name, shape in self._shapes.items():
            missing += max(shape.points - shape.data_points, 0)
            if missing > MOST_POINTS_WITHOUT_DATA:
                raise FeederError(
                    f"{shape.origin}: with npts={shape.points} for {name}, the circuit's shapes "
                    f"exceed the limit of {MOST_POINTS_WITHOUT_DATA:,} points that have no data. "
                    "Set each npts to the number of values that the shape has."
                )
