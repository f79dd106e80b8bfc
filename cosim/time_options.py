"""Read a time that a user gives in an option such as `--time` or `--start`."""

import re

import pandas as pd

from cosim.errors import InputError

TIME_OF_DAY = re.compile(r"(\d{1,5}):([0-5]\d)(?::([0-5]\d))?")


def read_time_option(text: str, option: str, start: pd.Timestamp | None) -> pd.Timestamp:
    """Return the timestamp that `text`, the value of `option`, stands for.

    `start` is the start of the results, and the timestamp is in its time zone. A time of day with
    no date falls on the first day of the results. For `--time`, it falls on the next day if it
    would otherwise be before `start`. If `start` is None, a date is required, and a time without an
    offset is in UTC.
    """
    text, zone = text.strip(), "UTC" if start is None else start.tz
    time_only = start is not None and TIME_OF_DAY.fullmatch(text)
    try:
        if not (time_only or re.match(r"\d{4}-\d\d-\d\d", text)):
            raise ValueError
        timestamp = pd.Timestamp(f"{start:%Y-%m-%d} {text}" if time_only else text)
    except ValueError:
        raise InputError(f"{option} {text} is no time. Write it as 2021-05-15T13:00.") from None
    if timestamp.tz is not None:
        return timestamp if start is None else timestamp.tz_convert(zone)
    if (
        time_only
        and option == "--time"
        and start is not None
        and timestamp < start.tz_localize(None)
    ):
        timestamp += pd.Timedelta(days=1)
    local = timestamp.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if not isinstance(local, pd.Timestamp):
        raise InputError(
            f"The clocks change at {option} {text}. Add its offset, as in 2021-11-07T01:00-08:00."
        )
    return local
