"""The feeder with its fleet, and a probe at some buses that injects whatever it is told."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.control.inverters import Inverters
from cosim.prepare.context import StudyContext
from cosim.studies.mapping.linear_screen import Screen
from cosim.studies.mapping.project_criteria import VOLTAGE_CHANGE, Criteria
from dss_models.network.controls import ControlState
from dss_models.network.readings import Readings
from scenarios.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class PowerFlow:
    """One power flow. Each excess is at most 0 where its criterion holds."""

    excess: FloatArray
    controls: ControlState

    @property
    def holds(self) -> bool:
        return bool(self.excess.max(initial=0) <= 0)


class Probes:
    """It first runs the period with the fleet alone, and screens every probe at every step."""

    latest: Readings  # of the last power flow in which the controls could act

    def __init__(self, context: StudyContext, case: str, sites: IntArray) -> None:
        self.context, self.sites, feeder = context, sites, context.feeder
        fleet, self.steps = context.fleet(), context.scenario.timeline.steps
        rules = fleet.baseline(context.site_load_kw).drive_kw
        self._fleet_kw, self._rating_kw = fleet.schedule(rules, rules).p_kw, fleet.rating_kw
        connected = np.concatenate([fleet.site, sites])
        feeder.connect([*fleet.name, *(f"probe{n}" for n in range(len(sites)))], connected)
        self._inverters = None
        if case == "local":
            smart = np.array([*(kind == "pv" for kind in fleet.kind), *[True] * len(sites)])
            self._inverters = Inverters(context, connected, smart)

        self.criteria, self._none = Criteria(context), np.zeros(len(sites))
        self.screen = Screen(context, self.criteria, sites)
        self.controls, self._setpoints = [feeder.controls], []  # before each step; of each step
        for step in range(self.steps):
            self._setpoints.append(self._settled(step, self._none, self._none))
            readings = context.step(step, *self._setpoints[-1])
            point = feeder.point(readings)
            self.criteria.accept(step, point)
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
        """With each probe injecting `kw`, from the taps that the fleet alone left, or `start`."""
        context, feeder, parts = self.context, self.context.feeder, {}
        if VOLTAGE_CHANGE in names:  # too sudden for any control, the inverters' included
            feeder.restore(self.controls[step + 1])
            p_kw, q_kvar = self._setpoints[step]
            p_kw = np.concatenate([p_kw[: len(self._rating_kw)], kw])
            readings = feeder.step(context.profile_pu[step], p_kw, q_kvar, acting="none")
            parts[VOLTAGE_CHANGE] = self._excess(step, readings, VOLTAGE_CHANGE)
        if steady := [name for name in names if name != VOLTAGE_CHANGE]:
            if not feeder.at_setpoints:  # where the taps start from is then of no account
                feeder.restore(start or self.controls[step])
            self.latest = readings = context.step(step, *self._settled(step, kw, rating_kw))
            parts |= {name: self._excess(step, readings, name) for name in steady}
        return PowerFlow(np.concatenate([parts[name] for name in names]), feeder.controls)

    def run(self, kw: FloatArray, rating_kw: FloatArray, names: Sequence[str]) -> list[PowerFlow]:
        """The whole period in order, as a time series does. `kw` is [step, probe]."""
        flows, controls = [], self.controls[0]
        for step in range(self.steps):
            if controls == self.controls[step] and not kw[step].any():  # as with the fleet alone
                flows.append(PowerFlow(np.zeros(0), self.controls[step + 1]))
            else:
                flows.append(self.flow(step, kw[step], rating_kw, names, controls))
            controls = flows[-1].controls
        return flows

    def _excess(self, step: int, readings: Readings, name: str) -> FloatArray:
        point = self.context.feeder.point(readings) if self.criteria.needs_point(name) else None
        return self.criteria.excess(name, step, readings, point)

    def _settled(
        self, step: int, kw: FloatArray, rating_kw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        p_kw = np.concatenate([self._fleet_kw[step], kw])
        if self._inverters is None:
            return p_kw, np.zeros_like(p_kw)
        ratings = np.concatenate([self._rating_kw, rating_kw])
        return self._inverters.settle(step, p_kw, ratings)
