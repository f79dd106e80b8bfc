"""Read a weather file, and convert it to the output of a solar array and the air temperature."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from scenarios.arrays import FloatArray
from scenarios.errors import ScenarioError
from scenarios.messages import listed
from scenarios.profiles.solar import Position, solar_output, with_all_components
from scenarios.readers.common_sense import check_sun, check_temperature, check_warmest_hour
from scenarios.readers.hints import Hints
from scenarios.readers.intervals import Intervals, read_intervals
from scenarios.readers.layout import by_interval
from scenarios.readers.sheets import read_sheets
from scenarios.readers.statements import stated_position
from scenarios.readers.weather_columns import NamedColumns, TemperatureUnit, readings_by_heading
from scenarios.readers.weather_formats import Record, Station, epw_record, table_record
from scenarios.series import Series
from scenarios.zones import latitude_of, standard_offset

SOLAR, TEMPERATURE = "solar output", "temperature"
# The lowest and highest plausible value of each quantity, and its unit. A value outside these is a
# mistake or is in another unit. Slightly negative irradiance is a normal sensor offset.
_RANGES = {
    "solar_pu": (-0.05, 1.3, "per unit"),
    "ghi": (-50, 1600, "W/m²"),
    "poa_global": (-50, 1600, "W/m²"),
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
    named: NamedColumns | None = None,
) -> Weather:
    """Read an EPW, NSRDB, SAM or TMY3 file, or a plain table of weather.

    `position` overrides the location that the file gives. `unit` is the unit of a temperature
    column whose heading states none, and `named` holds the columns that the user has named.
    """
    sheets = list(read_sheets(path))
    record = next(filter(None, (epw_record(sheet, hints) for sheet in sheets)), None)
    record = record or table_record(by_interval(hints.table(path, sheets)), hints)
    position = position or (record.station.position if record.station else None)
    position = position or stated_position(record.table)
    intervals = read_intervals(record.table, hints, stamps=record.stamps)
    warnings = list(intervals.warnings)
    readings = _checked_readings(record, intervals, unit, named or NamedColumns())
    series = intervals.series(tuple(readings.columns), readings.to_numpy())
    weather = pd.DataFrame(series.values, series.middles, list(series.names))
    if position and ("ghi" in weather or {"dni", "dhi"} <= set(weather)):
        weather = with_all_components(weather, position)
    columns: dict[str, FloatArray] = {}
    figures: dict[str, Any] = {}
    descriptions = []
    if (solar := _solar_pu(series.source, weather, position, warnings)) is not None:
        columns[SOLAR] = solar
        sunshine, zone = (
            np.nan_to_num(np.asarray(weather.get("ghi", solar), float)),
            hints.study_zone,
        )
        if position:
            east_h = position.longitude / 15
            check_sun(series, sunshine, "at its longitude", east_h, position.latitude, warnings)
        # A file with no station states no local zone, so check that its sunshine fits the zone of
        # the study, which the loads follow.
        if record.station is None:
            east_h = standard_offset(zone).total_seconds() / 3600
            check_sun(series, sunshine, f"in {zone}", east_h, None, warnings)
        figures["solar_kwh_per_kw"] = float(np.nansum(solar * series.hours))
    if "ghi" in weather:
        figures["ghi_kwh_per_m2"] = float(np.nansum(weather["ghi"] * series.hours) / 1e3)
        descriptions.append(f"GHI {figures['ghi_kwh_per_m2']:,.3f} kWh/m²")
    if "temp_air" in weather:
        outdoor_c = columns[TEMPERATURE] = weather["temp_air"].to_numpy()
        latitude = position.latitude if position else latitude_of(hints.study_zone)
        check_temperature(series, outdoor_c, latitude, warnings)
        if intervals.zone_is_assumed and SOLAR not in columns:  # The sun shows the zone better.
            check_warmest_hour(series, outdoor_c, hints.study_zone, warnings)
        figures["mean_c"] = float(np.nanmean(outdoor_c))
        figures["lowest_c"], figures["highest_c"] = np.nanmin(outdoor_c), np.nanmax(outdoor_c)
        descriptions.append(f"mean {figures['mean_c']:.3f} °C")
    if not columns:
        raise ScenarioError(
            f"{series.source} has no weather among {listed(record.table.columns)}. It "
            "needs a column of irradiance or of temperature."
        )
    for name in {SOLAR, TEMPERATURE} - set(columns):
        warnings.append(f"{series.source} gives no {name}, so the bundled design days supply it.")
    series = replace(series, names=tuple(columns), values=np.column_stack(list(columns.values())))
    form = record.form + (f" at {position.latitude:g}, {position.longitude:g}" if position else "")
    facts = intervals.facts(series, form, ", ".join(descriptions) or "per unit", **figures)
    return Weather(series, record.station, facts, tuple(warnings))


def _checked_readings(
    record: Record, intervals: Intervals, unit: TemperatureUnit | None, named: NamedColumns
) -> pd.DataFrame:
    """Return the readings under pvlib's column names, and refuse impossible values."""
    table, readings = record.table, record.readings
    if readings is None:
        usual: TemperatureUnit | None = None if record.form == "weather table" else "C"
        readings = readings_by_heading(table, intervals.hours, unit or usual, named)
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


def _solar_pu(
    source: str, weather: pd.DataFrame, position: Position | None, warnings: list[str]
) -> FloatArray | None:
    """Return the output of a solar array per unit, or None if the file has no solar data."""
    remedy = "Give the place, as in inputs.latitude = 37.8 and inputs.longitude = -122.2."
    if "solar_pu" in weather:
        return weather["solar_pu"].clip(upper=1).to_numpy()
    if "ghi" not in weather and "poa_global" in weather:
        warnings.append(
            f"{source} gives the irradiance on a tilted plane, and the arrays get that tilt."
        )
        weather, position = weather.assign(ghi=weather["poa_global"]), None
    elif "ghi" not in weather:
        if {"dni", "dhi"} <= set(weather):
            raise ScenarioError(
                f"{source} gives direct and diffuse irradiance but no GHI, and does not say where "
                f"it was measured, so the sun's height is unknown. {remedy}"
            )
        return None
    elif position is None:
        warnings.append(
            f"{source} does not say where it was measured, so arrays are taken to lie flat, which "
            f"understates winter output. {remedy}"
        )
    defaults = {"temp_air": _DEFAULT_AIR_C, "wind_speed": _DEFAULT_WIND_M_S}
    return solar_output(weather.assign(**defaults | dict(weather)).fillna(defaults), position)
