"""The step that a map of one moment shows."""

from datetime import datetime

import pandas as pd

from cosim.display.stored_types import Summary, Tables
from cosim.display.text import wording
from cosim.errors import InputError
from cosim.results.piecewise import frames_of
from cosim.time_options import read_time_option


def chosen_step(summary: Summary, tables: Tables, time: str | datetime | None) -> pd.Timestamp:
    """The start of the step that holds `time`. Unset: when the feeder is nearest a limit."""
    times = pd.DatetimeIndex(tables["inputs"]["time"])
    end = times[-1] + pd.Timedelta(minutes=summary["period"]["step_minutes"])
    moment = read_time_option(str(time or _telling(summary, tables)), "--time", times[0])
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
    peaks = pd.concat(
        rows.groupby("time")["loading_percent"].max() for rows in frames_of(tables, "loadings")
    ).dropna()
    return peaks.index[int(peaks.argmax())] if len(peaks) else tables["inputs"]["time"].iloc[0]
