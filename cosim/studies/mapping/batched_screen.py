"""Predict by batched power flows what OpenDSS will read with a project at a bus.

A prediction is never reported. It says which sizes and steps OpenDSS should solve, and where the
taps will settle. A *case* is one probe injecting some kW at one step.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.studies.mapping.probes import Guess, Probes
from cosim.studies.mapping.project_criteria import (
    REVERSE_HEAD,
    REVERSE_REGULATORS,
    THERMAL,
    VOLTAGE,
    VOLTAGE_CHANGE,
)
from dss_models.engine.instance import Engine
from dss_models.network.batched_power_flow import BatchedPowerFlow, Solutions
from dss_models.network.capacitor_controls import (
    CapacitorControl,
    could_switch,
    survey_capacitor_controls,
)
from dss_models.network.model import ComplexArray
from scenarios.arrays import BoolArray, FloatArray, IntArray

# The cases of one batch have about this many node voltages in all. Larger batches are slower,
# because their arrays leave the processor's cache, and smaller ones spend more time in Python.
_BATCH_VOLTAGES = 40_000


@dataclass(frozen=True)
class Predicted:
    """The predictions for some cases. The case is the first axis."""

    solved: BoolArray  # the other fields mean nothing for a case that is not solved
    controls_stay: BoolArray  # whether the capacitors are certain to stay as with the fleet alone
    switching: FloatArray  # the `CapacitorControl.excesses` of all the controls
    values: FloatArray  # the readings that the criteria limit
    volts: ComplexArray
    ratios: FloatArray
    change: ComplexArray  # from the fleet alone, as in `BatchedPowerFlow.change`

    def guess(self, case: int) -> Guess:
        """Return one case's solution, for OpenDSS to start from."""
        return Guess(self.volts[case].copy(), self.ratios[case].copy())


class BatchedScreen:
    """The batched power flows around the run with the fleet alone."""

    def __init__(self, probes: Probes) -> None:
        self.probes, context, fleet_alone = probes, probes.context, probes.fleet_alone
        self.batch_size = max(_BATCH_VOLTAGES // len(context.network.nodes), 8)
        # Steps share a factorisation if they have the same capacitors.
        self._capacitors = list(fleet_alone.references)
        self._group = np.array([self._capacitors.index(c.capacitors) for c in probes.controls[1:]])
        self._place = np.zeros(probes.steps, dtype=np.int64)  # of each step within its group
        self._models: dict[int, BatchedPowerFlow] = {}
        self._capacitor_controls: list[CapacitorControl] = []
        # Where the fleet alone makes a capacitor switch, a project may change the course of that.
        self._settled_at_start = np.ones(probes.steps, bool)
        if context.feeder.at_setpoints and context.feeder.start.capacitors:
            with closing(Engine(context.feeder.circuit)) as engine:
                engine.compile()
                elements = context.feeder.opened.elements
                self._capacitor_controls = survey_capacitor_controls(engine.circuit, elements)
            closed = np.array([state.closed for state in probes.controls[1:]])
            self._settled_at_start = (closed == context.base.capacitors).all(axis=1)

    @property
    def capacitors_can_switch(self) -> bool:
        """Whether the power flows at the set points have any capacitor under a control."""
        return bool(self._capacitor_controls)

    @cached_property
    def switching_alone(self) -> FloatArray:
        """`Predicted.switching` with the fleet alone, as [step, condition]."""
        step = np.arange(self.probes.steps)
        return self.predict([VOLTAGE], 0 * step, step, np.zeros(len(step)), np.inf).switching

    def covers(self, names: Sequence[str]) -> bool:
        """Return whether the criteria `names` can be predicted, and from the same power flow.

        The batched power flows know neither dead bands nor inverters' curves.
        """
        if VOLTAGE_CHANGE in names:
            return len(names) == 1
        return self.probes.steps_are_plain

    def predict(
        self,
        names: Sequence[str],
        probe: IntArray,
        step: IntArray,
        kw: FloatArray,
        tolerance_pu: float,
        guess: ComplexArray | None = None,
    ) -> Predicted:
        """Predict some cases. `guess` is a first guess of their `change`."""
        group, parts = self._group[step], []
        order = np.argsort(group, kind="stable")
        for cases in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
            for batch in np.array_split(cases, -(-len(cases) // self.batch_size)):
                own_guess = None if guess is None else guess[batch].T
                case = probe[batch], step[batch], kw[batch]
                parts.append(vars(self._batch(names, *case, tolerance_pu, own_guess)).values())
        if len(parts) == 1:
            return Predicted(*parts[0])
        back = np.argsort(order)
        return Predicted(*(np.concatenate(field)[back] for field in zip(*parts, strict=True)))

    def _batch(
        self,
        names: Sequence[str],
        probe: IntArray,
        step: IntArray,
        kw: FloatArray,
        tolerance_pu: float,
        guess: ComplexArray | None,
    ) -> Predicted:
        """Predict some cases whose steps have the same capacitors."""
        group, settles = int(self._group[step[0]]), VOLTAGE_CHANGE not in names
        model, regulate = self._model(group), settles and self.probes.context.feeder.at_setpoints
        place, sites = self._place[step], self.probes.sites[probe]
        found = model.solve(place, sites, kw, regulate, tolerance_pu, guess)
        controls = self._capacitor_controls if settles else []
        needs_amps = controls or set(names) - {VOLTAGE, VOLTAGE_CHANGE}
        amps = model.conductor_amps(found) if needs_amps else found.volts[:0]
        closed, stay = dict(self._capacitors[group]), self._settled_at_start[step] | (not settles)
        excesses = [each.excesses(closed[each.capacitor], found.volts, amps) for each in controls]
        switching = np.vstack([np.zeros((0, len(step))), *excesses])
        values = np.vstack([self._values(name, found, amps) for name in names])
        return Predicted(
            found.solved,
            stay & ~could_switch(switching),
            switching.T,
            values.T,
            found.volts.T,
            found.ratios.T,
            model.change(place, found).T,
        )

    def _model(self, group: int) -> BatchedPowerFlow:
        if group not in self._models:
            context, fleet_alone = self.probes.context, self.probes.fleet_alone
            steps = np.flatnonzero(self._group == group)
            self._place[steps] = np.arange(len(steps))
            self._models[group] = BatchedPowerFlow(
                context.network,
                context.feeder.opened.regulators,
                fleet_alone.references[self._capacitors[group]],
                [fleet_alone.steps[step] for step in steps],
            )
        return self._models[group]

    def _values(self, name: str, solutions: Solutions, amps: ComplexArray) -> FloatArray:
        """Return the readings that a criterion limits, as [reading, case]."""
        network, criteria = self.probes.context.network, self.probes.criteria
        volts, source_kva = solutions.volts, solutions.source_kva
        if name in (VOLTAGE, VOLTAGE_CHANGE):
            meters = network.voltmeters
            return np.abs(volts[meters.plus] - volts[meters.minus]) / meters.base_v[:, None]
        if name == THERMAL:
            ends = zip(network.ammeters.conductor.T, network.ammeters.rating_a.T, strict=True)
            loading = [np.abs(amps[end]) * (100 / rating_a[:, None]) for end, rating_a in ends]
            return np.vstack([np.max(loading, axis=0), source_kva.real, source_kva.imag])
        if name == REVERSE_HEAD:
            return source_kva.real[None]
        if name == REVERSE_REGULATORS:
            return criteria.regulator_kw(volts.T, amps.T).T
        kind = next(kind for kind in criteria.limits.quantities.further if kind.name == name)
        return np.abs(kind.phasors(volts.T, amps.T)).T
