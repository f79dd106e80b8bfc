"""Read the weather formats that describe their own station: EPW, NSRDB, SAM and TMY3.

pvlib parses EPW and NSRDB, but only exactly as they are published. Users' copies may have been
saved by a spreadsheet, so pvlib is given a clean copy that is rebuilt from the cells.
"""

import io
import re
from dataclasses import dataclass, replace
from datetime import timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from scenarios.errors import ScenarioError
from scenarios.profiles.solar import Position
from scenarios.readers.clock_changes import rows_that_happen
from scenarios.readers.dates import Timestamps
from scenarios.readers.header import head
from scenarios.readers.hints import Hints
from scenarios.readers.numerals import BLANK, matches
from scenarios.readers.sheets import TEXT, Sheet
from scenarios.readers.stamps import Stamps, in_one_year, read_stamps
from scenarios.readers.statements import stated_position, stated_values
from scenarios.readers.tabular import Table, normalised_name
from scenarios.readers.time_columns import refuse_several_series, time_columns
from scenarios.series import HOUR_S
from scenarios.zones import zone_of_place

QUANTITIES = ("ghi", "dni", "dhi", "temp_air", "wind_speed")
# The positions of the fields in an EPW data row, counted from 0.
_EPW_FIELDS = {1: "month", 2: "day", 3: "hour", 6: "dry bulb", 13: "GHI", 14: "DNI", 15: "DHI"}
_EPW_WIND = 21
# The values with which the EPW format marks a missing reading.
_EPW_MISSING = {"ghi": 9999, "dni": 9999, "dhi": 9999, "temp_air": 99.9, "wind_speed": 999}
_NSRDB_COLUMNS = ("GHI", "DNI", "DHI", "Temperature", "Wind Speed")


@dataclass(frozen=True)
class Station:
    """The place at which a weather file was recorded."""

    position: Position
    standard_time: timedelta  # the local UTC offset, which the timestamps need not use
    in_the_us: bool

    @property
    def zone(self) -> ZoneInfo:
        """The likeliest zone of its clocks."""
        place = self.position
        return zone_of_place(self.standard_time, self.in_the_us, place.latitude, place.longitude)


@dataclass(frozen=True)
class Record:
    """A weather file's rows, with their timestamps and what is known about the station."""

    form: str  # the name of the file's format
    table: Table
    stamps: Stamps
    # The readings under pvlib's names and in its units, or None if they have yet to be found in
    # `table` by their headings.
    readings: pd.DataFrame | None
    station: Station | None


def epw_record(sheet: Sheet, hints: Hints) -> Record | None:
    """Read a sheet as an EnergyPlus weather (EPW) file, or return None if it is not one."""
    import pvlib

    rows = [] if sheet.header else head(sheet)
    location = next((row for row in rows if normalised_name(row[0]) == "location"), ())
    last_header_row = next(
        (i for i, row in enumerate(rows) if normalised_name(row[0]) == "dataperiods"), None
    )
    if not location or last_header_row is None:
        return None
    names = {**_EPW_FIELDS, _EPW_WIND: "wind speed"}
    cells = sheet.cells.iloc[last_header_row + 1 :].reindex(columns=list(names), fill_value="")
    table = Table(sheet.source, cells.rename(columns=names), (), sheet.delimiter).with_rows()
    table = replace(table, decimal=hints.decimal, decimal_setting="inputs.decimal")
    month, day, hour = (table.numbers(name, blanks=False) for name in ("month", "day", "hour"))
    midnight_s = in_one_year(month, day)
    table.refuse(np.isnan(midnight_s), "day", "does not give a real date. Correct it.")
    table.refuse(~np.isin(hour, range(1, 25)), "hour", "should be from 1 to 24. Correct it.")
    # The place's name may hold a comma, so latitude, longitude and zone are counted from the end.
    latitude, longitude, zone = _padded([cell for cell in location if cell][-4:-1], 3)
    station = _station(sheet.source, latitude, longitude, zone, " ".join(location[1:5]))
    clean = pd.DataFrame(0, index=range(len(table)), columns=range(35))
    for position, name in names.items():
        clean[position] = table.numbers(name)
    clean[[1, 2, 3]] = clean[[1, 2, 3]].astype(int)
    text = "LOCATION,,,,,,0,0,0,0\n" + "-\n" * 6 + clean.to_csv(index=False)
    readings = pvlib.iotools.read_epw(io.StringIO(text), coerce_year=2004)[0][list(QUANTITIES)]
    readings = readings.where(readings < pd.Series(_EPW_MISSING)).reset_index(drop=True)
    # If there are several rows an hour, they all carry the same hour, so their order gives the
    # time.
    hour_s = pd.Series(midnight_s + HOUR_S * (hour - 1))
    rows_per_hour_text = rows[last_header_row][2] if len(rows[last_header_row]) > 2 else ""
    rows_per_hour = (
        int(rows_per_hour_text) if re.fullmatch("[1-9][0-9]?", rows_per_hour_text) else 1
    )
    wall_s = (
        hour_s + hour_s.groupby(hour_s).cumcount() % rows_per_hour * HOUR_S / rows_per_hour
    ).to_numpy()
    timestamps = Timestamps(np.add(wall_s, HOUR_S / rows_per_hour), np.full(len(table), np.nan))
    stamps = Stamps("hour", timestamps, timezone(station.standard_time), "end", typical=True)
    return Record("EPW", table, stamps, readings, station)


