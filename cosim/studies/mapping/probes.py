"""Solve the feeder with its fleet and with a *probe* at each bus that is being mapped.

A probe is a test injection that stands for a project. Its kW is set anew for each power flow.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from cosim.control.inverters import Inverters
from cosim.prepare.context import StudyContext
from cosim.studies.mapping.project_criteria import (
    REVERSE_REGULATORS,
    VOLTAGE,
    VOLTAGE_CHANGE,
    Criteria,
)
from dss_models.engine.driven import Detail
from dss_models.network.batched_power_flow import SolvedStep
from dss_models.network.controls import ControlState
from dss_models.network.model import ComplexArray
from dss_models.network.readings import OperatingPoint, Readings
from scenarios.arrays import FloatArray, IntArray

_RATIO_DECIMALS = 10  # as in a `ControlState` that is read from OpenDSS


@dataclass(frozen=True)
class Guess:
    """A prediction of a power flow's solution, from which OpenDSS starts."""

    volts: ComplexArray
    ratios: FloatArray


@dataclass(frozen=True)
class PowerFlow:
    """The result of one power flow. An excess is positive where a limit is broken."""

    excess: FloatArray
    controls: ControlState
    values: FloatArray  # the readings that the criteria limit
    readings: Readings  # those that the criteria do not need may be NaN

    @property
    def holds(self) -> bool:
        return bool(self.excess.max(initial=0) <= 0)


@dataclass(frozen=True)
class FleetAlone:
    """What the batched power flows need of the run with the fleet alone."""

    steps: list[SolvedStep] = field(default_factory=list)
    # The first operating point with each value of `ControlState.capacitors`.
    references: dict[tuple[tuple[str, tuple[int, ...]], ...], OperatingPoint] = field(
        default_factory=dict
    )


