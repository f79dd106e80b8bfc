"""Find the columns of a weather table by their headings, and convert them to pvlib's units."""

import re
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from scenarios.arrays import FloatArray
from scenarios.errors import ScenarioError
from scenarios.readers.statements import constant_in, description_of, notes_of
from scenarios.readers.tabular import Table, normalised_name

TemperatureUnit: TypeAlias = Literal["C", "F", "K", "0.1C"]
IrradianceUnit: TypeAlias = Literal["W/m2", "kW/m2", "Wh/m2", "kWh/m2", "MJ/m2", "J/m2", "J/cm2"]

_IRRADIANCE = (
    r"(solar)?(irradiance|irradiation|radiation|rad)?(instant)?((k?wh?|[km]?j)(per)?c?m2)?"
)
# Patterns for each quantity's heading, once it is reduced to lower-case letters and digits.
_HEADINGS = {
    "solar_pu": r"(solar|pv)(output)?(pu|perunit|capacityfactor|cf)",
    "ghi": r"(ghi?|global(horizontal)?|shortwave|allskysfcswdwn|ssrd|sol(ar)?|irradiance)"
    + _IRRADIANCE,
    "dni": rf"(dni|dn|gbn|directnormal|beam|directsolar|allskysfcswdni){_IRRADIANCE}",
    "dhi": rf"(dhi|df|gdh|diffusehorizontal|diffuse|allskysfcswdiff){_IRRADIANCE}",
    "poa_global": rf"(gi|gti|poa(global)?|planeofarray|globaltilted){_IRRADIANCE}",
    "temp_air": r"(?=.*(temp|tmp|bulb|tdry|tamb|t2m|outdoor))(hourly)?(outdoor|outside|ambient)?"
    r"(air)?(drybulb)?(temperature|temp|tmp|tdry|tamb|t2m)?(air|2m)?(deg(rees)?)?"
    r"(?P<unit>c|f|k|celsius|fahrenheit|kelvin)?",
    "wind_speed": r"(windspeed|wspd|wind|ws)(10m)?(ms|kmh|mph|kn|knots)?",
}
# The beam, diffuse and reflected parts of the irradiance on a plane, as PVGIS heads them.
_PLANE_PARTS = ("Gb(i)", "Gd(i)", "Gr(i)")
# Each unit of irradiance, as a pattern, with the W/m² or the Wh/m² that it stands for.
_WATTS = {"kw(per)?m2": 1e3, "w(per)?m2": 1.0, "ly(per)?day": 41840 / 86400}
_WATT_HOURS = {
    "kwh(per)?m2": 1e3,
    "wh(per)?m2": 1.0,
    "mj(per)?(m2|hr)": 1e6 / 3600,
    "kj(per)?m2": 1e3 / 3600,
    "j(per)?cm2": 1e4 / 3600,
    "j(per)?m2": 1 / 3600,
}
_METRES_A_SECOND = {"km/?h": 1 / 3.6, "mph": 0.44704, r"\bk(n|t|nots)\b": 0.51444}
_TEMPERATURE_UNITS = {
    "0.1C": r"0[.,]1 (°|deg|grad)|tenths",
    "F": r"(°|\bdeg(rees?)?\.?) ?f\b|fahrenheit|[(\[]f[)\]]",
    "C": r"(°|\bdeg(rees?)?\.?) ?c\b|celsius|centigrade|[(\[]c[)\]]",
    "K": r"kelvin|[(\[]k[)\]]",
}
# A day whose mean is above this is almost certainly in °F: few have been recorded anywhere.
_IMPLAUSIBLE_MEAN_C = 42
# Air is never this warm in °F, and nearly always is in kelvin.
_LOWEST_K = 220


@dataclass(frozen=True)
class NamedColumns:
    """The weather columns that the user has named, and the unit of irradiance that they state."""

    ghi: str | None = None
    dni: str | None = None
    dhi: str | None = None
    solar_pu: str | None = None
    temp_air: str | None = None
    irradiance_unit: IrradianceUnit | None = None


def readings_by_heading(
    table: Table, hours: FloatArray, unit: TemperatureUnit | None, named: NamedColumns
) -> pd.DataFrame:
    """Return each quantity that the table has, under pvlib's name and in its unit.

    `hours` is the length of each row's interval, which converts Wh/m² to W/m². `unit` is that of a
    temperature whose heading states none.
    """
    readings, columns = {}, weather_columns(table, named)
    for name, column in columns.items():
        values = table.numbers(column)
        values[values <= -990] = np.nan
        if name == "temp_air":
            values = _celsius(table, column, values, unit)
        elif name == "wind_speed":
            text = f"{column} {description_of(table, column)}".lower()
            values *= next((f for u, f in _METRES_A_SECOND.items() if re.search(u, text)), 1)
        elif name != "solar_pu":
            values = _watts_per_m2(table, column, values, hours, named.irradiance_unit)
        readings[name] = values
    if "poa_global" not in readings and all(map(table.find, _PLANE_PARTS)):
        readings["poa_global"] = np.sum(
            [table.numbers(table.need(c)) for c in _PLANE_PARTS], axis=0
        )
    if "poa_global" in readings and _plane_is_flat(table):
        readings.setdefault("ghi", readings["poa_global"])
    return pd.DataFrame(readings)


