"""Small fleets in made-up weather."""

import numpy as np
import pandas as pd

from cosim.config.schema import Study
from scenarios.devices import KINDS
from scenarios.devices.base import Siting
from scenarios.fleet import Fleet
from scenarios.scenario import EvHabits, Scenario
from scenarios.timeline import Timeline


def scenario(steps=24, step_minutes=60, solar_pu=0.0, outdoor_c=10.0, price_per_mwh=50.0):
    """Cars are away from 08:00 to 18:00, and need 20 kWh at the plug. Showers are at 7."""
    timeline = Timeline(pd.Timestamp("2021-06-01", tz="UTC"), step_minutes, steps)
    series = (np.broadcast_to(x, steps).astype(float) for x in (solar_pu, outdoor_c, price_per_mwh))
    habits = EvHabits(np.array([18.0]), np.array([8.0]), np.array([20.0]))
    return Scenario(timeline, *series, np.ones((steps, 1)), habits, np.eye(24)[7])


def fleet(world, **settings):
    """One unit of each kind that is named, all at site 0."""
    study, zero = Study(**settings), np.zeros(1, dtype=int)
    return Fleet(
        tuple(
            kind.build(
                Siting(kind.kind, (kind.kind,), zero, np.ones(1), zero, seed=1),
                getattr(study, kind.kind),
                world,
            )
            for kind in KINDS
            if kind.kind in settings
        )
    )
