"""Find the firm capacities of a group of buses, which share the work of the screens."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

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


@dataclass
class _Bus:
    """The state of the search for one use at one probe's bus."""

    probe: int
    search: FirmCapacitySearch
    sizes_kw: dict[str, FloatArray]  # the linear screen's estimates, by criterion and step
    bound_kw: float  # where a costly search ends
    found: dict[str, BusCapacity] = field(default_factory=dict)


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
    buses = [
        _Bus(
            probe,
            FirmCapacitySearch(probes, probe, use, batched),
            {name: linear.sizes_kw(name, probe, profile) for name in names},
            ceiling_kw(context),
        )
        for probe in chosen
    ]
    # No control acts in a voltage change, so it costs least. The voltage's search costs most.
    for name in sorted(names, key=lambda name: (name != VOLTAGE_CHANGE, name == VOLTAGE)):
        steps = {bus.probe: bus.search.steps_to_predict(name, bus.sizes_kw) for bus in buses}
        predicted = [bus for bus in buses if len(steps[bus.probe]) and batched.covers([name])]
        predictions, switched = dict[int, Prediction | None](), dict[int, BusCapacity]()
        if predicted:
            predictor = SizePredictor(batched, [name], profile)
            if name == VOLTAGE and batched.capacitors_can_switch:
                switched = _limits_at_switching(predictor, predicted)
            most_kw = dict.fromkeys(steps, ceiling_kw(context))
            most_kw |= {probe: limit.kw for probe, limit in switched.items()}
            predictions = _predictions(predictor, name, predicted, steps, most_kw)
        for bus in sorted(buses, key=lambda bus: steps[bus.probe][:1].tolist()):
            known = switched.get(bus.probe)
            limit = bus.search.under_criterion(
                name, bus.sizes_kw, predictions.get(bus.probe), known.kw if known else bus.bound_kw
            )
            bus.found[name] = limit = known if known and not limit.criterion else limit
            if shortcut:
                enough_kw = _SEARCHED_MULTIPLE * max(limit.kw, context.study.map.min_kw, GRAIN_KW)
                bus.bound_kw = min(bus.bound_kw, whole_grains(enough_kw))
    return {
        (bus.probe, use): bus.search.overall({name: bus.found[name] for name in names})
        for bus in buses
    }


def _limits_at_switching(predictor: SizePredictor, buses: Sequence[_Bus]) -> dict[int, BusCapacity]:
    """Return, by probe, the sizes at which the first capacitor to switch breaks a voltage's limit.

    The voltages jump there, so neither screen sees that limit, and a larger size may hold again.
    """
    most_kw = np.array([min(bus.bound_kw, bus.sizes_kw[VOLTAGE].min()) for bus in buses])
    probe = np.array([bus.probe for bus in buses])
    switches = predictor.first_switches(probe, np.maximum(most_kw, GRAIN_KW))
    return {
        bus.probe: limit
        for bus, trials in zip(buses, switches, strict=True)
        if trials and (limit := bus.search.at_switching(*trials))
    }


def _predictions(
    predictor: SizePredictor,
    name: str,
    buses: Sequence[_Bus],
    steps: Mapping[int, IntArray],
    most_kw: Mapping[int, float],
) -> dict[int, Prediction | None]:
    """Predict capacities up to `most_kw`, or only to a bus's bound where more would be costly."""
    probe, bound_kw = np.array([b.probe for b in buses]), np.array([b.bound_kw for b in buses])
    own_steps, end_kw = [steps[b.probe] for b in buses], np.array([most_kw[b.probe] for b in buses])
    guess_kw = np.minimum([bus.sizes_kw[name].min() for bus in buses], end_kw)
    if len(beyond := np.flatnonzero(guess_kw > bound_kw)):
        step = np.array([own_steps[n][0] for n in beyond])
        costly = beyond[~predictor.are_predictable(probe[beyond], step, guess_kw[beyond])]
        end_kw[costly] = bound_kw[costly]
    found = predictor.capacities(probe, own_steps, guess_kw, end_kw)
    return dict(zip(probe.tolist(), found, strict=True))
