"""The step that a map of one moment shows."""

import re
from datetime import datetime

import pandas as pd

from cosim.display import wording
from cosim.display.aliases import Summary, Tables
from cosim.errors import InputError

_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d)?")


def chosen_step(summary: Summary, tables: Tables, time: str | datetime | None) -> pd.Timestamp:
    """The start of the step that holds `time`. Unset: when the feeder is nearest a limit."""
    times = pd.DatetimeIndex(tables["inputs"]["time"])
    end = times[-1] + pd.Timedelta(minutes=summary["period"]["step_minutes"])
    moment = _read(_telling(summary, tables) if time is None else time, times[0])
    if not times[0] <= moment < end:
        first, last = (wording.moment(edge.isoformat()) for edge in (times[0], end))
        raise InputError(
            f"{time} is outside the study. Choose a time from {first} to before {last}."
        )
    return times[times <= moment][-1]


def _telling(summary: Summary, tables: Tables) -> str | datetime:
    for key in ("limit", "worst_violation", "nearest_limit"):
        for case in summary["cases"].values():
            if time := (case.get(key) or {}).get("time"):
                return time
    loadings = tables["loadings"]
    if loadings["loading_percent"].notna().any():
        return loadings["time"].iloc[int(loadings["loading_percent"].argmax())]
    return tables["inputs"]["time"].iloc[0]


def _read(time: str | datetime, start: pd.Timestamp) -> pd.Timestamp:
    """A time with no zone is the study's, and one with no date is the first such in the period."""
    undated = isinstance(time, str) and _CLOCK.fullmatch(time.strip())
    try:
        text = f"{start.date()}T{str(time).strip().zfill(5)}" if undated else str(time).strip()
        moment = pd.Timestamp(datetime.fromisoformat(text))
    except ValueError:
        raise InputError(
            f"{time} is no time. Write it as 12:30, or as {start:%Y-%m-%d}T12:30."
        ) from None
    if undated and moment < start.tz_localize(None):
        moment += pd.Timedelta(days=1)
    if moment.tz is None:
        return moment.tz_localize(start.tz, ambiguous=True, nonexistent="shift_forward")
    return moment
