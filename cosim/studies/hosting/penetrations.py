"""Run one case through the closed loop at each penetration level, and remember the outcomes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosim.control.dynamic import DynamicController
from cosim.control.registry import controller_for, optimises
from cosim.loop.closed_loop import run_controller
from cosim.loop.judging import worst_violation
from cosim.loop.run import Run
from cosim.prepare.context import StudyContext
from cosim.progress import Progress
from cosim.results.dispatch_record import obstacles_of
from cosim.results.tables import limit_columns
from cosim.studies.hosting.criteria import worst_by_criterion
from cosim.summary.violations import Ceiling, Limit, Obstacle
from scenarios.arrays import FloatArray
from scenarios.devices import kind_named
from scenarios.fleet import Fleet, Schedule

_STATISTICS: dict[str, Any] = {"min": np.min, "mean": np.mean, "median": np.median, "max": np.max}
_CHEAP_RUN_NODE_STEPS = 30_000  # nodes times steps, which covers IEEE 123 at 96 steps
_LEAST_RISE = 0.01  # of severity. A quantity that rises less is held, as a regulated voltage is.


@dataclass(frozen=True)
class CapacityBound:
    """The highest penetration that passes, and the limit that stops the next one.

    If even a penetration of 0 fails, `penetration` is 0 and `limit` is its own violation.
    """

    penetration: int
    limit: Limit | Ceiling


@dataclass(frozen=True)
class PenetrationOutcome:
    """The parts of one penetration's run that are kept for the results."""

    row: dict[str, Any]  # of the `levels` table
    worst: pd.DataFrame  # the worst violation under each criterion, worst first
    obstacles: list[Obstacle]  # what kept the coordinator from avoiding the worst violation
    severity: FloatArray  # of each monitored quantity, at its worst step


