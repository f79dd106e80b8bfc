"""Read a weather file, and convert it to the output of a solar array and the air temperature."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from scenarios.arrays import FloatArray
from scenarios.errors import ScenarioError
from scenarios.messages import listed
from scenarios.profiles.solar import Position, solar_output, with_all_components
from scenarios.readers.hints import Hints
from scenarios.readers.intervals import Intervals, read_intervals
from scenarios.readers.sheets import read_sheets
from scenarios.readers.tabular import Table, normalised_name
from scenarios.readers.weather_formats import Record, Station, epw_record, table_record
from scenarios.series import DAY_S, Series
from scenarios.zones import standard_offset

TemperatureUnit: TypeAlias = Literal["C", "F"]

SOLAR, TEMPERATURE = "solar output", "temperature"
_IRRADIANCE = r"(solar)?(irradiance|irradiation|radiation)?(k?wh?(per)?m2)?"
# Patterns for each quantity's heading, once it is reduced to lower-case letters and digits.
_HEADINGS = {
    "solar_pu": r"(solar|pv)(output)?(pu|perunit|capacityfactor|cf)",
    "ghi": rf"(ghi?|global(horizontal)?|shortwave|allskysfcswdwn|solar|irradiance){_IRRADIANCE}",
    "dni": rf"(dni|dn|directnormal|beam|directsolar){_IRRADIANCE}",
    "dhi": rf"(dhi|df|diffusehorizontal|diffuse){_IRRADIANCE}",
    "temp_air": r"(?=.*(temp|bulb|tdry|tamb|t2m|outdoor))(outdoor|outside|ambient)?(air)?"
    r"(drybulb)?(temperature|temp|tdry|tamb|t2m)?(air|2m)?(deg(rees)?)?"
    r"(?P<unit>c|f|k|celsius|fahrenheit|kelvin)?",
    "wind_speed": r"(windspeed|wspd|wind)(10m)?(ms)?",
}
# The lowest and highest plausible value of each quantity, and its unit. A value outside these is a
# mistake or is in another unit. Slightly negative irradiance is a normal sensor offset.
_RANGES = {
    "solar_pu": (-0.05, 1.3, "per unit"),
    "ghi": (-50, 1600, "W/m²"),
    "dni": (-50, 1600, "W/m²"),
    "dhi": (-50, 1600, "W/m²"),
    "temp_air": (-75, 60, "°C"),
    "wind_speed": (0, 120, "m/s"),
}
# The temperature of the PV cells is computed from these where the file gives no air temperature or
# wind speed.
_DEFAULT_AIR_C, _DEFAULT_WIND_M_S = 20.0, 1.0


@dataclass(frozen=True)
class Weather:
    """The contents of a weather file."""

    series: Series  # has the column SOLAR (per unit), the column TEMPERATURE (°C), or both
    station: Station | None
    facts: dict[str, Any]  # how the file was read, for the study's summary
    warnings: tuple[str, ...]


def read_weather(
    path: Path,
    hints: Hints,
    position: Position | None = None,
    unit: TemperatureUnit | None = None,
) -> Weather:
    """Read an EPW, NSRDB, SAM or TMY3 file, or a plain table of weather.

    `position` overrides the location that the file gives. `unit` is the unit of a temperature
    column whose heading states none.
    """
    sheets = list(read_sheets(path))
    record = next(filter(None, (epw_record(sheet, hints) for sheet in sheets)), None)
    record = record or table_record(hints.table(path, sheets), hints)
    position = position or (record.station.position if record.station else None)
    intervals = read_intervals(record.table, hints, stamps=record.stamps)
    warnings, readings = list(intervals.warnings), _checked_readings(record, intervals, unit)
    series = intervals.series(tuple(readings.columns), readings.to_numpy())
    weather = pd.DataFrame(series.values, series.middles, list(series.names))
    if position and ("ghi" in weather or {"dni", "dhi"} <= set(weather)):
        weather = with_all_components(weather, position)
    columns: dict[str, FloatArray] = {}
    figures: dict[str, Any] = {}
    descriptions = []
    if (solar := _solar_pu(series.source, weather, position, warnings)) is not None:
        columns[SOLAR] = solar
        solar_or_zero, zone = np.nan_to_num(solar), hints.study_zone
        if position:
            _check_noon(
                series, solar_or_zero, position.longitude / 15, "at its longitude", True, warnings
            )
        # A file with no station states no local zone, so check that its sunshine fits the zone of
        # the study, which the loads follow.
        if record.station is None:
            east_h = standard_offset(zone).total_seconds() / 3600
            _check_noon(series, solar_or_zero, east_h, f"in {zone}", False, warnings)
        figures["solar_kwh_per_kw"] = float(np.nansum(solar * series.hours))
    if "ghi" in weather:
        figures["ghi_kwh_per_m2"] = float(np.nansum(weather["ghi"] * series.hours) / 1e3)
        descriptions.append(f"GHI {figures['ghi_kwh_per_m2']:,.3f} kWh/m²")
    if "temp_air" in weather:
        outdoor_c = columns[TEMPERATURE] = weather["temp_air"].to_numpy()
        figures["mean_c"] = float(np.nanmean(outdoor_c))
        figures["lowest_c"], figures["highest_c"] = np.nanmin(outdoor_c), np.nanmax(outdoor_c)
        descriptions.append(f"mean {figures['mean_c']:.3f} °C")
    if not columns:
        raise ScenarioError(
            f"{series.source} has no weather among {listed(record.table.columns)}. Name its "
            "columns ghi (W/m²) or solar_pu, and temp_air (°C)."
        )
    for name in {SOLAR, TEMPERATURE} - set(columns):
        warnings.append(f"{series.source} gives no {name}, so the bundled design days supply it.")
    series = replace(series, names=tuple(columns), values=np.column_stack(list(columns.values())))
    form = record.form + (f" at {position.latitude:g}, {position.longitude:g}" if position else "")
    facts = intervals.facts(series, form, ", ".join(descriptions) or "per unit", **figures)
    return Weather(series, record.station, facts, tuple(warnings))


def _checked_readings(
    record: Record, intervals: Intervals, unit: TemperatureUnit | None
) -> pd.DataFrame:
    """Return the readings under pvlib's column names, and refuse impossible values."""
    table, readings = record.table, record.readings
    if readings is None:
        readings = _readings_by_heading(
            table, intervals.hours, unit or ("C" if record.station else None)
        )
    readings = readings.where(readings > -990).dropna(axis=1, how="all")  # -999 marks a gap
    for name in map(str, readings):
        low, high, units = _RANGES[name]
        wrong = ((readings[name] < low) | (readings[name] > high)).to_numpy()
        if wrong.any():
            if name == "temp_air":
                remedy = 'If it is in °F, set inputs.temperature_unit = "F".'
            else:
                remedy = "Correct it, or leave the cell empty."
            raise ScenarioError(
                f"{table.where(int(wrong.argmax()))}: {name} of "
                f"{readings[name].iloc[wrong.argmax()]:g} {units} is not possible. {remedy}"
            )
        if name != "temp_air":
            readings[name] = readings[name].clip(lower=0)  # a pyranometer reads below 0 at night
    if readings.empty:
        return pd.DataFrame({"wind_speed": np.full(len(table), _DEFAULT_WIND_M_S)})
    return readings


