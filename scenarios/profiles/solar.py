"""From irradiance to the output of a new, clean roof array that faces the equator."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from scenarios.arrays import FloatArray

TILT_DEG = 20
DC_PER_AC = 1.2
DC_LOSS = 0.10
POWER_PER_DEG_C = -0.0037
INVERTER_EFFICIENCY = 0.96


@dataclass(frozen=True)
class Position:
    latitude: float
    longitude: float  # east positive


def solar_output(weather: pd.DataFrame, position: Position | None) -> FloatArray:
    """AC kW per kW of inverter rating: PVWatts on Perez irradiance.

    `weather` has pvlib's column names, and is indexed by the middle of each interval. Where the
    position is unknown the sun's is too, so the array lies flat.
    """
    import pvlib  # takes a second, which a study on the bundled profiles is spared

    plane = weather["ghi"] if position is None else _on_the_roof(weather, position)
    cell_c = pvlib.temperature.faiman(plane, weather["temp_air"], weather["wind_speed"])
    dc = pvlib.pvsystem.pvwatts_dc(plane, cell_c, DC_PER_AC, POWER_PER_DEG_C) * (1 - DC_LOSS)
    return pvlib.inverter.pvwatts(dc, 1 / INVERTER_EFFICIENCY, INVERTER_EFFICIENCY).to_numpy()


def with_all_components(weather: pd.DataFrame, position: Position) -> pd.DataFrame:
    """GHI from the beam and the diffuse part, or those two from GHI by the Erbs correlation."""
    import pvlib

    if {"ghi", "dni", "dhi"} <= set(weather):
        return weather
    zenith = _sun(weather, position)["zenith"]
    if "ghi" not in weather:
        beam = weather["dni"] * np.cos(np.radians(zenith)).clip(lower=0)
        return weather.assign(ghi=weather["dhi"] + beam)
    parts = pvlib.irradiance.erbs(weather["ghi"], zenith, weather.index)
    return weather.assign(dni=parts["dni"], dhi=parts["dhi"])


def _sun(weather: pd.DataFrame, position: Position) -> pd.DataFrame:
    import pvlib

    return pvlib.solarposition.get_solarposition(
        weather.index, position.latitude, position.longitude
    )


def _on_the_roof(weather: pd.DataFrame, position: Position) -> pd.Series:
    import pvlib

    sun = _sun(weather, position)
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
