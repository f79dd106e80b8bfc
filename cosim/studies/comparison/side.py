"""One side of a comparison, in a form that is common to results, master files and exports."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from dss_models.circuit import Circuit
from dss_models.engine.metering import Metering
from dss_models.network.model import IntArray

UNTIMED = -1  # the stamp of a snapshot, which has no time
HOUR_MS = 3_600_000


@dataclass(frozen=True)
class Clock:
    """The time steps of one side. Each step is identified by an integer, its stamp.

    For the kind `calendar`, a stamp is the end of the step in milliseconds since 1970. For `hours`,
    it is the end in milliseconds since OpenDSS's hour 0. For `numbered` files, which have no times,
    it is the file's number. A `snapshot` has the one stamp UNTIMED.
    """

    kind: Literal["snapshot", "calendar", "hours", "numbered"] = "snapshot"
    stamps: IntArray = field(default_factory=lambda: np.array([UNTIMED]))
    step_ms: int = 0
    start: pd.Timestamp | None = None  # the time of the first step's start or of hour 0, if known
    daily: bool = False  # True for a master file in OpenDSS's daily mode


@dataclass(frozen=True)
class Recording:
    """Voltages and currents as OpenDSS reports them. Each frame has a row for each stamp."""

    volts: pd.DataFrame = field(default_factory=pd.DataFrame)  # phasors to ground, by node
    amps: pd.DataFrame = field(default_factory=pd.DataFrame)  # magnitudes, by conductor
    # The currents at a line's unmonitored end, computed from those at its monitored end.
    far_amps: pd.DataFrame = field(default_factory=pd.DataFrame)
    base_v: dict[str, float] = field(default_factory=dict)  # by bus, if the export gives it
    has_angles: bool = True
    # True if every node of a bus is listed, so that a neutral that is not listed does not exist.
    whole_buses: bool = True
    angle_step_deg: float = 0.0  # the resolution to which the angles are rounded


@dataclass(frozen=True)
class Tabulated:
    """The readings in a results folder's tables. Each frame has a row for each stamp."""

    v_pu: pd.DataFrame  # by voltmeter
    amps: pd.DataFrame  # by element and phase, at the end that is loaded most
    ratio: pd.DataFrame  # that end's rating over the first end's; NaN if unrated


@dataclass(frozen=True)
class Side:
    """One of the two studies that are compared.

    A results folder has its readings in `tabulated`. A master file and exports have theirs in
    `recordings`. `metering` says where the circuit's voltages and currents are measured.
    """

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
