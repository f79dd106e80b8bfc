"""Find the firm capacities of a group of buses, which share the work of the screens."""

from collections.abc import Sequence

import numpy as np

from cosim.studies.mapping.batched_screen import BatchedScreen
from cosim.studies.mapping.firm import (
    BusCapacity,
    FirmCapacitySearch,
    ceiling_kw,
    is_small,
    profile_of,
)
from cosim.studies.mapping.linear_screen import LinearScreen
from cosim.studies.mapping.no_room import Value, without_room
from cosim.studies.mapping.predicted_sizes import Prediction, SizePredictor
from cosim.studies.mapping.probes import Probes
from cosim.studies.mapping.project_criteria import VOLTAGE, VOLTAGE_CHANGE
from cosim.studies.mapping.size_search import GRAIN_KW, whole_grains
from scenarios.arrays import FloatArray, IntArray

# The screens keep several readings of every node for each bus, so they take this many buses at a
# time. On IEEE 8500 that is about 200 MB, and fewer would repeat each step's factorisation more.
_BUSES_AT_A_TIME = 160
# On a large feeder, a criterion that is costly to search is followed only to this multiple of a
# capacity that is already known. That still shows that the criterion is far from binding. On IEEE
# 8500 the voltage's own limit is often four times the capacity, and takes seconds to find.
_SEARCHED_MULTIPLE = 2

Capacities = tuple[BusCapacity, dict[str, BusCapacity]]  # overall, and under each criterion alone


def firm_capacities(probes: Probes, every_criterion: bool) -> dict[Value, Capacities]:
    """Return the capacities for each probe and use.

    On a large feeder, a bus with no room gets only the criterion that it breaks, and a
    criterion that is far from binding may get only a lower bound, unless `every_criterion` is true.
    """
    uses, everyone = probes.context.study.map.uses, range(len(probes.sites))
    values = [(probe, use) for use in uses for probe in everyone]
    batched, shortcut = BatchedScreen(probes), not (every_criterion or is_small(probes.context))
    no_room: dict[Value, BusCapacity] = {}
    if shortcut:
        no_room = without_room(batched, LinearScreen(probes, everyone, only_nearest=True), values)
    left = sorted({probe for probe, use in values if (probe, use) not in no_room})
    found: dict[Value, Capacities] = {}
    for first in range(0, len(left), _BUSES_AT_A_TIME):
        group = left[first : first + _BUSES_AT_A_TIME]
        linear = LinearScreen(probes, group)
        if shortcut:
            unknown = [(p, use) for use in uses for p in group if (p, use) not in no_room]
            no_room |= without_room(batched, linear, unknown)
        for use in uses:
            chosen = [probe for probe in group if (probe, use) not in no_room]
            found |= _searched(batched, linear, chosen, use, shortcut)
    found |= {value: (limit, {str(limit.criterion): limit}) for value, limit in no_room.items()}
    return {value: found[value] for value in values}


def _searched(
    batched: BatchedScreen, linear: LinearScreen, chosen: Sequence[int], use: str, shortcut: bool
) -> dict[Value, Capacities]:
    """Search the capacities of some probes for one use.

    The criteria are the outer loop, since under one criterion the buses share their worst steps.
    With `shortcut`, a costly search ends at a multiple of the lowest capacity found before it.
    """
    probes, context = batched.probes, batched.probes.context
    profile, names = profile_of(context, use), probes.criteria.names
    searches = {probe: FirmCapacitySearch(probes, probe, use, batched) for probe in chosen}
    found: dict[int, dict[str, BusCapacity]] = {probe: {} for probe in chosen}
    sizes_kw = {p: {name: linear.sizes_kw(name, p, profile) for name in names} for p in chosen}
    bound_kw = dict.fromkeys(chosen, ceiling_kw(context))
    # No control acts in a voltage change, so it costs least. The voltage's search costs most.
    for name in sorted(names, key=lambda name: (name != VOLTAGE_CHANGE, name == VOLTAGE)):
        steps = {p: search.steps_to_predict(name, sizes_kw[p]) for p, search in searches.items()}
        predicted = [probe for probe in chosen if len(steps[probe]) and batched.covers([name])]
        predictions = {}
        if predicted:
            sizes = _predicted(
                SizePredictor(batched, [name], profile),
                np.array(predicted),
                [steps[probe] for probe in predicted],
                np.array([sizes_kw[probe][name].min() for probe in predicted]),
                np.array([bound_kw[probe] for probe in predicted]),
                ceiling_kw(context),
            )
            predictions = dict(zip(predicted, sizes, strict=True))
        for probe in sorted(chosen, key=lambda probe: steps[probe][:1].tolist()):
            found[probe][name] = limit = searches[probe].under_criterion(
                name, sizes_kw[probe], predictions.get(probe), bound_kw[probe]
            )
            if shortcut:
                enough_kw = _SEARCHED_MULTIPLE * max(limit.kw, context.study.map.min_kw, GRAIN_KW)
                bound_kw[probe] = min(bound_kw[probe], whole_grains(enough_kw))
    return {
        (probe, use): searches[probe].overall({name: found[probe][name] for name in names})
        for probe in chosen
    }


def _predicted(
    predictor: SizePredictor,
    probe: IntArray,
    steps: Sequence[IntArray],
    guess_kw: FloatArray,
    bound_kw: FloatArray,
    most_kw: float,
) -> list[Prediction | None]:
    """Predict capacities up to `most_kw`, or only up to `bound_kw` where more would be costly."""
    guess_kw, end_kw = np.minimum(guess_kw, most_kw), np.full(len(probe), most_kw)
    if len(beyond := np.flatnonzero(guess_kw > bound_kw)):
        step = np.array([steps[n][0] for n in beyond])
        costly = beyond[~predictor.are_predictable(probe[beyond], step, guess_kw[beyond])]
        end_kw[costly] = bound_kw[costly]
    return predictor.capacities(probe, steps, guess_kw, end_kw)
