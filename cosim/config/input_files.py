"""A study's input files, read once, and the zone and start that they imply."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone
from functools import lru_cache
from pathlib import Path
from typing import cast
from zoneinfo import ZoneInfo

from cosim.config.input_settings import BUNDLED, CIRCUIT, InputSettings
from cosim.config.schema import Study
from scenarios.devices import kind_named
from scenarios.errors import ScenarioError
from scenarios.profiles.solar import Position
from scenarios.readers.hints import Hints
from scenarios.readers.load import Load, read_load
from scenarios.readers.prices import MarketPrices, read_prices
from scenarios.readers.sessions import Sessions, read_sessions
from scenarios.readers.weather import Weather, read_weather
from scenarios.series import Series, moment
from scenarios.zones import standard_offset, zone_keeping, zone_named

FILE_KEYS = {
    "weather": (BUNDLED,),
    "prices": (BUNDLED,),
    "load": (BUNDLED, CIRCUIT),
    "ev_sessions": (BUNDLED,),
}


@dataclass(frozen=True)
class Files:
    """None stands for an input that is no file."""

    weather: Weather | None
    prices: MarketPrices | None
    load: Load | None
    ev_sessions: Sessions | None

    @property
    def series(self) -> list[Series]:
        return [file.series for file in (self.load, self.weather, self.prices) if file]


def read_files(study: Study, keep: bool = False) -> Files:
    """`keep` holds on to them for the next call: a study's start is settled before its feeder."""
    paths = filter(None, (_path(study.inputs, key) for key in FILE_KEYS))
    versions = tuple((path.stat().st_mtime_ns, path.stat().st_size) for path in paths)
    files = _read_files(study.inputs, study.time.zone, versions)
    if not keep:
        _read_files.cache_clear()
    return files


def with_period(study: Study) -> Study:
    """The study with its zone and start settled, so that it is written down and runs again."""
    time = study.time
    if "zone" not in time.model_fields_set and (path := _path(study.inputs, "weather")):
        station = _weather(path, study.inputs, time.zone).station
        if station and station.standard_time != standard_offset(ZoneInfo(time.zone)):
            zone = zone_keeping(station.standard_time, station.in_the_us).key
            time = time.model_copy(update={"zone": zone})
            study = study.model_copy(update={"time": time})
    local, start = ZoneInfo(time.zone), time.start or _covered_start(study)
    start = start.astimezone(local) if start.tzinfo else start.replace(tzinfo=local)
    return study.model_copy(update={"time": time.model_copy(update={"start": start})})


def _covered_start(study: Study) -> datetime:
    """The design day if the files hold it, and otherwise the first day that they all do."""
    series = read_files(study, keep=True).series
    design = cast(datetime, kind_named(study.hca.der).design_start)
    starts = list(_starts(series, design, ZoneInfo(study.time.zone)))

    def holders(start: datetime) -> int:
        first = int(start.timestamp())
        last = first + round(3600 * study.time.hours)
        return sum(each.holds(first, last, study.inputs.any_year) for each in series)

    # Where no day is in them all, the file that lacks the best one says what it covers.
    return max(starts, key=holders)


def _starts(series: list[Series], design: datetime, zone: ZoneInfo) -> Iterator[datetime]:
    spans = [
        [moment(s).tz_convert(zone).to_pydatetime() for s in (each.start_s[0], each.end_s[-1] - 1)]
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
    weather, prices, load, sessions = (_path(inputs, key) for key in FILE_KEYS)
    return Files(
        _in_zone(_weather(weather, inputs, zone), zone) if weather else None,
        read_prices(prices, _hints(inputs, "prices", zone), inputs.price_node, inputs.price_unit)
        if prices
        else None,
        read_load(load, _hints(inputs, "load", zone), inputs.load_unit, inputs.load_column)
        if load
        else None,
        read_sessions(sessions, _hints(inputs, "ev_sessions", zone)) if sessions else None,
    )


def _path(inputs: InputSettings, key: str) -> Path | None:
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
    zone, marks = getattr(inputs, f"{key}_zone"), getattr(inputs, f"{key}_stamps", None)
    named = zone_named(zone) if zone else None
    return Hints(key, ZoneInfo(study_zone), named, marks, inputs.date_order, inputs.decimal)


def _weather(path: Path, inputs: InputSettings, zone: str) -> Weather:
    north, east = inputs.latitude, inputs.longitude
    position = None if north is None or east is None else Position(north, east)
    return read_weather(path, _hints(inputs, "weather", zone), position, inputs.temperature_unit)


def _in_zone(weather: Weather, zone: str) -> Weather:
    """Weather from another zone is taken hour for hour, so that noon stays noon for the load."""
    ours, station = standard_offset(ZoneInfo(zone)), weather.station
    if station is None or station.standard_time == ours:
        return weather
    theirs = station.standard_time
    facts = (
        f"{weather.series.source} is from a place on {timezone(theirs)}, and time.zone is {zone}"
    )
    remedy = f'time.zone = "{zone_keeping(theirs, station.in_the_us)}"'
    if zone.removeprefix("Etc/") == "UTC":
        raise ScenarioError(f"{facts}. Loads follow the feeder's own clock, so set {remedy}.")
    warning = (
        f"{facts}. Its weather is applied at the same hours of local standard time. If the feeder "
        f"is where the weather is, set {remedy}."
    )
    series = weather.series.borrowed(theirs, ours)
    return replace(weather, series=series, warnings=(*weather.warnings, warning))