class Penetrations:
    """The penetration levels of one case, each of which is run when it is first needed.

    A `penetration` is a whole number of steps of `hca.step_percent`, from 0 to `top`. If `days` is
    given, a run covers only those stretches of a long period, and the coordinator acts only where
    the devices' own rules break a limit.
    """

    def __init__(
        self,
        context: StudyContext,
        case: str,
        progress: Progress,
        days: Sequence[range] | None = None,
    ) -> None:
        self.context, self.case, self.progress, self.days = context, case, progress, days
        self.optimises, settings = optimises(case), context.study.hca
        self.kind = kind_named(settings.der)
        self.ceiling = min(settings.max_percent, 100 if self.kind.counted_in_homes else math.inf)
        self.top = math.ceil(self.ceiling / settings.step_percent - 1e-9)
        self.outcomes: dict[int, PenetrationOutcome] = {}
        # Each of these waits for an outcome from another process, and returns None if that failed.
        self.started_elsewhere: dict[int, Callable[[], PenetrationOutcome | None]] = {}
        # Runs are large, so only one is kept. It is the last that passed, because a search ends
        # there, or the first run if none has passed.
        self._kept_run: tuple[int, Run] | None = None

    def percent(self, penetration: int) -> float:
        """Return a penetration in per cent, which is never above the search's ceiling."""
        return min(round(penetration * self.context.study.hca.step_percent, 9), self.ceiling)

    def label(self, penetration: int) -> str:
        return f"{self.case}: {self.kind.label} at {self.percent(penetration):g} %"

    def fleet(self, penetration: int) -> Fleet:
        return self.context.fleet(**{self.kind.kind: self.percent(penetration)})

    def kw(self, penetration: int) -> float:
        """Return the installed kW of the DER under study at a penetration."""
        return self.outcome(penetration).row["kw"]

    @property
    def run_cost(self) -> float:
        """The size of a run of the whole period, in which 1 is the largest that counts as cheap."""
        context = self.context
        return context.scenario.timeline.steps * len(context.network.nodes) / _CHEAP_RUN_NODE_STEPS

    def run(self, penetration: int) -> Run:
        """Run a penetration and record its outcome, unless its run is the one that is kept."""
        if self._kept_run and self._kept_run[0] == penetration:
            return self._kept_run[1]
        run = self.run_on(self.context, penetration, self.days)
        self.record(penetration, run)
        if run.passed or not self._kept_run:
            self._kept_run = penetration, run
        return run

    def run_on(
        self,
        context: StudyContext,
        penetration: int,
        days: Sequence[range] | None,
        preferred: Schedule | None = None,
    ) -> Run:
        """Run a penetration in any context and on any days, without recording the outcome.

        A coordinator that is given a `preferred` schedule departs from it only to keep a limit.
        """
        controller = controller_for(self.case, context, self.fleet(penetration))
        if isinstance(controller, DynamicController):
            controller.only_if_needed = self.days is not None or preferred is not None
            controller.preferred = preferred
        return run_controller(controller, self.progress, self.label(penetration), days)

    def record(self, penetration: int, run: Run) -> None:
        """Store the outcome of `run` for this penetration, in place of any earlier one."""
        row = _row(self.context, run, self.percent(penetration))
        self.outcomes[penetration] = PenetrationOutcome(
            row,
            worst_by_criterion(run.violations),
            obstacles_of(run),
            _worst_severity(self.context, run),
        )

    def outcome(self, penetration: int) -> PenetrationOutcome:
        """Return a penetration's outcome, and run it first if there is none yet."""
        if penetration not in self.outcomes and penetration in self.started_elsewhere:
            with self.progress.bar(self.label(penetration)):
                if found := self.started_elsewhere.pop(penetration)():
                    self.outcomes[penetration] = found
        if penetration not in self.outcomes:
            self.run(penetration)
        return self.outcomes[penetration]

    def trial(self, penetration: int) -> float | None:
        """Return the severity of a penetration's worst violation, or None if it passes."""
        is_new = penetration not in self.outcomes
        severity = severity_of(self.outcome(penetration).worst)
        if is_new and (self.optimises or severity is not None):
            verdict = "passes" if severity is None else "fails"
            self.progress.say(f"{self.label(penetration)} {verdict}")
        return severity

    def expected_crossing(self, near: int, criterion: str | None = None) -> float | None:
        """Return the penetration at which a limit is expected to be reached, if one rises.

        Each quantity follows the straight line through the two runs that are nearest to `near`. A
        `criterion` restricts this to one kind of limit.
        """
        nearest = sorted(self.outcomes, key=lambda run: abs(run - near))[:2]
        if len(nearest) < 2:
            return None
        parts = self.context.limits.quantities.parts
        low, high = sorted(nearest)
        first, second = (
            self.outcomes[n].severity[parts.get(criterion or "", slice(None))] for n in (low, high)
        )
        rises = np.isfinite(first + second) & (second > first + _LEAST_RISE)
        if not rises.any():
            return None
        return float(low + (high - low) * np.min(first[rises] / (first[rises] - second[rises])))

    def below(
        self, failed: int, violations: pd.DataFrame | None = None, *, real_taps: bool = False
    ) -> CapacityBound:
        """Return the bound just below the penetration `failed`.

        Its limit is the worst of `violations`, which default to that penetration's own.
        `real_taps` says that they come from the check with the real taps.
        """
        obstacles = None
        if violations is None:
            violations, obstacles = self.outcome(failed).worst, self.outcome(failed).obstacles
        violation = worst_violation(violations)
        assert violation, "a penetration that fails has a violation"
        limit = Limit(
            **violation.given_fields(),
            level_percent=self.percent(failed),
            obstacles=obstacles or None,
            real_taps=real_taps or None,
        )
        return CapacityBound(max(failed - 1, 0), limit)

    def at_ceiling(self) -> CapacityBound:
        """Return the bound of a search in which no penetration fails."""
        return CapacityBound(self.top, Ceiling(element=None, time=None, value=self.ceiling))


def severity_of(violations: pd.DataFrame) -> float | None:
    """Return the severity of the first violation, which is the worst, or None if there is none."""
    return None if violations.empty else float(violations["severity"].iloc[0])


def _worst_severity(context: StudyContext, run: Run) -> FloatArray:
    """Return each quantity's highest severity in a run. It is NaN if a step has no solution."""
    pieces = run.readings.pieces()
    return np.max([context.limits.during(run.steps[r]).severity(p).max(0) for r, p in pieces], 0)


def _row(context: StudyContext, run: Run, percent: float) -> dict[str, Any]:
    """Return a run's row of the `levels` table."""
    readings = run.readings
    der, (voltage_pu, loading_percent) = context.study.hca.der, context.limits.counted(readings)
    row: dict[str, Any] = {
        "percent": percent,
        "kw": float(sum(group.rating_kw.sum() for group in run.fleet.groups if group.kind == der)),
        "passed": run.passed,
        "violations": len(run.violations),
    }
    for column, values in (
        ("v_{}_pu", voltage_pu[readings.converged]),
        ("loading_{}_percent", loading_percent[readings.converged]),
    ):
        for name, statistic in _STATISTICS.items():
            row[column.format(name)] = float(statistic(values)) if values.size else np.nan
    return row | limit_columns(worst_violation(run.violations))
