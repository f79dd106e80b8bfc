"""Solve the feeder with its fleet and with a *probe* at each bus that is being mapped.

A probe is a test injection that stands for a project. Its kW is set anew for each power flow.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.control.inverters import Inverters
from cosim.prepare.context import StudyContext
from cosim.studies.mapping.linear_screen import LinearScreen
from cosim.studies.mapping.project_criteria import VOLTAGE_CHANGE, Criteria
from dss_models.network.controls import ControlState
from dss_models.network.readings import Readings
from scenarios.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class PowerFlow:
    """The result of one power flow. An excess is positive where a limit is broken."""

    excess: FloatArray
    controls: ControlState

    @property
    def holds(self) -> bool:
        return bool(self.excess.max(initial=0) <= 0)


class Probes:
    """The feeder with the fleet and the probes connected.

    On creation it runs the period with the fleet alone. That run gives the base that projects are
    judged against, the controls' state at each step, and the linear screen's estimates.
    """

    latest: Readings  # of the last power flow in which the controls could act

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
        self._inverters = None
        if case == "local":
            follows_curves = np.array([kind == "pv" for kind in fleet.kind] + [True] * len(sites))
            self._inverters = Inverters(context, connected, follows_curves)

        self.criteria, self._zero_kw = Criteria(context), np.zeros(len(sites))
        self.screen = LinearScreen(context, self.criteria, sites)
        # With the fleet alone: the controls' state before each step, and each step's kW and kvar.
        self.controls, self._setpoints = [feeder.controls], []
        for step in range(self.steps):
            self._setpoints.append(self._injections(step, self._zero_kw, self._zero_kw))
            readings = context.step(step, *self._setpoints[-1])
            point = feeder.point(readings)
            self.criteria.record_fleet_alone(step, point)
            self.screen.add(step, point)
            self.controls.append(feeder.controls)

    def flow(
        self,
        step: int,
        kw: FloatArray,
        rating_kw: FloatArray,
        names: Sequence[str],
        start: ControlState | None = None,
    ) -> PowerFlow:
        """Solve one step with the probes injecting `kw`, and judge it by the criteria `names`.

        `rating_kw` is the rating of each probe's inverter. The controls start from `start`, or else
        from where the run with the fleet alone had them.
        """
        context, feeder, parts = self.context, self.context.feeder, {}
        if VOLTAGE_CHANGE in names:
            # The project comes on too suddenly for any control to act, even an inverter's.
            feeder.restore(self.controls[step + 1])
            p_kw, q_kvar = self._setpoints[step]
            p_kw = np.concatenate([p_kw[: len(self._rating_kw)], kw])
            readings = feeder.step(context.profiles[step], p_kw, q_kvar, acting="none")
            parts[VOLTAGE_CHANGE] = self._excess(step, readings, VOLTAGE_CHANGE)
        if steady_state := [name for name in names if name != VOLTAGE_CHANGE]:
            if not feeder.at_setpoints:  # at the set points, the starting taps do not matter
                feeder.restore(start or self.controls[step])
            self.latest = readings = context.step(step, *self._injections(step, kw, rating_kw))
            parts |= {name: self._excess(step, readings, name) for name in steady_state}
        return PowerFlow(np.concatenate([parts[name] for name in names]), feeder.controls)

    def run(self, kw: FloatArray, rating_kw: FloatArray, names: Sequence[str]) -> list[PowerFlow]:
        """Solve every step in order, carrying the controls' state on. `kw` is [step, probe]."""
        flows, controls = [], self.controls[0]
        for step in range(self.steps):
            if controls == self.controls[step] and not kw[step].any():
                # This step is the same as with the fleet alone, so it needs no power flow.
                flows.append(PowerFlow(np.zeros(0), self.controls[step + 1]))
            else:
                flows.append(self.flow(step, kw[step], rating_kw, names, controls))
            controls = flows[-1].controls
        return flows

    def _excess(self, step: int, readings: Readings, name: str) -> FloatArray:
        point = self.context.feeder.point(readings) if self.criteria.needs_point(name) else None
        return self.criteria.excess(name, step, readings, point)

    def _injections(
        self, step: int, kw: FloatArray, rating_kw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the kW and kvar of the fleet and the probes, after any inverter curves act."""
        p_kw = np.concatenate([self._fleet_kw[step], kw])
        if self._inverters is None:
            return p_kw, np.zeros_like(p_kw)
        ratings = np.concatenate([self._rating_kw, rating_kw])
        return self._inverters.settle(step, p_kw, ratings)
