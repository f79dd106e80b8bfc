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
from cosim.studies.mapping.predicted_sizes import SizePredictor
from cosim.studies.mapping.probes import Probes

# The screens keep several readings of every node for each bus, so they take this many buses at a
# time. On IEEE 8500 that is about 200 MB, and fewer would repeat each step's factorisation more.
_BUSES_AT_A_TIME = 160

Capacities = tuple[BusCapacity, dict[str, BusCapacity]]  # overall, and under each criterion alone


def firm_capacities(probes: Probes, every_criterion: bool) -> dict[Value, Capacities]:
    """Return the capacities for each probe and use.

    On a large feeder, a bus with no room gets only the criterion that it breaks, unless
    `every_criterion` is true.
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
            found |= _searched(batched, linear, chosen, use)
    found |= {value: (limit, {str(limit.criterion): limit}) for value, limit in no_room.items()}
    return {value: found[value] for value in values}


def _searched(
    batched: BatchedScreen, linear: LinearScreen, chosen: Sequence[int], use: str
) -> dict[Value, Capacities]:
    """Search the capacities of some probes for one use.

    The criteria are the outer loop, since under one criterion the buses share their worst steps.
    """
    probes, profile = batched.probes, profile_of(batched.probes.context, use)
    searches = {probe: FirmCapacitySearch(probes, probe, use, batched) for probe in chosen}
    by_criterion: dict[int, dict[str, BusCapacity]] = {probe: {} for probe in chosen}
    sizes_kw = {
        probe: {name: linear.sizes_kw(name, probe, profile) for name in probes.criteria.names}
        for probe in chosen
    }
    for name in probes.criteria.names:
        steps = {p: search.steps_to_predict(name, sizes_kw[p]) for p, search in searches.items()}
        predicted = [probe for probe in chosen if len(steps[probe]) and batched.covers([name])]
        predictions = {}
        if predicted:
            found = SizePredictor(batched, [name], profile).capacities(
                np.array(predicted),
                [steps[probe] for probe in predicted],
                np.array([sizes_kw[probe][name].min() for probe in predicted]),
                ceiling_kw(probes.context),
            )
            predictions = dict(zip(predicted, found, strict=True))
        for probe in sorted(chosen, key=lambda probe: steps[probe][:1].tolist()):
            by_criterion[probe][name] = searches[probe].under_criterion(
                name, sizes_kw[probe], predictions.get(probe)
            )
    return {(probe, use): searches[probe].overall(by_criterion[probe]) for probe in chosen}
