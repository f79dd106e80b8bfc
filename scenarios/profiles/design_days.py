"""The bundled profiles: one design day a month, repeated through that month."""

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
    # Flat within the hour: a slope would carry a clipped inverter above its rating.
    return _onto(timeline, _table("design_days")["solar_pu"].to_numpy(), smooth=False)


def outdoor_c(timeline: Timeline) -> FloatArray:
    kelvin = _table("design_days")["outdoor_c"].to_numpy() + 273.15  # smoothing needs one sign
    return np.round(_onto(timeline, kelvin, smooth=True) - 273.15, 6)


def price_per_mwh(timeline: Timeline) -> FloatArray:
    return _onto(timeline, _table("design_days")["price_per_mwh"].to_numpy(), smooth=False)


def load_pu(timeline: Timeline, homes: IntArray, seed: int) -> FloatArray:
    """Each load's profile is the mean of its own homes, dealt from a shuffled deck of profiles."""
    home_kw = _table("homes").filter(regex=r"^w\d+$").to_numpy() / 1e3
    mix = deal(home_kw.shape[1], homes, seed)
    return _onto(timeline, home_kw, smooth=True) @ mix / NAMEPLATE_KW_PER_HOME


def ev_habits() -> EvHabits:
    return EvHabits(**{str(name): c.to_numpy() for name, c in _table("ev_habits").items()})


def hot_water_share() -> FloatArray:
    return _table("hot_water")["share"].to_numpy()


@cache
def _table(name: str) -> pd.DataFrame:
    return pd.read_csv(_TABLES / f"{name}.csv")


def _onto(timeline: Timeline, by_month_and_hour: FloatArray, smooth: bool) -> FloatArray:
    """The tables are in standard time, so the sun ignores daylight saving."""
    start = timeline.start
    offset = (start.utcoffset() or pd.Timedelta(0)) - (start.dst() or pd.Timedelta(0))
    first, last = timeline.edges[[0, -1]].tz_convert(None) + offset
    margin = pd.Timedelta(hours=2)  # so that the slope at either end has its neighbours
    hours = pd.date_range(first.floor("h") - margin, last.ceil("h") + margin, freq="h")
    rows = 24 * (hours.month[:-1] - 1) + hours.hour[:-1]
    return timeline.resample((hours - offset).tz_localize("UTC"), by_month_and_hour[rows], smooth)
