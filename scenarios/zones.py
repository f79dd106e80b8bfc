"""Recognise time zones and UTC offsets from the names that files and users give them."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from importlib.resources import files
from zoneinfo import ZoneInfo, available_timezones

import pandas as pd

# fmt: off
OFFSETS_H = {
    "z": 0, "utc": 0, "gmt": 0, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6,
    "pst": -8, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10, "bst": 1, "cet": 1, "cest": 2,
    "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
}
# Zones with daylight saving, and the words by which a column heading may refer to each.
_ZONE_SPELLINGS = {
    "America/Los_Angeles": ("pacific", "pt", "ppt"),
    "America/Denver": ("mountain", "mpt"),
    "America/Chicago": ("central", "cpt"),
    "America/New_York": ("eastern", "ept"),
    # European exchanges write CET for their clock time, in summer too.
    "Europe/Paris": ("cet", "cest"),
    "Europe/Helsinki": ("eet", "eest"),
}
# Where North America does not change its clocks: the standard offset, and the bounds of latitude
# and longitude. The Navajo Nation, in the north-east of Arizona, does change them.
_WITHOUT_DAYLIGHT_SAVING = {
    "America/Phoenix": (-7, (31.3, 37), (-114.85, -109.05)),
    "America/Hermosillo": (-7, (22, 31.3), (-115, -106.7)),
    "America/Regina": (-6, (49, 60), (-110, -101.6)),
}
# fmt: on
# Stands for the standard time of wherever the study is, until a reader that knows replaces it.
LOCAL_STANDARD_TIME = timezone(timedelta(0), "local standard time")


def offset_in(text: str) -> timedelta | None:
    """Parse a UTC offset such as `-08:00`, `UTC-8`, `+0530`, `Z` or `PST`, or return None."""
    text = text.strip("() ").lower().replace("−", "-")
    if text in OFFSETS_H:
        return timedelta(hours=OFFSETS_H[text])
    match = re.fullmatch(r"(?:utc|gmt)? ?([-+])(\d\d?):?(\d\d)?(?: ?\(.*|\[.*)?", text)
    if not match or int(match[2]) > 14:
        return None
    return int(match[1] + "1") * timedelta(hours=int(match[2]), minutes=int(match[3] or 0))


def zone_named(name: str) -> tzinfo:
    """Return the zone for an IANA name or a fixed offset such as `UTC-8`, or raise ValueError."""
    offset = offset_in(name)
    if offset is not None:
        return timezone(offset)
    if name not in available_timezones():
        raise ValueError('it should be a zone such as "America/Chicago", "UTC" or "UTC-8"')
    return ZoneInfo(name)


def zone_written(text: str) -> tzinfo | None:
    """Return the zone that a whole cell gives, by name, by offset or in hours, or None."""
    if re.fullmatch(r"[-+]?(1[0-4]|\d)([.,]\d+)?", text):
        return timezone(timedelta(hours=float(text.replace(",", "."))))
    try:
        return zone_named(text) if text else None
    except ValueError:
        return zone_in_heading(text) if len(text) < 40 else None


def zone_in_sentence(text: str) -> tzinfo | None:
    """Return the zone that a line of prose names, or None.

    A word such as Pacific counts only before "time", and an abbreviation only in capitals.
    """
    abbreviation = "|".join(
        name.upper() for name in [*OFFSETS_H, "lst", "ept", "cpt", "mpt", "ppt"]
    )
    found = re.search(
        r"\b[A-Z][a-z]+/[A-Z][A-Za-z_]+|(?:UTC|GMT) ?[-+−]\d\d?(?::?\d\d)?|"
        r"(?i:(?:australian )?(?:pacific|mountain|central|eastern|local)(?: european)?"
        r"(?: standard| daylight| prevailing| summer)? time)|"
        # An abbreviation after a time of day belongs to that time alone.
        rf"(?<!:\d\d )(?<![AP]M )\b(?!Z\b)(?:{abbreviation})(?:/(?:{abbreviation}))?\b",
        text,
    )
    return zone_in_heading(found[0]) if found else None


def zone_in_heading(heading: str) -> tzinfo | None:
    """Return the zone that a heading such as `Local Timestamp Pacific Time` names, or None."""
    named = re.search(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+", heading)
    if named and named[0] in available_timezones():
        return ZoneInfo(named[0])
    heading = re.sub(r"([a-z]|GMT|UTC)([A-Z])", r"\1 \2", heading).lower()
    fixed = re.search(r"(utc|gmt) ?[-+−]\d\d?(:?\d\d)?", heading)
    if fixed and (offset := offset_in(fixed[0])) is not None:
        return timezone(offset)
    words = re.findall("[a-z]+", heading)
    if "lst" in words or "local standard" in heading:
        return LOCAL_STANDARD_TIME
    if "australian" in words or {"eastern", "european"} <= set(words):
        return zone_named("AEST") if {"eastern", "standard"} <= set(words) else None
    for name, spellings in _ZONE_SPELLINGS.items():
        if set(words) & set(spellings):
            zone = ZoneInfo("Europe/Paris" if "european" in words else name)
            return timezone(standard_offset(zone)) if "standard" in words else zone
    if any(word.endswith(("utc", "gmt")) for word in words):
        return UTC
    abbreviations = [word for word in words if word in OFFSETS_H and word != "z"]
    if len(abbreviations) > 1:  # a pair such as PST/PDT means a zone with daylight saving
        return zone_with_standard_offset(
            timedelta(hours=min(OFFSETS_H[word] for word in abbreviations)), True
        )
    return zone_named(abbreviations[0]) if abbreviations else None


def standard_offset(zone: tzinfo, year: int = 2021) -> timedelta:
    """Return a zone's offset from UTC without daylight saving."""
    return min(datetime(year, month, 1, tzinfo=zone).utcoffset() or timedelta() for month in (1, 7))


