"""Recognise time zones and UTC offsets from the names that files and users give them."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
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
    "Europe/Paris": ("cest",),
}
# fmt: on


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


def zone_in_heading(heading: str) -> tzinfo | None:
    """Return the zone that a heading such as `Local Timestamp Pacific Time` names, or None."""
    heading = re.sub(r"([a-z])([A-Z])", r"\1 \2", heading).lower()
    fixed = re.search(r"(utc|gmt) ?[-+−]\d\d?(:?\d\d)?", heading)
    if fixed and (offset := offset_in(fixed[0])) is not None:
        return timezone(offset)
    words = re.findall("[a-z]+", heading)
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


def as_clock(timestamp: pd.Timestamp, zone: tzinfo) -> str:
    """Format a timestamp as the local date and time in `zone`, for a message."""
    return f"{timestamp.tz_convert(zone):%Y-%m-%d %H:%M}"