def weather_columns(table: Table, named: NamedColumns) -> dict[str, str]:
    """Return the column of each quantity that the table has, by pvlib's name for it."""
    chosen = {n: table.need(c) for n in _HEADINGS if (c := getattr(named, n, None))}
    found = {}
    for name, pattern in _HEADINGS.items():
        # A heading is tried with its brackets, as G(h) needs, then without the last, and then
        # without any.
        fitting = (
            column
            for column in table.columns
            for heading in (
                column,
                *(re.sub(rf"[(\[]{rest}$", "", column) for rest in ("[^(\\[]*", ".*")),
            )
            if re.fullmatch(pattern, normalised_name(heading)) and column not in chosen.values()
        )
        is_replaced = name == "solar_pu" and "ghi" in chosen
        if column := chosen.get(name) or (None if is_replaced else next(fitting, None)):
            found[name] = column
    return found


def _watts_per_m2(
    table: Table, column: str, values: FloatArray, hours: FloatArray, given: IrradianceUnit | None
) -> FloatArray:
    """Convert irradiance from the unit that the user, the heading or the file's notes give."""
    remedy = f'Set inputs.irradiance_unit = "W/m2", or {", ".join(get_args(IrradianceUnit)[1:])}'
    bracketed = re.search(r"[(\[]([^)\]]{2,})", column)
    for text in (given or "", column, description_of(table, column), *notes_of(table)):
        for units, per_interval in ((_WATT_HOURS, hours), (_WATTS, 1)):
            for pattern, factor in units.items():
                if re.search(pattern, normalised_name(text).replace("whr", "wh")):
                    return values * factor / per_interval
        if text == column and bracketed and "/" in bracketed[1]:
            raise ScenarioError(
                f"{table.source}: the unit of {column} is not known here. {remedy}."
            )
    if 0 < np.fmax.reduce(values) < (10 if hours.sum() >= 24 else 2):
        raise ScenarioError(
            f"{table.source}: {column} is too low for W/m². {remedy}, or "
            f'inputs.solar_pu_column = "{column}" if it is an array\'s output per unit.'
        )
    return values


def _celsius(
    table: Table, column: str, values: FloatArray, given: TemperatureUnit | None
) -> FloatArray:
    """Convert temperatures from the unit that the heading, the user or the file's notes give."""
    suffix = re.fullmatch(_HEADINGS["temp_air"], normalised_name(column))
    in_heading = (suffix["unit"] or "")[:1].upper() if suffix else ""
    in_column = constant_in(table, "temperature unit", "temp unit", "units", "unit")
    texts = (description_of(table, column), f"({in_column})", " ".join(notes_of(table)))
    stated = next(filter(None, map(_temperature_unit_in, texts)), "")
    unit = in_heading or _temperature_unit_in(column) or given or stated
    if not unit and np.fmin.reduce(values) > _LOWEST_K:
        unit = "K"
    # Weather that never falls below 30 is more likely to be in °F than in °C.
    lowest_c = _IMPLAUSIBLE_MEAN_C - 5 if "air" in column.lower() else 30
    if not unit and (np.fmin.reduce(values) > lowest_c or np.nanmean(values) > _IMPLAUSIBLE_MEAN_C):
        raise ScenarioError(
            f"{table.source}: {column} has no unit, and a mean of {np.nanmean(values):.0f} is too "
            'warm for °C. Set inputs.temperature_unit = "F", "0.1C" for tenths, or "C" if it is.'
        )
    return {"F": (values - 32) / 1.8, "K": values - 273.15, "0.1C": values / 10}.get(unit, values)


def _temperature_unit_in(text: str) -> str:
    """Return the one unit of temperature that a text mentions, or else nothing."""
    found = [
        unit for unit, pattern in _TEMPERATURE_UNITS.items() if re.search(pattern, text.lower())
    ]
    return found[0] if len(found) == 1 or "0.1C" in found else ""


def _plane_is_flat(table: Table) -> bool:
    pattern = r"(?i)\b(slope|tilt)\b[^\d]*0(\.0*)?(?![\d.])"
    return any(re.search(pattern, note) for note in notes_of(table))