class Probes:
    """The feeder with the fleet and the probes connected.

    On creation it runs the period with the fleet alone. That run gives the base that projects are
    judged against, the controls' state at each step, and the points that the screens start from.
    """

    def __init__(self, context: StudyContext, case: str, sites: IntArray) -> None:
        self.context, self.sites, feeder = context, sites, context.feeder
        fleet, self.steps = context.fleet(), context.scenario.timeline.steps
        uncoordinated_kw = fleet.baseline(context.site_load_kw).drive_kw
        self._fleet_kw, self._rating_kw = (
            fleet.schedule(uncoordinated_kw, uncoordinated_kw).p_kw,
            fleet.rating_kw,
        )
        connected = np.concatenate([fleet.site, sites])
        feeder.connect([*fleet.name, *(f"probe{n}" for n in range(len(sites)))], connected)
        self.follow_curves, self._inverters = case == "local", None
        # Whether each step depends only on its own injections, with no inverter curves acting.
        self.steps_are_plain = not (feeder.has_memory or self.follow_curves)
        if self.follow_curves:
            follows_curves = np.array([kind == "pv" for kind in fleet.kind] + [True] * len(sites))
            self._inverters = Inverters(context, connected, follows_curves)

        self.criteria, self._zero_kw = Criteria(context), np.zeros(len(sites))
        self.fleet_alone = FleetAlone()
        # With the fleet alone: the controls' state before each step, and each step's kW and kvar.
        self.controls, self._setpoints = [feeder.controls], []
        for step in range(self.steps):
            self._setpoints.append(self._injections(step, self._zero_kw, self._zero_kw))
            readings = context.step(step, *self._setpoints[-1])
            if step == 0:
                self._fleet_readings = readings.blank(self.steps)
            self._fleet_readings.fill(step, readings)
            point = feeder.point(readings)
            self.criteria.record_fleet_alone(step, point)
            self.fleet_alone.steps.append(SolvedStep.of(context.network, point))
            self.fleet_alone.references.setdefault(feeder.controls.capacitors, point)
            self.controls.append(feeder.controls)

    def point_with_fleet_alone(self, step: int) -> OperatingPoint:
        """Solve a step with the fleet alone again, since the points are too big to keep."""
        feeder = self.context.feeder
        feeder.restore(self.controls[step + 1])
        if np.isfinite(volts := self.fleet_alone.steps[step].volts).all():
            feeder.start_from(volts, feeder.controls.ratios)
        # The circuit's own inverters keep no state that can be restored, so they must act again.
        has_inverters = any(not name.startswith("capcontrol.") for name in feeder.opened.stateful)
        profile, setpoints = self.context.profiles[step], self._setpoints[step]
        readings = feeder.step(profile, *setpoints, "all" if has_inverters else "none")
        return feeder.point(readings)

    def flow(
        self,
        step: int,
        kw: FloatArray,
        rating_kw: FloatArray,
        names: Sequence[str],
        start: ControlState | None = None,
        guess: Guess | None = None,
    ) -> PowerFlow:
        """Solve one step with the probes injecting `kw`, and judge it by the criteria `names`.

        `rating_kw` is the rating of each probe's inverter. The controls start from `start`, or else
        from where the run with the fleet alone had them. A `guess` only saves time.
        """
        context, feeder, parts = self.context, self.context.feeder, {}
        if VOLTAGE_CHANGE in names:
            # The project comes on too suddenly for any control to act, even an inverter's.
            feeder.restore(self.controls[step + 1])
            if guess:
                feeder.start_from(guess.volts, feeder.controls.ratios)
            p_kw, q_kvar = self._setpoints[step]
            p_kw = np.concatenate([p_kw[: len(self._rating_kw)], kw])
            readings = feeder.step(context.profiles[step], p_kw, q_kvar, "none", "voltages")
            parts[VOLTAGE_CHANGE] = self._judged(step, readings, VOLTAGE_CHANGE)
        if steady_state := [name for name in names if name != VOLTAGE_CHANGE]:
            if not feeder.at_setpoints:  # at the set points, the starting taps do not matter
                feeder.restore(start or self.controls[step])
            if guess:
                ratios = guess.ratios.round(_RATIO_DECIMALS)
                feeder.start_from(
                    guess.volts, ratios if feeder.at_setpoints else feeder.controls.ratios
                )
            injections = self._injections(step, kw, rating_kw)
            detail: Detail = "voltages" if steady_state == [VOLTAGE] else "flows"
            feeder.switch(context.capacitors_at(step))
            readings = feeder.step(context.profiles[step], *injections, detail=detail)
            parts |= {name: self._judged(step, readings, name) for name in steady_state}
        excess, values = map(np.concatenate, zip(*(parts[name] for name in names), strict=True))
        return PowerFlow(excess, feeder.controls, values, readings)

    def run(
        self, kw: FloatArray, rating_kw: FloatArray, names: Sequence[str]
    ) -> Iterator[PowerFlow]:
        """Solve every step in order, carrying the controls' state on. `kw` is [step, probe]."""
        controls, nothing = self.controls[0], np.zeros(0)
        for step in range(self.steps):
            is_alike = controls == self.controls[step] or self.steps_are_plain
            if is_alike and not kw[step].any():
                # This step is the same as with the fleet alone, so it needs no power flow.
                readings = self._fleet_readings.during(step)
                flow = PowerFlow(nothing, self.controls[step + 1], nothing, readings)
            else:
                flow = self.flow(step, kw[step], rating_kw, names, controls)
            controls = flow.controls
            yield flow

    def _judged(self, step: int, readings: Readings, name: str) -> tuple[FloatArray, FloatArray]:
        """Return the excesses under one criterion, and the readings that it limits."""
        point = self.context.feeder.point(readings) if name == REVERSE_REGULATORS else None
        values = self.criteria.values(name, readings, point)
        return self.criteria.excess(name, step, readings, values), values

    def _injections(
        self, step: int, kw: FloatArray, rating_kw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the kW and kvar of the fleet and the probes, after any inverter curves act."""
        p_kw = np.concatenate([self._fleet_kw[step], kw])
        if self._inverters is None:
            return p_kw, np.zeros_like(p_kw)
        ratings = np.concatenate([self._rating_kw, rating_kw])
        return self._inverters.settle(step, p_kw, ratings)
