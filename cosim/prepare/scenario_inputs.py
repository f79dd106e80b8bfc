"""From a study's [inputs] to its scenario."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, cast

import numpy as np
import pandas as pd

from cosim.config.input_files import FILE_KEYS, Files, read_files
from cosim.config.input_settings import CIRCUIT
from cosim.config.schema import Study
from cosim.prepare.circuit_shapes import circuit_load_pu
from dss_models.engine.feeder import Feeder
from scenarios.arrays import FloatArray
from scenarios.messages import listed
from scenarios.placement import Premises
from scenarios.profiles import design_days, month_hours
from scenarios.profiles.demand import allocate
from scenarios.readers.load import Load
from scenarios.readers.weather import SOLAR, TEMPERATURE, Weather
from scenarios.scenario import Scenario
from scenarios.timeline import Timeline

_BUNDLED = {
    "weather": "bundled: a San Francisco design day for each month",
    "prices": "bundled: California day-ahead, each month's median day of 2021",
    "load": "bundled: Alameda County homes, without heating and cooling",
    "ev_sessions": "bundled: overnight home charging measured in Norway",
}
_PLAUSIBLE_PEAK_PU = (0.01, 3.0)  # of the feeder's nameplate; beyond, suspect the unit


@dataclass(frozen=True)
class Inputs:
    scenario: Scenario
    descriptions: dict[str, dict[str, Any]]  # by input: its `description`, and any check figures
    warnings: list[str]


def month_hour_study(study: Study) -> Study:
    """The study with the start, length and step of its 576 hours, if those are its period."""
    if study.time.period != "month-hour":
        return study
    first = cast(datetime, study.time.start).replace(month=1, day=1, hour=0, minute=0)
    return study.during(first, hours=float(month_hours.STEPS), step_minutes=60)


def read_inputs(
    study: Study, feeder: Feeder, premises: Premises, files: Files | None = None
) -> Inputs:
    if study.time.period != "month-hour":
        return _continuous_inputs(study, feeder, premises, files)
    year = study.during(cast(datetime, study.time.start), hours=8760.0)
    inputs, loads = _continuous_inputs(year, feeder, premises, files), feeder.network.loads
    spread = np.where(loads.fixed, 0, study.time.load_spread_percent / 100)
    return replace(inputs, scenario=month_hours.month_hours(inputs.scenario, loads.kw, spread))


def _continuous_inputs(
    study: Study, feeder: Feeder, premises: Premises, files: Files | None
) -> Inputs:
    start, loads = cast(pd.Timestamp, pd.Timestamp(study.time.start)), feeder.network.loads
    timeline = Timeline(start, study.time.step_minutes, study.time.steps)
    files, any_year = files or read_files(study), study.inputs.any_year
    descriptions: dict[str, dict[str, Any]] = {}
    warnings: list[str] = []
    for key in FILE_KEYS:
        file = getattr(files, key)
        descriptions[key] = dict(file.facts) if file else {"description": _BUNDLED[key]}
        warnings += file.warnings if file else ()

    solar_pu, outdoor_c = _weather(study, files.weather, timeline, warnings)
    if files.prices:
        price_per_mwh = files.prices.series.onto(timeline, False, any_year, warnings)[:, 0]
    else:
        price_per_mwh = design_days.price_per_mwh(timeline)
    if study.inputs.load == CIRCUIT:
        load_pu = circuit_load_pu(feeder, timeline)
        descriptions["load"] = {"description": "circuit: the loads' own shapes"}
    else:
        load_pu = design_days.load_pu(timeline, premises.homes[: len(loads.name)], study.seed)
        load_pu *= design_days.NAMEPLATE_KW_PER_HOME * _homes_per_kw(
            study, premises, len(loads.name)
        )
    if files.load:
        load_pu, said = _load(study, files.load, feeder, premises, timeline, load_pu, warnings)
        descriptions["load"]["description"] += f"; {said}"
    scenario = Scenario(
        timeline=timeline,
        solar_pu=solar_pu,
        outdoor_c=outdoor_c,
        price_per_mwh=price_per_mwh,
        load_pu=np.where(loads.fixed, 1.0, study.inputs.load_scale * load_pu),
        ev_habits=files.ev_sessions.habits if files.ev_sessions else design_days.ev_habits(),
        hot_water_share=design_days.hot_water_share(),
    )
    return Inputs(scenario, descriptions, list(dict.fromkeys(warnings)))


def _weather(
    study: Study, weather: Weather | None, timeline: Timeline, warnings: list[str]
) -> tuple[FloatArray, FloatArray]:
    solar_pu, outdoor_c = design_days.solar_pu(timeline), design_days.outdoor_c(timeline)
    if weather is None:
        return solar_pu, outdoor_c
    series, any_year = weather.series, study.inputs.any_year
    if SOLAR in series.names:
        sun = series.only([series.names.index(SOLAR)])
        solar_pu = sun.onto(timeline, False, any_year, warnings)[:, 0]
        best = np.nanmax(sun.values)
        if study.hca.der == "pv" and study.time.hours >= 24 and solar_pu.max() < 0.8 * best:
            day = sun.middles[int(np.nanargmax(sun.values))].tz_convert(timeline.start.tz)
            year = timeline.start.year if series.typical else day.year
            warnings.append(
                f"Solar output peaks at {solar_pu.max():.2f} per unit in this period, and at "
                f"{best:.2f} in {series.source}. Its sunniest hour gives a safer PV capacity: set "
                f"time.start = {year}-{day:%m-%d}."
            )
    if TEMPERATURE in series.names:
        air = series.only([series.names.index(TEMPERATURE)])
        # In kelvin, because smoothing needs one sign.
        kelvin = air.plus(273.15).onto(timeline, True, any_year, warnings)
        outdoor_c = np.round(kelvin[:, 0] - 273.15, 6)
    return solar_pu, outdoor_c


def _load(
    study: Study,
    load: Load,
    feeder: Feeder,
    premises: Premises,
    timeline: Timeline,
    otherwise_pu: FloatArray,
    warnings: list[str],
) -> tuple[FloatArray, str]:
    loads, settings = feeder.network.loads, study.inputs
    homes_per_kw = _homes_per_kw(study, premises, len(loads.name))
    share = allocate(load, settings.load_of, premises, homes_per_kw, study.seed, warnings)
    # Flat within an interval: a slope would invent a peak that no meter saw.
    load_pu = share.series.onto(timeline, False, settings.any_year, warnings) @ share.weights
    if fixed := [loads.name[i] for i in np.flatnonzero(loads.fixed & share.reached)]:
        warnings.append(
            f"The circuit marks {listed(fixed)} as fixed, so {load.series.source} does not apply."
        )
    nameplate_kw = loads.kw * share.reached
    peak_pu = np.abs(load_pu @ nameplate_kw).max() / (nameplate_kw.sum() or np.inf)
    if peak_pu and not _PLAUSIBLE_PEAK_PU[0] < peak_pu < _PLAUSIBLE_PEAK_PU[1]:
        warnings.append(
            f"With {load.series.source}, the loads peak at {peak_pu:.3g} times their nameplate. "
            "Check inputs.load_unit and inputs.load_of."
        )
    return np.where(share.reached, load_pu, otherwise_pu), share.said


def _homes_per_kw(study: Study, premises: Premises, count: int) -> FloatArray:
    """Homes that are nameplate kW rounded to a count keep the rounding out of the load.

    So does a load that is given no homes, such as a shop: it still draws power.
    """
    usual, homes = 1 / study.fleet.kw_per_home, premises.homes[:count]
    nameplate_kw = premises.nameplate_kw[:count]
    counted = (homes > 0) & (nameplate_kw > 0) & bool(study.fleet.homes)
    return np.divide(homes, nameplate_kw, out=np.full(count, usual), where=counted)
