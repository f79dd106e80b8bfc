"""Linearise the static case's limits from power flows of only the steps that are near a limit.

Devices that follow their own rules need no closed loop, because their schedule does not depend on
the power flow. If no step depends on the one before it, only the *critical* steps need solving. The
cuts only propose sizes: the proof runs every step in the closed loop.
"""

import numpy as np

from cosim.studies.sizing.first_stage import candidates_in, fleet_at
from cosim.studies.sizing.trial_feeder import TrialFeeder
from dss_models.network.readings import Readings
from optimizers.sizing.choices import SizingChoices
from optimizers.sizing.cuts import Cuts, limit_cuts
from scenarios.arrays import FloatArray

# A step is critical if its worst reading is within this of a limit, where 1 is 0.001 pu or 1 % of a
# rating. A wider band solves steps that never bind, and a narrower one leaves more to repairs.
_CRITICAL_WITHIN = 4.0
# Every step is solved again once the sizes have moved by this share of the loads' nameplate kW in
# all. Most of such a move is between neighbouring sites, and changes no reading by much.
_MOVE_SHARE = 0.5


class CriticalSteps:
    """One scenario's cuts for the static case, at one set of sizes after another."""

    def __init__(self, feeder: TrialFeeder, number: int, choices: SizingChoices) -> None:
        self._feeder, self._number, self._choices = feeder, number, choices
        self._context = feeder.context(number)
        self._candidates = candidates_in(self._context, choices)
        self._severity = np.zeros(self._context.scenario.timeline.steps)  # as last solved
        self._all_solved_at_kw = np.full(len(choices), np.inf)

    def cuts(self, kw: FloatArray) -> Cuts | None:
        """Return linear limits on the sizes near `kw`, or None if a power flow diverges."""
        context, choices = self._context, self._choices
        steps = np.flatnonzero(self._severity >= min(self._severity.max(), -_CRITICAL_WITHIN))
        if np.abs(kw - self._all_solved_at_kw).sum() > _MOVE_SHARE * choices.nameplate_kw:
            steps, self._all_solved_at_kw = np.arange(len(self._severity)), kw
        fleet = fleet_at(context, choices, kw)
        drive_kw = fleet.baseline(context.site_load_kw).drive_kw
        own_rules = fleet.schedule(drive_kw, np.zeros_like(drive_kw))
        points = self._feeder.trial_power_flow(self._number, fleet, own_rules, steps)
        readings, limits = (
            Readings.stack([p.readings for p in points]),
            context.limits.during(steps),
        )
        severity = limits.severity(readings).max(axis=1)
        self._severity[steps] = np.where(readings.converged, severity, np.inf)
        if not readings.converged.all():
            return None
        per_kw = self._candidates.marginal(kw)[steps]
        return limit_cuts(context.network, limits, points, choices, kw, per_kw)
