"""The circuit's own load shapes, on the study's steps."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dss_models.engine.feeder import Feeder
from dss_models.network.existing import Follower, Shape
from scenarios.arrays import FloatArray
from scenarios.scenario import Scenario
from scenarios.timeline import Timeline

_WEEK_H = 168


def circuit_load_pu(feeder: Feeder, timeline: Timeline) -> FloatArray:
    """Each load follows its yearly shape, or else its daily or duty one, or else stays at 1."""
    return _follow(feeder.existing.loads, timeline)


def profile_pu(feeder: Feeder, scenario: Scenario) -> FloatArray:
    """All that a step sets besides the new devices: loads, then generators, then PV systems."""
    existing = feeder.existing
    solar = np.repeat(scenario.solar_pu[:, None], len(existing.solar), axis=1)
    generators = _follow(existing.generator_shapes, scenario.timeline)
    return np.hstack([scenario.load_pu, generators, solar])


def _follow(followers: Sequence[Follower], timeline: Timeline) -> FloatArray:
    columns = np.ones((timeline.steps, len(followers)))
    stepped: dict[int, FloatArray] = {}
    for column, follower in enumerate(followers):
        if (shape := follower.shape) is not None:
            if id(shape) not in stepped:
                stepped[id(shape)] = shape.means(_hours_into(shape, timeline), timeline.step_h)
            columns[:, column] = follower.per_unit * stepped[id(shape)]
    return columns


def _hours_into(shape: Shape, timeline: Timeline) -> FloatArray:
    """Shapes start on 1 January. A short one follows the wall clock; a long one does not."""
    times = timeline.times
    wall = times.tz_localize(None)
    new_year = wall.to_period("Y").to_timestamp()
    if shape.period_h <= _WEEK_H:
        return np.asarray((wall - new_year) / pd.Timedelta(hours=1))
    hours = np.asarray((times - new_year.tz_localize(times.tz)) / pd.Timedelta(hours=1))
    if round(shape.period_h) == 8760:  # a leap day repeats 28 February
        hours = hours - 24 * (np.asarray(wall.is_leap_year) & (hours >= 59 * 24))
    return hours
