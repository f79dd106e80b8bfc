"""The bundled profiles, which supply any input for which a study gives no file.

Each month has one design day, which is repeated throughout that month. The tables are made by
scripts/derive_profiles.py.
"""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from scenarios.arrays import FloatArray, IntArray
from scenarios.profiles.demand import deal
from scenarios.scenario import EvHabits
from scenarios.timeline import Timeline

NAMEPLATE_KW_PER_HOME = 3.5  # the paper's peak load of a home, heating and cooling included
_TABLES = Path(__file__).parent / "tables"


def solar_pu(timeline: Timeline) -> FloatArray:
    """Return the AC output of PV at each step, per kW of inverter rating."""
    # The output is constant within each hour. Smoothing would take an inverter that is already at
    # its rating above it.
    return _resample(timeline, _table("design_days")["solar_pu"].to_numpy(), smooth=False)


def outdoor_c(timeline: Timeline) -> FloatArray:
    """Return the outdoor temperature at each step, in °C."""
    # Smoothing preserves the sign of each value, which would distort the curve near 0 °C, so it is
    # done in kelvin.
    kelvin = _table("design_days")["outdoor_c"].to_numpy() + 273.15
    return np.round(_resample(timeline, kelvin, smooth=True) - 273.15, 6)


def price_per_mwh(timeline: Timeline) -> FloatArray:
    """Return the energy price at each step."""
    return _resample(timeline, _table("design_days")["price_per_mwh"].to_numpy(), smooth=False)


def load_pu(timeline: Timeline, homes: IntArray, seed: int) -> FloatArray:
    """Return the per-unit profile of each load, as [step, load].

    `homes` is the number of homes at each load. Each home is assigned one of the bundled profiles
    at random, and a load's profile is the mean over its homes.
    """
    home_kw = _table("homes").filter(regex=r"^w\d+$").to_numpy() / 1e3
    mix = deal(home_kw.shape[1], homes, seed)
    return _resample(timeline, home_kw, smooth=True) @ mix / NAMEPLATE_KW_PER_HOME


def ev_habits() -> EvHabits:
    """Return the bundled overnight stays at home chargers."""
    return EvHabits(**{str(name): c.to_numpy() for name, c in _table("ev_habits").items()})


def hot_water_share() -> FloatArray:
    """Return the share of a day's hot water that is used in each of the 24 clock hours."""
    return _table("hot_water")["share"].to_numpy()


@cache
def _table(name: str) -> pd.DataFrame:
    return pd.read_csv(_TABLES / f"{name}.csv")


def _resample(timeline: Timeline, by_month_and_hour: FloatArray, smooth: bool) -> FloatArray:
    """Resample a table with a row for each month and hour onto the steps of `timeline`.

    The tables are in standard time, so daylight saving does not shift the profiles.
    """
    start = timeline.start
    offset = (start.utcoffset() or pd.Timedelta(0)) - (start.dst() or pd.Timedelta(0))
    first, last = timeline.edges[[0, -1]].tz_convert(None) + offset
    margin = pd.Timedelta(hours=2)  # smoothing needs values beyond each end of the period
    hours = pd.date_range(first.floor("h") - margin, last.ceil("h") + margin, freq="h")
    rows = 24 * (hours.month[:-1] - 1) + hours.hour[:-1]
    return timeline.resample((hours - offset).tz_localize("UTC"), by_month_and_hour[rows], smooth)
