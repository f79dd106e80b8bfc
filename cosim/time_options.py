"""A time as a user gives it in an option."""

import re

import pandas as pd

from cosim.errors import InputError

TIME_OF_DAY = re.compile(r"(\d{1,5}):([0-5]\d)(?::([0-5]\d))?")


def read_time_option(text: str, option: str, start: pd.Timestamp | None) -> pd.Timestamp:
    """A time in the results' zone. A bare time of day is on their first day, or on the next."""
    text, zone = text.strip(), "UTC" if start is None else start.tz
    bare = start is not None and TIME_OF_DAY.fullmatch(text)
    try:
        if not (bare or re.match(r"\d{4}-\d\d-\d\d", text)):
            raise ValueError
        moment = pd.Timestamp(f"{start:%Y-%m-%d} {text}" if bare else text)
    except ValueError:
        raise InputError(f"{option} {text} is no time. Write it as 2021-05-15T13:00.") from None
    if moment.tz is not None:
        return moment if start is None else moment.tz_convert(zone)
    if bare and option == "--time" and start is not None and moment < start.tz_localize(None):
        moment += pd.Timedelta(days=1)
    local = moment.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if not isinstance(local, pd.Timestamp):
        raise InputError(
            f"The clocks change at {option} {text}. Add its offset, as in 2021-11-07T01:00-08:00."
        )
    return local
