"""Try a capacity that was found at the regulators' set points with the controls as built."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from cosim.control.base import ReplayController
from cosim.loop.closed_loop import run_controller
from cosim.loop.run import Run
from cosim.loop.tap_allowance import allowance_pu, beyond_allowance, node_hours_outside, tap_figures
from cosim.prepare.context import StudyContext
from cosim.results.summary import worst
from cosim.studies.hosting import search
from cosim.studies.hosting.penetrations import CapacityBound, Penetrations, severity_of

_LEVELS_BELOW = 10


@dataclass(frozen=True)
class TapTrial:
    """One level with the real taps."""

    figures: dict[str, float]
    violations: pd.DataFrame  # only the worst
    beyond_allowance: pd.DataFrame


class RealTaps:
    """`built` is the context with the controls as built."""

    def __init__(self, levels: Penetrations, built: StudyContext) -> None:
        self._levels, self._built = levels, built
        self.trials: dict[int, TapTrial] = {}

    def lowered(self, edge: CapacityBound) -> CapacityBound:
        """The edge below the first level that passes the allowance, or else the same edge."""
        if not self._levels.optimises:
            stride = max(math.ceil(edge.level / _LEVELS_BELOW), 1)
            search.climb(self._outside_limits, edge.level, stride)
            search.climb(self._beyond_allowance, edge.level, stride)
        elif self._beyond_allowance(edge.level) is not None:
            search.descend(self._beyond_allowance, edge.level)
        failed = [level for level in self.trials if self._beyond_allowance(level) is not None]
        if not failed:
            return edge
        first = min(failed)
        while first and self._beyond_allowance(first - 1) is not None:
            first -= 1
        return self.below(first)

    def below(self, failed: int) -> CapacityBound:
        edge = self._levels.below(failed, self.trials[failed].beyond_allowance)
        return replace(edge, limit=edge.limit | {"real_taps": True})

    def over_whole_period(self, level: int, at_setpoints: Run) -> None:
        """Try a level of a long period on every day, in place of the critical ones."""
        self._levels.progress.say(f"{self._levels.label(level)}: the whole period, with real taps")
        self.trials[level] = self._tried(level, None, at_setpoints)

    def summary(self, level: int) -> dict[str, Any]:
        failed = [tried for tried, trial in self.trials.items() if not trial.violations.empty]
        return {
            **self.trials[level].figures,
            "first_failure_percent": self._levels.percent(min(failed)) if failed else None,
            "base_node_hours_outside": node_hours_outside(self._built, self._built.base),
            "allowance_pu": allowance_pu(self._built),
        }

    def rows(self) -> list[dict[str, Any]]:
        """Of the table `real_taps`."""
        rows = []
        for level, trial in sorted(self.trials.items()):
            limit = worst(trial.violations) or {}
            rows.append(
                {
                    "percent": self._levels.percent(level),
                    "passed": trial.violations.empty,
                    "within_allowance": trial.beyond_allowance.empty,
                    **trial.figures,
                    **{f"limit_{k}": limit.get(k) for k in ("kind", "element", "time", "value")},
                }
            )
        return rows

    def _outside_limits(self, level: int) -> float | None:
        return severity_of(self._trial(level).violations)

    def _beyond_allowance(self, level: int) -> float | None:
        return severity_of(self._trial(level).beyond_allowance)

    def _trial(self, level: int) -> TapTrial:
        if level not in self.trials:
            self.trials[level] = self._tried(level, self._levels.days)
        return self.trials[level]

    def _tried(
        self, level: int, days: Sequence[range] | None, at_setpoints: Run | None = None
    ) -> TapTrial:
        levels, built = self._levels, self._built
        if levels.optimises and levels.days:
            # Planning a long period again would double the study's time. Repeating the setpoints
            # is the harder test, since the coordinator cannot answer what the taps do.
            known = at_setpoints or levels.run(level)
            replay = ReplayController(built, known.fleet, known.applied, known.steps)
            run = run_controller(replay, levels.progress, levels.label(level), days)
        else:
            run = levels.run_on(built, level, days)
        beyond = beyond_allowance(built, run.violations)
        return TapTrial(tap_figures(built, run.readings), run.violations.head(1), beyond)