def _readings_by_heading(
    table: Table, hours: FloatArray, unit: TemperatureUnit | None
) -> pd.DataFrame:
    """Find each quantity's column by its heading, and convert it to pvlib's units.

    `hours` is the length of each row's interval, which converts Wh/m² to W/m².
    """
    readings = {}
    for name, pattern in _HEADINGS.items():
        found = [(c, m) for c in table.columns if (m := re.fullmatch(pattern, normalised_name(c)))]
        if not found:
            continue
        column, match = found[0]
        values = table.numbers(column)
        values[values <= -990] = np.nan
        if name == "temp_air":
            values = _celsius(table, column, values, (match["unit"] or unit or " ")[0].upper())
        elif name in ("ghi", "dni", "dhi"):
            values = values * (1e3 if re.search("kwh?(per)?m2", match[0]) else 1)
            values = values / (hours if re.search("wh(per)?m2", match[0]) else 1)
            if name == "ghi" and 0 < np.fmax.reduce(values) < 2:
                raise ScenarioError(
                    f"{table.source}: {column} never reaches 2, so it is not in W/m². Name it "
                    "ghi (kW/m2), or solar_pu if it is an array's output per unit."
                )
        readings[name] = values
    return pd.DataFrame(readings)


def _celsius(table: Table, column: str, values: FloatArray, unit: str) -> FloatArray:
    """Convert temperatures to °C from `unit`, which is C, F, K, or a space if it is unknown."""
    # Weather that never falls below 30 is more likely to be in °F than in °C.
    if unit == " " and np.fmin.reduce(values) > 30 and "air" not in column.lower():
        raise ScenarioError(
            f"{table.source}: {column} has no unit and never falls below 30. Set "
            'inputs.temperature_unit = "C" or "F".'
        )
    return {"F": (values - 32) / 1.8, "K": values - 273.15}.get(unit, values)


