"""From a study's [inputs] to its scenario."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from cosim.study.schema import Study
from dss_models.feeder import Feeder
from scenarios import design_days
from scenarios.placement import Premises
from scenarios.scenario import Scenario
from scenarios.timeline import Timeline


@dataclass(frozen=True)
class Inputs:
    scenario: Scenario
    descriptions: dict[str, dict[str, Any]]  # by input: its `description`, and any check figures
    warnings: list[str]


def read_inputs(study: Study, feeder: Feeder, premises: Premises) -> Inputs:
    start, loads = cast(pd.Timestamp, pd.Timestamp(study.time.start)), feeder.network.loads
    timeline = Timeline(start, study.time.step_minutes, study.time.steps)
    load_pu = design_days.load_pu(timeline, premises.homes[: len(loads.name)], study.seed)
    scenario = Scenario(
        timeline=timeline,
        solar_pu=design_days.solar_pu(timeline),
        outdoor_c=design_days.outdoor_c(timeline),
        price_per_mwh=design_days.price_per_mwh(timeline),
        load_pu=np.where(loads.fixed, 1.0, study.inputs.load_scale * load_pu),
        ev_habits=design_days.ev_habits(),
    )
    descriptions = {
        "weather": {"description": "bundled: a San Francisco design day for each month"},
        "prices": {"description": "bundled: California day-ahead, each month's median day of 2021"},
        "load": {"description": "bundled: Alameda County homes, without heating and cooling"},
        "ev_sessions": {"description": "bundled: overnight home charging measured in Norway"},
    }
    return Inputs(scenario, descriptions, [])
