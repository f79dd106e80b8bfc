"""The feeder on which sizing runs its trial power flows, in any of a plan's scenarios.

A trial needs only each site's total injection, so the feeder has one device at each candidate site,
whatever the sizes are. Each scenario's base case is solved once. The feeder is never used by a
worker's task, so the results do not depend on the number of workers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cosim.prepare.context import Setup, StudyContext, context_on
from cosim.prepare.scenario_inputs import Inputs
from cosim.studies.sizing.sizing_tasks import sizing_limits
from dss_models.engine.feeder import Feeder
from dss_models.network.controls import ControlState
from dss_models.network.readings import OperatingPoint
from optimizers.dispatch.problem import FeederAccess
from scenarios.arrays import FloatArray, IntArray
from scenarios.fleet import Fleet, Schedule
from scenarios.scenario import Scenario


@dataclass(frozen=True)
class _Prepared:
    context: StudyContext
    start: ControlState  # the taps and capacitors with which the scenario's runs start


class TrialFeeder:
    """An open feeder with a device at each of `sites`. Scenarios are named by their numbers."""

    def __init__(self, setup: Setup, scenarios: Mapping[int, Scenario], sites: IntArray) -> None:
        self._setup, self._scenarios, self._sites = setup, scenarios, np.unique(sites)
        self._feeder = Feeder(setup.circuit, setup.operation)
        self._prepared: dict[int, _Prepared] = {}
        self._is_connected = False

    def close(self) -> None:
        self._feeder.close()

    @property
    def steps_are_independent(self) -> bool:
        """Whether a step can be solved without those before it."""
        return not (self._feeder.has_memory or self._feeder.existing.remembers)

    def context(self, number: int) -> StudyContext:
        """Return a scenario's context. Its power flows must be run through `trial_power_flow`."""
        if number not in self._prepared:
            inputs = Inputs(self._scenarios[number], {}, [])
            context = context_on(self._feeder, self._setup, inputs, workers=1)
            self._prepared[number] = _Prepared(context, self._feeder.start)
            self._is_connected = False
        return self._prepared[number].context

    def access(self, number: int, fleet: Fleet) -> FeederAccess:
        """Return the network, the limits and the trial power flow that an optimiser needs."""
        context, trial = self.context(number), partial(self.trial_power_flow, number, fleet)
        of_some_steps = trial if self.steps_are_independent else None
        return FeederAccess(
            context.network, sizing_limits(context), trial, context.equivalent, of_some_steps
        )

    def trial_power_flow(
        self, number: int, fleet: Fleet, schedule: Schedule, steps: IntArray | None = None
    ) -> Sequence[OperatingPoint]:
        """Try a fleet's schedule in a scenario, at all of its steps or only at `steps`."""
        context, feeder = self.context(number), self._feeder
        # Regulators that hold their set points reach the same taps from any start. The feeder then
        # stays as it is, and keeps each step's latest solution as its next first guess.
        if not (self._is_connected and feeder.at_setpoints and self.steps_are_independent):
            feeder.start = self._prepared[number].start
            feeder.connect([f"site_{site}" for site in self._sites], self._sites)
            self._is_connected = True
        rows = slice(None) if steps is None else steps
        p_kw, q_kvar = (self._at_sites(fleet, a[rows]) for a in (schedule.p_kw, schedule.q_kvar))
        return context.trial_power_flow(rows, p_kw, q_kvar)

    def _at_sites(self, fleet: Fleet, power: FloatArray) -> FloatArray:
        """Add up powers by [step, device] into powers by [step, site]."""
        total = np.zeros((len(power), len(self._sites)))
        np.add.at(total.T, np.searchsorted(self._sites, fleet.site), power.T)
        return total
