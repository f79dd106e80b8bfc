"""Choose the step for the figures that show the feeder at a single step."""

from datetime import datetime

import pandas as pd

from cosim.display.case_readings import step_times
from cosim.display.stored_types import Tables
from cosim.display.text.formatting import format_time
from cosim.errors import InputError
from cosim.results.piecewise import frames_of
from cosim.summary.hosting import HostingCase
from cosim.summary.sizing import SizedCase
from cosim.summary.study import StudySummary
from cosim.time_options import read_time_option


def chosen_step(summary: StudySummary, tables: Tables, time: str | datetime | None) -> pd.Timestamp:
    """Return the start of the step that holds `time`.

    Without a `time`, return the step at which the feeder is nearest a limit.
    """
    times = step_times(tables)
    end = times[-1] + pd.Timedelta(minutes=summary.period.step_minutes)
    timestamp = read_time_option(str(time or _critical_time(summary, tables)), "--time", times[0])
    if not times[0] <= timestamp < end:
        raise InputError(
            f"{time} is outside the study. Choose a time from {format_time(times[0])} to before "
            f"{format_time(end)}."
        )
    return times[times <= timestamp][-1]


def _critical_time(summary: StudySummary, tables: Tables) -> datetime:
    """Return the time of a limit or a violation, or else that of the highest loading."""
    cases = summary.cases.values()
    candidates = [
        *(case.limit for case in cases if isinstance(case, HostingCase)),
        *(case.worst_violation for case in cases),
        *(case.nearest_limit for case in cases if isinstance(case, SizedCase)),
    ]
    for candidate in candidates:
        if candidate and candidate.time:
            return candidate.time
    peaks = pd.concat(
        rows.groupby("time")["loading_percent"].max() for rows in frames_of(tables, "loadings")
    ).dropna()
    return peaks.index[int(peaks.argmax())] if len(peaks) else tables["inputs"]["time"].iloc[0]
