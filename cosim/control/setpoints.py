"""What a controller asks of the devices, and how that is checked against what they can do."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import TypeAlias

import numpy as np
import pandas as pd

from cosim.control.observation import Observation
from cosim.errors import SetpointError
from scenarios.arrays import FloatArray
from scenarios.fleet import Fleet, Schedule

ByDevice: TypeAlias = pd.Series | Mapping[str, float]

# A setpoint that passes its bound by less than this many kW or kvar is a rounding error in the
# controller's arithmetic. It is clipped like any other, but not counted.
_ROUNDING_KW = 1e-6


@dataclass(frozen=True, eq=False)
class Setpoints:
    """The power that some devices are to inject during the coming step.

    Each argument is a pandas Series or a dictionary, by device name. Injection is positive, so a
    charging car has negative `p_kw`, and an inverter that absorbs reactive power has negative
    `q_kvar`.

    A value outside what a device's rating and state allow is clipped, and the results count it in
    a warning. The bounds are in `Observation.devices`. NaN, or a name that no device has, raises
    `InputError`.

    Attributes:
        p_kw: Active power. A device that is left out follows its own rule.
        q_kvar: Reactive power. A device that is left out injects none.
    """

    p_kw: ByDevice | None = None
    q_kvar: ByDevice | None = None


@dataclass(frozen=True)
class Clipping:
    """How many setpoints were clipped, and the one that was moved furthest."""

    count: int = 0
    device: str = ""
    time: pd.Timestamp | None = None
    unit: str = ""
    asked: float = 0.0
    applied: float = 0.0

    def __add__(self, other: "Clipping") -> "Clipping":
        worst = max(self, other, key=lambda each: abs(each.asked - each.applied))
        return replace(worst, count=self.count + other.count)


def feasible_schedule(
    setpoints: Setpoints, seen: Observation, fleet: Fleet, names: pd.Index
) -> tuple[Schedule, Clipping]:
    """Return every device's setpoints as a schedule of one row, and what had to be clipped.

    Active power is clipped first, because it decides how much reactive power a device has.
    """
    if not isinstance(setpoints, Setpoints):
        raise SetpointError(
            f"{_when(seen)}, the controller gave a {type(setpoints).__name__} as its setpoints. "
            "Give cosim.Setpoints(p_kw=..., q_kvar=...), or None for the devices' own rules."
        )
    bounds, own_kw = seen.power_range, seen.own_rules.p_kw[0]
    asked_kw = _as_array(setpoints.p_kw, "p_kw", own_kw, names, seen)
    asked_kvar = _as_array(setpoints.q_kvar, "q_kvar", np.zeros(len(names)), names, seen)
    p_kw = np.clip(asked_kw, bounds.p_min_kw, bounds.p_max_kw)
    most_kvar = fleet.most_kvar(p_kw)
    q_kvar = np.clip(asked_kvar, -most_kvar, most_kvar)

    clipping = Clipping()
    for unit, asked, applied in (("kW", asked_kw, p_kw), ("kvar", asked_kvar, q_kvar)):
        moved = np.abs(asked - applied)
        if count := int(np.count_nonzero(moved > _ROUNDING_KW)):
            worst = int(moved.argmax())
            values = float(asked[worst]), float(applied[worst])
            clipping += Clipping(count, fleet.name[worst], seen.time, unit, *values)
    drive_kw = fleet.drive(p_kw, bounds.drive_direction)
    return Schedule(drive_kw[None], p_kw[None], q_kvar[None]), clipping


def _as_array(
    given: ByDevice | None, field: str, otherwise: FloatArray, names: pd.Index, seen: Observation
) -> FloatArray:
    """Return a value for every device: the given one, or else that of `otherwise`."""
    values = otherwise.copy()
    if given is None:
        return values
    if not isinstance(given, pd.Series | Mapping):
        raise SetpointError(
            f"{_when(seen)}, {field} is a {type(given).__name__}. Give a pandas Series or a "
            "dictionary, by device name."
        )
    series = given if isinstance(given, pd.Series) else pd.Series(dict(given), dtype=object)
    position = names.get_indexer(series.index)
    if (position < 0).any():
        unknown = str(series.index[int(position.argmin())])
        similar = get_close_matches(unknown, list(names), 1, cutoff=0)
        raise SetpointError(
            f"{_when(seen)}, {field} names {unknown!r}, and there is no such device. Use the "
            "index of the observation's devices"
            + (f", which has names such as {similar[0]!r}." if similar else ", which is empty.")
        )
    if series.index.has_duplicates:
        repeated = series.index[series.index.duplicated()][0]
        raise SetpointError(f"{_when(seen)}, {field} names {repeated} twice. Give it one value.")
    numbers = pd.to_numeric(series, errors="coerce").to_numpy(complex, na_value=np.nan)
    unusable = np.isnan(numbers) | (numbers.imag != 0)
    if unusable.any():
        first = int(unusable.argmax())
        value = "NaN" if pd.isna(series.iloc[first]) else repr(series.iloc[first])
        raise SetpointError(
            f"{_when(seen)}, {field} for {series.index[first]} is {value}. Give a real number, or "
            "leave the device out so that it follows its own rule."
        )
    values[position] = numbers.real
    return values


def _when(seen: Observation) -> str:
    return f"At step {seen.step} ({seen.time:%Y-%m-%d %H:%M})"