def _solar_pu(
    source: str, weather: pd.DataFrame, position: Position | None, warnings: list[str]
) -> FloatArray | None:
    """Return the output of a solar array per unit, or None if the file has no solar data."""
    remedy = "Set inputs.latitude and inputs.longitude."
    if "solar_pu" in weather:
        return weather["solar_pu"].clip(upper=1).to_numpy()
    if "ghi" not in weather:
        if {"dni", "dhi"} <= set(weather):
            raise ScenarioError(
                f"{source} gives direct and diffuse irradiance but no GHI, and does not say where "
                f"it was measured, so the sun's height is unknown. {remedy}"
            )
        return None
    if position is None:
        warnings.append(
            f"{source} does not say where it was measured, so arrays are taken to lie flat, which "
            f"understates winter output. {remedy}"
        )
    defaults = {"temp_air": _DEFAULT_AIR_C, "wind_speed": _DEFAULT_WIND_M_S}
    return solar_output(weather.assign(**defaults | dict(weather)).fillna(defaults), position)


def _check_noon(
    series: Series, solar: FloatArray, east_h: float, place: str, exact: bool, warnings: list[str]
) -> None:
    """Check the timestamps' time zone by testing that solar output is centred near noon.

    The expected noon is `east_h` hours ahead of noon UTC, and `place` describes it for messages.
    `exact` is true if `east_h` comes from a longitude rather than a time zone. A small discrepancy
    gives a warning, and a large one an error.
    """
    # This is a circular mean: each time of day is an angle, weighted by the solar output.
    centre = (solar * np.exp(1j * np.pi * (series.start_s + series.end_s) / DAY_S)).sum()
    # Without a full day and a clear daily peak, noon cannot be located.
    if series.hours.sum() < 24 or abs(centre) <= solar.sum() / 2:
        return
    late_h = (np.angle(centre) * 12 / np.pi + east_h) % 24 - 12
    # With a longitude and over 60 days of data, the tolerance is tight enough to catch an error of
    # one hour. Otherwise it is wider, because clouds shift the centre of a few days, and noon in a
    # time zone is only roughly solar noon.
    if abs(late_h) < (0.85 if exact and series.hours.sum() > 60 * 24 else 1.6):
        return
    message = (
        f"{series.source}: its sunshine is centred {abs(late_h):.1f} hours "
        f"{'after' if late_h > 0 else 'before'} noon {place}. Check inputs.weather_zone, which is "
        "the zone of its stamps, and time.zone."
    )
    # Neither clouds nor the width of a time zone can explain a shift this large.
    if abs(late_h) > 3.5:
        raise ScenarioError(message)
    warnings.append(message)
