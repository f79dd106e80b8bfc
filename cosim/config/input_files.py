"""Read a study's input files, and work out the time zone and start that they imply."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar, cast
from zoneinfo import ZoneInfo

from cosim.config.input_settings import BUNDLED, CIRCUIT, InputSettings
from cosim.config.schema import Study
from scenarios.arrays import Names
from scenarios.devices import kind_named
from scenarios.errors import ScenarioError
from scenarios.profiles.solar import Position
from scenarios.readers.hints import Hints
from scenarios.readers.load import Load, read_load
from scenarios.readers.prices import MarketPrices, read_prices
from scenarios.readers.refusals import with_layout_settings
from scenarios.readers.sessions import Sessions, read_sessions
from scenarios.readers.weather import Weather, read_weather
from scenarios.readers.weather_columns import NamedColumns
from scenarios.series import Series, utc_timestamp
from scenarios.zones import standard_offset, zone_named

ReadT = TypeVar("ReadT")

# The keys of [inputs] that can name a file, each with the keywords that it accepts instead.
FILE_KEYS = {
    "weather": (BUNDLED,),
    "prices": (BUNDLED,),
    "load": (BUNDLED, CIRCUIT),
    "ev_sessions": (BUNDLED,),
}


@dataclass(frozen=True)
class Files:
    """The contents of a study's input files. An input that does not come from a file is None."""

    weather: Weather | None
    prices: MarketPrices | None
    load: Load | None
    ev_sessions: Sessions | None

    @property
    def series(self) -> list[Series]:
        """The time series of whichever of the load, weather and price files were given."""
        return [file.series for file in (self.load, self.weather, self.prices) if file]


def read_files(study: Study, keep: bool = False) -> Files:
    """Read the files that the study names in [inputs].

    With `keep`, the result stays cached for the next call. The files are needed once to choose the
    study's start and again after its feeder is opened, and this saves reading them twice.
    """
    paths = filter(None, (_path(study.inputs, key) for key in FILE_KEYS))
    versions = tuple((path.stat().st_mtime_ns, path.stat().st_size) for path in paths)
    files = _read_files(study.inputs, study.time.zone, versions)
    if not keep:
        _read_files.cache_clear()
    return files


def with_period(study: Study) -> Study:
    """Return the study with its time zone and start filled in.

    An unset zone follows the weather station, and an unset start is chosen to suit the input files.
    Both are then saved with the study, so that running it again covers the same period.
    """
    time = study.time
    if "zone" not in time.model_fields_set and (path := _path(study.inputs, "weather")):
        station = _read_weather_file(path, study.inputs, time.zone).station
        if station and station.standard_time != standard_offset(ZoneInfo(time.zone)):
            time = time.model_copy(update={"zone": station.zone.key})
            study = study.model_copy(update={"time": time})
    local, start = ZoneInfo(time.zone), time.start or _default_start(study)
    start = start.astimezone(local) if start.tzinfo else start.replace(tzinfo=local)
    return study.model_copy(update={"time": time.model_copy(update={"start": start})})


def _default_start(study: Study) -> datetime:
    """Return the design day of `hca.der` if the files cover it, or else a day that they do."""
    series = read_files(study, keep=True).series
    design = cast(datetime, kind_named(study.hca.der).design_start)
    starts = list(_candidate_starts(series, design, ZoneInfo(study.time.zone)))

    def files_covering(start: datetime) -> int:
        first = int(start.timestamp())
        last = first + round(3600 * study.time.hours)
        return sum(each.holds(first, last, study.inputs.any_year) for each in series)

    # If no start suits every file, take the one that suits the most. A file that does not cover it
    # raises an error later, which says what period that file does cover.
    return max(starts, key=files_covering)


def _candidate_starts(series: list[Series], design: datetime, zone: ZoneInfo) -> Iterator[datetime]:
    """Yield possible starts, the most preferred first.

    These are the design day in each year of the files, latest first, and then starts at the
    beginning of each file. A typical-year file has no year of its own, and takes those of the
    others.
    """
    spans = [
        [
            utc_timestamp(s).tz_convert(zone).to_pydatetime()
            for s in (each.start_s[0], each.end_s[-1] - 1)
        ]
        for each in series
    ]
    dated = [span for span, each in zip(spans, series, strict=True) if not each.typical]
    years = [y for first, last in dated for y in range(last.year, first.year - 1, -1)]
    for year in years or [design.year]:
        yield design.replace(year=year, tzinfo=zone)
    for (first, _), each in zip(spans, series, strict=True):
        for year in (years or [design.year]) if each.typical else [first.year]:
            day = first.replace(year=year, day=1) + timedelta(days=first.day - 1)
            same_hour = day.replace(hour=design.hour, minute=0)
            yield from (same_hour, same_hour + timedelta(days=1), day)


