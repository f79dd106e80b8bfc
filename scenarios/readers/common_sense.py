"""Check readings against what the world allows, which shows up a wrong zone, unit or column."""

from datetime import tzinfo

import numpy as np

from scenarios.arrays import FloatArray
from scenarios.errors import ScenarioError
from scenarios.series import DAY_S, HOUR_S, Series

# These shares of the sunshine, within two hours of midnight, give a warning and an error. A
# sensor's offset gives far less than the first.
_NIGHT_SUN_SHARES = (0.01, 0.05)
_POLAR_DEG = 60  # Nearer the poles than this, summer nights are not dark.
# No place has recorded a day whose mean is warmer than this.
_WARMEST_DAY_C = 48
# Homes, shops and factories all peak by day or in the evening. A mean peak in these hours is more
# likely to be stamped in another zone.
_SMALL_HOURS = (0, 5)
# The air is warmest in these hours, wherever it swings by this much about its daily mean.
_WARMEST_HOURS, _DAILY_SWING_C = (11, 18.5), 1.5


def check_sun(
    series: Series,
    solar: FloatArray,
    place: str,
    east_h: float,
    latitude: float | None,
    warnings: list[str],
) -> None:
    """Check the timestamps by testing that the sunshine is centred near noon, and absent at night.

    The expected noon is `east_h` hours ahead of noon UTC, and `place` describes it for messages.
    `latitude` is given if `east_h` comes from a position rather than a time zone. A small
    discrepancy gives a warning, and a large one an error.
    """
    energy, solar_h = solar * series.hours, (series.start_s + series.end_s) / (2 * HOUR_S) + east_h
    # This is a circular mean: each time of day is an angle, weighted by the solar output.
    centre = (energy * np.exp(1j * np.pi * solar_h / 12)).sum()
    late_h = np.angle(centre) * 12 / np.pi % 24 - 12
    # With a longitude and over 60 days of data, the tolerance is tight enough to catch an error of
    # one hour. Otherwise it is wider, because clouds shift the centre of a few days, and noon in a
    # time zone is only roughly solar noon.
    tolerance_h = 0.85 if latitude is not None and series.hours.sum() > 60 * 24 else 1.6
    # Without a full day and a clear daily peak, noon cannot be located.
    has_noon = series.hours.sum() >= 24 and abs(centre) > energy.sum() / 2
    at_night = energy[np.abs((solar_h + 12) % 24 - 12) < 2].sum() / (energy.sum() or 1)
    if has_noon and abs(late_h) >= tolerance_h:
        side = "after" if late_h > 0 else "before"
        finding = f"its sunshine is centred {abs(late_h):.1f} hours {side} noon {place}"
        # Neither clouds nor the width of a time zone can explain a shift this large.
        is_certain = abs(late_h) > 3.5
    elif at_night > _NIGHT_SUN_SHARES[0] and abs(latitude or 0) < _POLAR_DEG:
        finding = f"{100 * at_night:.0f} % of its sunshine falls around midnight {place}"
        is_certain = latitude is not None and at_night > _NIGHT_SUN_SHARES[1]
    else:
        return
    message = (
        f"{series.source}: {finding}. Check time.zone, and set the zone of the file's stamps, as "
        'in inputs.weather_zone = "UTC".'
    )
    if is_certain:
        raise ScenarioError(message)
    warnings.append(message)


def check_temperature(
    series: Series, outdoor_c: FloatArray, latitude: float | None, warnings: list[str]
) -> None:
    """Warn of a day that is warmer or colder than its month and latitude allow."""
    known = ~np.isnan(outdoor_c)
    if latitude is None or not known.any():
        return
    days, day = np.unique(series.start_s[known] // DAY_S, return_inverse=True)
    mean_c = np.bincount(day, outdoor_c[known]) / np.bincount(day)
    # This is 0 in mid-January north of the equator, and 1 in mid-July.
    summer = (1 - np.sign(latitude) * np.cos(2 * np.pi * (days - 15) / 365.2425)) / 2
    # The bounds are several degrees beyond the records of warm coasts and of cold inland cities. In
    # winter the upper one is 32 °C at Miami, 24 °C at Chicago and 19 °C at London.
    from_tropics = max(abs(latitude) - 20, 0)
    warmest_c = np.interp(summer, (0, 0.7), (35 - 0.5 * from_tropics, _WARMEST_DAY_C))
    coldest_c = np.interp(summer, (0.3, 1), (-5 - 2 * from_tropics, -2 - 0.1 * from_tropics))
    # A short file may hold only the afternoon of a day, which is warmer than the mean.
    margin_c = np.where(np.bincount(day, series.hours[known]) < 20, 6, 0)
    beyond = np.maximum(mean_c - warmest_c, coldest_c - mean_c) - margin_c
    if beyond.max() > 0:
        worst = beyond.argmax()
        date = np.datetime64(int(days[worst]), "D").item()
        warnings.append(
            f"{series.source}: a mean of {mean_c[worst]:.0f} °C on {date.day} {date:%B} is not "
            f"credible at latitude {latitude:.0f}. Check the file's unit, and set "
            'inputs.temperature_unit = "F" or "C".'
        )


def check_warmest_hour(
    series: Series, outdoor_c: FloatArray, zone: tzinfo, warnings: list[str]
) -> None:
    """Warn if the air is warmest at night, for a file whose zone had to be assumed."""
    known = ~np.isnan(outdoor_c)
    if series.hours[known].sum() < 72:  # The weather of a day or two can do anything.
        return
    angle = np.asarray(series.middles.tz_convert(zone).hour)[known] * np.pi / 12
    cycle = 2 * np.mean((outdoor_c[known] - outdoor_c[known].mean()) * np.exp(1j * angle))
    hour = np.angle(cycle) * 12 / np.pi % 24
    if abs(cycle) > _DAILY_SWING_C and not _WARMEST_HOURS[0] <= hour <= _WARMEST_HOURS[1]:
        warnings.append(
            f"{series.source}: the air is warmest at {hour:02.0f}:00 in {zone}. If the stamps are "
            'in another zone, set inputs.weather_zone = "UTC", or that zone.'
        )


def check_load(
    series: Series, zone: tzinfo, zone_is_assumed: bool, remedy: str, warnings: list[str]
) -> None:
    """Warn of demand that is negative around noon, or that peaks in the small hours.

    `remedy` says how to get the demand without the homes' own generation.
    """
    hour = np.asarray(series.middles.tz_convert(zone).hour)
    total_kw, at_noon = np.nansum(series.values, axis=1), (hour >= 10) & (hour < 15)
    exporting = (series.values[at_noon] < 0).any(axis=0)
    if exporting.any():
        which = "the load is" if exporting.all() else f"{exporting.sum():,} of its series are"
        warnings.append(
            f"{series.source}: {which} negative around noon, so the file is net of PV or has the "
            f"wrong sign. That PV stays in the load, and is no part of a capacity. {remedy}"
        )
    counts = np.bincount(hour, minlength=24)
    if zone_is_assumed and counts.all() and not exporting.any():
        mean_kw = np.bincount(hour, total_kw) / counts
        peak = int(mean_kw.argmax())
        stands_out = mean_kw[peak] > 1.25 * mean_kw[16:22].max() > 0
        if _SMALL_HOURS[0] <= peak < _SMALL_HOURS[1] and stands_out and series.hours.sum() > 48:
            warnings.append(
                f"{series.source}: the load peaks at {peak:02}:00 in {zone}, as an evening peak "
                "does if its stamps are in another zone. If they are, set "
                'inputs.load_zone = "UTC", or that zone.'
            )
