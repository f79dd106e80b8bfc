"""Average the circuit's own load shapes over the study's time steps."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dss_models.engine.feeder import Feeder
from dss_models.network.existing import AssignedShape, Shape
from scenarios.arrays import FloatArray
from scenarios.scenario import Scenario
from scenarios.timeline import Timeline

_WEEK_H = 168


def circuit_load_pu(feeder: Feeder, timeline: Timeline) -> FloatArray:
    """Return each load's profile from the circuit, per unit of nameplate, as [step, load].

    A load follows its yearly shape, or else its daily or duty shape. With none, it stays at 1.
    """
    return _profiles_pu(feeder.existing.loads, timeline)


def profile_pu(feeder: Feeder, scenario: Scenario) -> FloatArray:
    """Return the per-unit profiles of everything except the new devices, as [step, element].

    The columns are the loads, then the circuit's generators, and then its PV systems.
    """
    existing = feeder.existing
    solar = np.repeat(scenario.solar_pu[:, None], len(existing.solar), axis=1)
    generators = _profiles_pu(existing.generator_shapes, scenario.timeline)
    return np.hstack([scenario.load_pu, generators, solar])


def _profiles_pu(assigned_shapes: Sequence[AssignedShape], timeline: Timeline) -> FloatArray:
    columns = np.ones((timeline.steps, len(assigned_shapes)))
    means_by_shape: dict[int, FloatArray] = {}
    for column, assigned in enumerate(assigned_shapes):
        if (shape := assigned.shape) is not None:
            if id(shape) not in means_by_shape:
                means_by_shape[id(shape)] = shape.means(
                    _hours_into_shape(shape, timeline), timeline.step_h
                )
            columns[:, column] = assigned.per_unit * means_by_shape[id(shape)]
    return columns


def _hours_into_shape(shape: Shape, timeline: Timeline) -> FloatArray:
    """Return the hours from the start of the shape, on 1 January, to the start of each step.

    A shape of up to a week describes daily routines, so it follows the local clock through daylight
    saving. A longer shape follows elapsed time.
    """
    times = timeline.times
    wall = times.tz_localize(None)
    new_year = wall.to_period("Y").to_timestamp()
    if shape.period_h <= _WEEK_H:
        return np.asarray((wall - new_year) / pd.Timedelta(hours=1))
    hours = np.asarray((times - new_year.tz_localize(times.tz)) / pd.Timedelta(hours=1))
    if round(shape.period_h) == 8760:  # a leap day repeats 28 February
        hours = hours - 24 * (np.asarray(wall.is_leap_year) & (hours >= 59 * 24))
    return hours