@lru_cache(maxsize=1)
def _read_files(inputs: InputSettings, zone: str, versions: object) -> Files:
    """Read the files. `versions` is only a cache key, so that a changed file is read again."""

    def read(key: str, reader: Callable[[Path, Hints], ReadT]) -> ReadT | None:
        path, hints = _path(inputs, key), _hints(inputs, key, zone)
        if path is None:
            return None
        with with_layout_settings(path, hints):
            return reader(path, hints)

    weather_path, of_feeder = _path(inputs, "weather"), inputs.load_of == "feeder"
    weather = weather_path and _read_weather_file(weather_path, inputs, zone)
    price_settings = inputs.price_node, inputs.price_unit, inputs.price_column
    load_settings = inputs.load_unit, inputs.load_column, of_feeder
    session_columns = inputs.arrival_column, inputs.departure_column, inputs.energy_column
    return Files(
        _weather_in_study_zone(weather, zone) if weather else None,
        read("prices", lambda path, hints: read_prices(path, hints, *price_settings)),
        read("load", lambda path, hints: read_load(path, hints, *load_settings)),
        read("ev_sessions", lambda path, hints: read_sessions(path, hints, *session_columns)),
    )


def _path(inputs: InputSettings, key: str) -> Path | None:
    """Return the path of the file that `inputs.<key>` names, or None if it is a keyword."""
    value = getattr(inputs, key)
    if value in FILE_KEYS[key]:
        return None
    if not Path(value).exists():
        raise ScenarioError(
            f"inputs.{key} should be {', '.join(FILE_KEYS[key])} or a file, and there is no file "
            f"{value}."
        )
    return Path(value)


def _hints(inputs: InputSettings, key: str, study_zone: str) -> Hints:
    """Collect the settings that say how to read the file of `inputs.<key>`."""

    def setting(name: str) -> Any:
        return getattr(inputs, f"{key}_{name}", None)

    def as_names(given: str | Names | None) -> Names:
        return (given,) if isinstance(given, str) else given or ()

    return Hints(
        key=key,
        study_zone=ZoneInfo(study_zone),
        zone=zone_named(setting("zone")) if setting("zone") else None,
        marks=setting("stamps"),
        date_order=inputs.date_order,
        decimal=inputs.decimal,
        skip_rows=setting("skip_rows"),
        time_columns=as_names(setting("time_column")),
        missing_values=as_names(inputs.missing_values),
        date_format=setting("date_format"),
        where=setting("where"),
        id_column=inputs.price_node_column if key == "prices" else setting("id_column"),
    )


def _read_weather_file(path: Path, inputs: InputSettings, zone: str) -> Weather:
    north, east, hints = inputs.latitude, inputs.longitude, _hints(inputs, "weather", zone)
    position = None if north is None or east is None else Position(north, east)
    named = NamedColumns(
        ghi=inputs.ghi_column,
        dni=inputs.dni_column,
        dhi=inputs.dhi_column,
        solar_pu=inputs.solar_pu_column,
        temp_air=inputs.temperature_column,
        irradiance_unit=inputs.irradiance_unit,
    )
    with with_layout_settings(path, hints):
        return read_weather(path, hints, position, inputs.temperature_unit, named)


def _weather_in_study_zone(weather: Weather, zone: str) -> Weather:
    """Shift weather from another time zone to the same hours of the study's standard time.

    Noon in the weather then coincides with noon in the load profiles.
    """
    study_offset, station = standard_offset(ZoneInfo(zone)), weather.station
    if station is None or station.standard_time == study_offset:
        return weather
    station_offset = station.standard_time
    mismatch = (
        f"{weather.series.source} is from a place on {timezone(station_offset)}, and time.zone "
        f"is {zone}"
    )
    remedy = f'time.zone = "{station.zone}"'
    if zone.removeprefix("Etc/") == "UTC":
        raise ScenarioError(f"{mismatch}. Loads follow the feeder's local time, so set {remedy}.")
    warning = (
        f"{mismatch}. Its weather is applied at the same hours of local standard time. If the "
        f"feeder is where the weather is, set {remedy}."
    )
    series = weather.series.borrowed(station_offset, study_offset)
    return replace(weather, series=series, warnings=(*weather.warnings, warning))