def table_record(table: Table, hints: Hints) -> Record:
    """Recognise a weather table's format from its title rows, and return it as a record.

    NSRDB and SAM files describe their station in two rows above the header, and TMY3 files in one.
    Any other table has no station.
    """
    refuse_several_series(table, "weather")
    others = [column for column in table.columns if column not in time_columns(table)]
    is_empty = np.all([matches(table.text(column), BLANK) for column in others[:5]], axis=0)
    table = table.rows(rows_that_happen(table, hints, np.broadcast_to(is_empty, len(table))))
    stamps, metadata = read_stamps(table, hints), stated_values(table)
    if "utcoffsetseconds" in metadata:
        # Open-Meteo's irradiance is the mean of the hour before its stamp.
        stamps = replace(stamps, marks="end")
    elif {"latitude", "longitude", "timezone"} <= set(metadata):
        return _nsrdb_record(table, stamps, metadata)
    zone, latitude, longitude = _padded(list(table.titles[-1][3:6]) if table.titles else [], 3)
    is_tmy3 = table.titles and table.find("GHI (W/m^2)") and table.find("Date (MM/DD/YYYY)")
    # Other publishers describe their station in a row like that of TMY3.
    if is_tmy3 or re.fullmatch(
        r"-?\d\d?(\.\d+)?( -?\d+\.\d+){2}", f"{zone} {latitude} {longitude}"
    ):
        station = _station(table.source, latitude, longitude, zone, "USA")
        marks = "end" if is_tmy3 else stamps.marks
        stamps = replace(stamps, zone=timezone(station.standard_time), marks=marks)
        return Record("TMY3" if is_tmy3 else "weather table", table, stamps, None, station)
    return Record("weather table", table, stamps, None, _station_of_stamps(table, stamps))


def _station_of_stamps(table: Table, stamps: Stamps) -> Station | None:
    """Return the station of a table that gives its position and is stamped in its standard time.

    The frames of pvlib are like this. An offset is the place's standard time if it is not UTC,
    suits the longitude, and stays the same through summer and winter.
    """
    position, offsets_s = stated_position(table), np.unique(stamps.timestamps.offset_s)
    months = pd.to_datetime(stamps.timestamps.wall_s, unit="s").month
    if position is None or len(offsets_s) > 1 or not {1, 7} <= set(months):
        return None
    hours = offsets_s[0] / HOUR_S
    if not (abs(hours) > 0 and abs(hours - position.longitude / 15) < 2):
        return None
    return _station(table.source, str(position.latitude), str(position.longitude), str(hours), "")


def _nsrdb_record(table: Table, stamps: Stamps, metadata: dict[str, str]) -> Record:
    """Return the record of an NSRDB or SAM file, whose title rows are given as `metadata`."""
    import pvlib

    coordinates = metadata["latitude"], metadata["longitude"]
    stamp_offset = _station(table.source, *coordinates, metadata["timezone"], "").standard_time
    local = metadata.get("localtimezone") or metadata["timezone"]
    station = _station(table.source, *coordinates, local, metadata.get("country", ""))
    stamps = replace(stamps, zone=timezone(stamp_offset))
    if not table.find("minute") or "tmy" in metadata.get("source", "").lower():
        return Record("SAM weather", table, stamps, None, station)
    stamps = replace(stamps, marks="middle")  # the satellite's readings are instantaneous
    columns = {name: column for name in _NSRDB_COLUMNS if (column := table.find(name))}
    if "GHI" not in columns or "Temperature" not in columns:
        return Record("NSRDB", table, stamps, None, station)
    times = pd.to_datetime(stamps.timestamps.wall_s, unit="s")
    clean = {
        part: getattr(times, part.lower()) for part in ("Year", "Month", "Day", "Hour", "Minute")
    } | {name: table.numbers(column) for name, column in columns.items()}
    text = "Time Zone,Local Time Zone,Latitude,Longitude,Elevation\n0,0,0,0,0\n"
    text += pd.DataFrame(clean).to_csv(index=False, lineterminator="\n")
    readings = pvlib.iotools.read_nsrdb_psm4(io.StringIO(text))[0].filter(QUANTITIES)
    return Record("NSRDB", table, stamps, readings.reset_index(drop=True), station)


def _padded(cells: list[str], count: int) -> list[str]:
    return (cells + [""] * count)[:count]


def _station(source: str, latitude: str, longitude: str, zone: str, country: str) -> Station:
    """Parse and check the location in a file's heading. `zone` is the UTC offset in hours."""
    cells = pd.Series([latitude, longitude, zone], dtype=TEXT)
    plain = cells.str.replace(",", ".").str.replace("−", "-")
    north, east, hours = pd.to_numeric(plain, errors="coerce").to_numpy(float, na_value=np.nan)
    if not (abs(north) <= 90 and abs(east) <= 180 and -12 <= hours <= 14 and hours % 0.25 == 0):
        raise ScenarioError(
            f"{source}: its heading gives latitude {latitude!r}, longitude {longitude!r} and time "
            f"zone {zone!r}, and at least one of these is invalid. Correct the heading."
        )
    # This is the bounding box of the contiguous United States.
    mainland = 24 < north < 50 and -125 < east < -66
    in_the_us = mainland or bool(re.search(r"\b(usa|united states|can)\b", country.lower()))
    return Station(Position(float(north), float(east)), timedelta(hours=hours), in_the_us)