def zone_with_standard_offset(offset: timedelta, in_the_us: bool) -> ZoneInfo:
    """Return an IANA zone whose standard time has this offset from UTC.

    In the US, a zone with US daylight saving is preferred. Elsewhere the rules of daylight saving
    cannot be guessed from the offset, so a zone with a fixed offset is preferred.
    """
    hours = offset / timedelta(hours=1)
    us_zones = [
        name for name in (*_ZONE_SPELLINGS, "America/Anchorage") if name.startswith("America")
    ]
    fixed_zones = [f"Etc/GMT{-hours:+.0f}"] if hours.is_integer() else []
    names = [
        *(us_zones if in_the_us else ()),
        *fixed_zones,
        "Asia/Kolkata",
        *sorted(available_timezones()),
    ]
    return next(z for z in map(ZoneInfo, names) if standard_offset(z) == offset)


def zone_of_place(
    offset: timedelta, in_the_us: bool, latitude: float, longitude: float
) -> ZoneInfo:
    """Return the likeliest zone of a place whose standard time has this offset from UTC."""
    for name, (hours, (south, north), (west, east)) in _WITHOUT_DAYLIGHT_SAVING.items():
        if (
            offset == timedelta(hours=hours)
            and south < latitude < north
            and west < longitude < east
        ):
            return ZoneInfo(name)
    return zone_with_standard_offset(offset, in_the_us)


def latitude_of(zone: tzinfo) -> float | None:
    """Return the latitude of the city after which a zone is named, or None if it has none."""
    table = files("tzdata").joinpath("zoneinfo/zone.tab").read_text(encoding="utf-8")
    found = re.search(rf"\t([-+]\d\d)\S+\t{re.escape(str(zone))}\s", table)
    return float(found[1]) if found else None


def as_clock(timestamp: pd.Timestamp, zone: tzinfo) -> str:
    """Format a timestamp as the local date and time in `zone`, for a message."""
    return f"{timestamp.tz_convert(zone):%Y-%m-%d %H:%M}"
