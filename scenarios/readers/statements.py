"""Find what a file states about itself, outside its readings: a zone, a position or a unit.

A statement may stand in the lines above the header, in a legend below the data, or in a column that
has the same value in every row.
"""

import re
from dataclasses import dataclass
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Literal, TypeAlias

import numpy as np

from scenarios.errors import ScenarioError
from scenarios.profiles.solar import Position
from scenarios.readers.tabular import Table, normalised_name
from scenarios.zones import zone_in_sentence, zone_written

Marks: TypeAlias = Literal["start", "middle", "end"]

ZONE_HEADINGS = ("time zone", "tz", "utc offset", "time zone name", "time zone code")
_DEGREES = r"([-+−]?\d{1,3}(?:[.,]\d+)?)"
# Matches a line about the making of the file, whose date and zone are not those of the readings.
ABOUT_THE_FILE = r"(?i)generat|creat|export|download|print|retriev|updat|revis|publish|run (at|on)"


@dataclass(frozen=True)
class Convention:
    """What a publisher's documentation says, and its files do not."""

    headings: str  # matches the headings of such a file, normalised and joined by spaces
    zone: tzinfo | None = None
    marks: Marks | None = None
    load_unit: str | None = None


_CONVENTIONS = (
    # Australia's market runs on UTC+10 all year.
    Convention(
        r"(?=.*\bsettlementdate\b).*\b(rrp|regionid|totaldemand)\b",
        timezone(timedelta(hours=10)),
        "end",
    ),
    # The hourly series of PVGIS are satellite readings, each taken at an instant.
    Convention(r"time .*\bhsun\b", UTC, "middle"),
    # Pecan Street's Dataport gives the mean kW of each circuit in a home.
    Convention(r"(?=.*\bdataid\b).*\blocal(15min|minute|hour)\b", None, "start", "kW"),
)


def convention_of(table: Table) -> Convention:
    """Return the convention of a table's publisher, or one that says nothing."""
    headings = " ".join(map(normalised_name, table.columns[:200]))
    return next((c for c in _CONVENTIONS if re.match(c.headings, headings)), Convention(""))


def notes_of(table: Table) -> list[str]:
    """Return each line above the header and below the data as one text."""
    return [" ".join(filter(None, row)) for row in (*table.titles, *table.legend)]


def description_of(table: Table, column: str) -> str:
    """Return what a note says of a column, as in `T2m: air temperature (degree Celsius)`."""
    start = re.compile(rf"(?i)[#\s]*{re.escape(column)}(\s*[:=]|\s)\s*(.*)")
    return next((found[2] for note in notes_of(table) if (found := start.match(note))), "")


def stated_values(table: Table) -> dict[str, str]:
    """Return the values in the title rows by name, where a row of names is above one of values."""
    found: dict[str, str] = {}
    for names, values in zip(table.titles, table.titles[1:], strict=False):
        if sum(map(bool, names)) > 1 and not any(re.match(r"[-+]?\d", name) for name in names):
            found = dict(zip(map(normalised_name, names), values, strict=True)) | found
    return found


def constant_in(table: Table, *names: str) -> str:
    """Return the value of the column so named if every row has the same, and otherwise nothing."""
    column = table.find(*names)
    values = table.text(column).unique().tolist() if column else []
    return str(values[0]) if len(values) == 1 else ""


def stated_zone(table: Table, key: str) -> tzinfo | None:
    """Return the time zone that a table's notes give. `key` is the file's key in [inputs]."""
    values = stated_values(table)
    if re.fullmatch(r"-?[1-5]?\d{1,4}", seconds := values.get("utcoffsetseconds", "")):
        return timezone(timedelta(seconds=int(seconds)))
    if zone := zone_written(next(filter(None, map(values.get, ("timezone", "tz"))), "")):
        return zone
    remedy = f'Set inputs.{key}_zone = "America/Chicago", or whichever zone its stamps are in.'
    zones = {}
    for note in (note for note in notes_of(table) if not re.search(ABOUT_THE_FILE, note)):
        if named := re.match(r"(?i)[#\s]*time[ _]?zone\s*[:=]?\s*(\S.*)", note):
            zone = zone_in_sentence(named[1]) or zone_written(named[1])
            if zone is None and "local" not in named[1].lower():
                raise ScenarioError(f"{table.source} names a zone, {named[1][:40]!r}. {remedy}")
        else:
            is_about_time = re.search(r"(?i)time|hour|stamp|date|interval|\bin (utc|gmt)", note)
            zone = zone_in_sentence(note) if is_about_time else None
        if zone:
            zones[str(zone)] = zone
    if len(zones) > 1:
        raise ScenarioError(f"{table.source} names the zones {' and '.join(zones)}. {remedy}")
    return next(iter(zones.values()), None)


def stated_marks(table: Table) -> Marks | None:
    """Return which end of its interval a timestamp marks, if a table's notes say so."""
    notes, interval = " ".join(notes_of(table)).lower(), r"(hours?|intervals?|periods?)"
    words: dict[Marks, str] = {"start": "(start|beginn?)", "end": "end"}
    said = [
        marks
        for marks, word in words.items()
        if re.search(
            rf"\b{interval}[- ]{word}ing\b(?!:)|\b{word} of (the |each )?{interval}", notes
        )
    ]
    return said[0] if len(said) == 1 else None


def stated_position(table: Table) -> Position | None:
    """Return the place that a table's notes or columns give, if they give a real one."""
    values, notes = stated_values(table), "\n".join(notes_of(table))
    pairs = [
        (constant_in(table, "latitude", "lat"), constant_in(table, "longitude", "lon", "long")),
        tuple(next((v for k, v in values.items() if k.startswith(n)), "") for n in ("lat", "lon")),
        (_coordinate(notes, "lat(itude)?", "S"), _coordinate(notes, "lon(g|gitude)?", "W")),
    ]
    if both := re.search(rf"(?i)\blat\w*\W+lon\w*[^\d\n-]*{_DEGREES}[,; ]+{_DEGREES}", notes):
        pairs.insert(2, both.groups())
    for pair in pairs:
        if all(re.fullmatch(_DEGREES, text) for text in pair):
            north, east = np.array([t.replace(",", ".").replace("−", "-") for t in pair], float)
            if abs(north) <= 90 and abs(east) <= 360:
                return Position(float(north), float(east - 360 * (east > 180)))
    return None


def _coordinate(notes: str, name: str, negative: str) -> str:
    """Return the degrees after `name` in the notes, with a minus for the hemisphere `negative`."""
    pattern = (
        rf"(?i)\b{name}\b(?P<label>[^\d\n+−-]{{0,30}})(?P<value>{_DEGREES})(?P<after>\s*°?\s*\w*)"
    )
    if not (found := re.search(pattern, notes)):
        return ""
    words = f"{found['label']} {found['after']}"
    flipped = re.search(rf"(?i)\b({negative}|{'south' if negative == 'S' else 'west'})\b", words)
    return "-" + found["value"].lstrip("+-−") if flipped else found["value"]
