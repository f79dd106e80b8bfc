"""One side of a comparison, whatever it was read from."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from dss_models.circuit import Circuit
from dss_models.engine.metering import Metering
from dss_models.network.model import IntArray

UNTIMED = -1  # the stamp of a snapshot
HOUR_MS = 3_600_000


@dataclass(frozen=True)
class Clock:
    """A stamp is a step's end in milliseconds, from 1970 (calendar) or from hour 0 (hours).

    Numbered files say only which step they are, so their stamps are those numbers.
    """

    kind: Literal["snapshot", "calendar", "hours", "numbered"] = "snapshot"
    stamps: IntArray = field(default_factory=lambda: np.array([UNTIMED]))
    step_ms: int = 0
    start: pd.Timestamp | None = None  # of the first step or of hour 0, where that is known
    daily: bool = False


@dataclass(frozen=True)
class Recording:
    """What OpenDSS itself reports. Frames have a row a stamp."""

    volts: pd.DataFrame = field(default_factory=pd.DataFrame)  # phasors to ground, by node
    amps: pd.DataFrame = field(default_factory=pd.DataFrame)  # magnitudes, by conductor
    far_amps: pd.DataFrame = field(default_factory=pd.DataFrame)  # worked out for a line's far end
    base_v: dict[str, float] = field(default_factory=dict)  # by bus, where it says
    has_angles: bool = True
    whole_buses: bool = True  # a neutral that it does not list does not exist
    angle_step_deg: float = 0.0  # to which its angles are rounded


@dataclass(frozen=True)
class Tabulated:
    """What our results hold. Frames have a row a stamp."""

    v_pu: pd.DataFrame  # by voltmeter
    amps: pd.DataFrame  # by element and phase, at the end that is loaded most
    ratio: pd.DataFrame  # that end's rating over the first end's; NaN if unrated


@dataclass(frozen=True)
class Side:
    kind: Literal["results", "master", "exports"]
    source: str
    description: str
    clock: Clock
    circuit: Circuit | None = None
    metering: Metering | None = None
    tabulated: Tabulated | None = None
    recordings: tuple[Recording, ...] = ()
    case: str | None = None
    unsolved: tuple[int, ...] = ()  # stamps of the steps that did not converge
    assumptions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
