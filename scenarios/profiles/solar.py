"""Convert irradiance to the output of a new, clean rooftop array that faces the equator."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from scenarios.arrays import FloatArray

TILT_DEG = 20  # the default of NREL's PVWatts for a fixed array
DC_PER_AC = 1.2  # kW of panels per kW of inverter, also a default of PVWatts
DC_LOSS = 0.10  # below PVWatts's default of 14 %, because the array is new and clean
POWER_PER_DEG_C = -0.0037  # the temperature coefficient of typical crystalline silicon
INVERTER_EFFICIENCY = 0.96  # the nominal efficiency in PVWatts


@dataclass(frozen=True)
class Position:
    """A place on Earth, in degrees."""

    latitude: float
    longitude: float  # east positive


def solar_output(weather: pd.DataFrame, position: Position | None) -> FloatArray:
    """Return AC kW per kW of inverter rating, by the PVWatts and Perez models.

    `weather` has pvlib's column names, and is indexed by the middle of each interval. Without a
    `position` the sun's angle cannot be computed, so the array is taken to be horizontal.
    """
    import pvlib  # imported here because it takes a second, and many studies do not need it

    plane = weather["ghi"] if position is None else _plane_of_array_irradiance(weather, position)
    cell_c = pvlib.temperature.faiman(plane, weather["temp_air"], weather["wind_speed"])
    dc = pvlib.pvsystem.pvwatts_dc(plane, cell_c, DC_PER_AC, POWER_PER_DEG_C) * (1 - DC_LOSS)
    return pvlib.inverter.pvwatts(dc, 1 / INVERTER_EFFICIENCY, INVERTER_EFFICIENCY).to_numpy()


def with_all_components(weather: pd.DataFrame, position: Position) -> pd.DataFrame:
    """Return `weather` with global, direct and diffuse irradiance (ghi, dni and dhi).

    A missing GHI is computed from the other two. If either of those is missing, both are estimated
    from GHI by the Erbs correlation.
    """
    import pvlib

    if {"ghi", "dni", "dhi"} <= set(weather):
        return weather
    zenith = _solar_position(weather, position)["zenith"]
    if "ghi" not in weather:
        beam = weather["dni"] * np.cos(np.radians(zenith)).clip(lower=0)
        return weather.assign(ghi=weather["dhi"] + beam)
    parts = pvlib.irradiance.erbs(weather["ghi"], zenith, weather.index)
    return weather.assign(dni=parts["dni"], dhi=parts["dhi"])


def _solar_position(weather: pd.DataFrame, position: Position) -> pd.DataFrame:
    import pvlib

    return pvlib.solarposition.get_solarposition(
        weather.index, position.latitude, position.longitude
    )


def _plane_of_array_irradiance(weather: pd.DataFrame, position: Position) -> pd.Series:
    import pvlib

    sun = _solar_position(weather, position)
    plane = pvlib.irradiance.get_total_irradiance(
        TILT_DEG,
        180 if position.latitude >= 0 else 0,
        sun["apparent_zenith"],
        sun["azimuth"],
        weather["dni"],
        weather["ghi"],
        weather["dhi"],
        dni_extra=pvlib.irradiance.get_extra_radiation(weather.index),
        model="perez",
    )["poa_global"]
    # Perez's model has no value in the dark; a missing reading stays missing.
    return plane.fillna(0).where(weather[["ghi", "dni", "dhi"]].notna().all(axis=1))
