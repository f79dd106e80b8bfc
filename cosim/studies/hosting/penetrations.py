"""The levels of one case, each run through the closed loop at most once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosim.control.dynamic import DynamicController
from cosim.control.registry import controller_for, optimises
from cosim.loop.closed_loop import run_controller
from cosim.loop.run import Run
from cosim.prepare.context import StudyContext
from cosim.progress import Progress
from cosim.results.dispatch_record import obstacles
from cosim.results.summary import worst
from cosim.studies.hosting.criteria import worst_by_criterion
from scenarios.devices import kind_named

_STATISTICS: dict[str, Any] = {"min": np.min, "mean": np.mean, "median": np.median, "max": np.max}


@dataclass(frozen=True)
class CapacityBound:
    """The highest level that passes, and what stops the next."""

    level: int
    limit: dict[str, Any]


@dataclass(frozen=True)
class PenetrationOutcome:
    """What is kept of one level's run."""

    row: dict[str, Any]  # of the `levels` table
    worst: pd.DataFrame  # the worst violation under each criterion, worst first
    obstacles: list[dict[str, Any]]


class Penetrations:
    """Levels are whole steps of `hca.step_percent`, from 0 to `top`.

    With `days`, a run covers only those stretches of a long period, and a coordinator acts only
    where the devices' own rules break a limit.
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
        self._kept: tuple[int, Run] | None = None  # the last that passed, as searches end there

    def percent(self, level: int) -> float:
        return min(round(level * self.context.study.hca.step_percent, 9), self.ceiling)

    def label(self, level: int) -> str:
        return f"{self.case}: {self.kind.label} at {self.percent(level):g} %"

    def kw(self, level: int) -> float:
        return self.outcome(level).row["kw"]

    def run(self, level: int) -> Run:
        if self._kept and self._kept[0] == level:
            return self._kept[1]
        run = self.run_on(self.context, level, self.days)
        self.record(level, run)
        if run.passed or not self._kept:
            self._kept = level, run
        return run

    def run_on(self, context: StudyContext, level: int, days: Sequence[range] | None) -> Run:
        """A run that is not recorded, as on other controls or over the whole period."""
        fleet = context.fleet(**{self.kind.kind: self.percent(level)})
        controller = controller_for(self.case, context, fleet)
        if isinstance(controller, DynamicController):
            controller.only_if_needed = self.days is not None
        return run_controller(controller, self.progress, self.label(level), days)

    def record(self, level: int, run: Run) -> None:
        row = _row(self.context, run, self.percent(level))
        self.outcomes[level] = PenetrationOutcome(
            row, worst_by_criterion(run.violations), obstacles(run)
        )

    def outcome(self, level: int) -> PenetrationOutcome:
        if level not in self.outcomes:
            self.run(level)
        return self.outcomes[level]

    def trial(self, level: int) -> float | None:
        """The severity of its worst violation, or None if it passes."""
        new, found = level not in self.outcomes, severity_of(self.outcome(level).worst)
        if new and (self.optimises or found is not None):
            self.progress.say(f"{self.label(level)} {'passes' if found is None else 'fails'}")
        return found

    def below(self, failed: int, violations: pd.DataFrame | None = None) -> CapacityBound:
        """The edge under a level that fails, by its own violations or by these."""
        limit = worst(self.outcome(failed).worst if violations is None else violations) or {}
        limit["level_percent"] = self.percent(failed)
        if violations is None and (held_back := self.outcome(failed).obstacles):
            limit["obstacles"] = held_back
        return CapacityBound(max(failed - 1, 0), limit)

    def at_ceiling(self) -> CapacityBound:
        limit = {"kind": "ceiling", "element": None, "time": None, "value": self.ceiling}
        return CapacityBound(self.top, limit | {"unit": "%"})

    def loading_room_percent(self) -> float:
        """What the fullest branch had left, at the last level that passed."""
        assert self._kept
        loading = self.outcomes[self._kept[0]].row["loading_max_percent"]
        return self.context.study.limits.loading_percent - np.nan_to_num(loading)


def severity_of(violations: pd.DataFrame) -> float | None:
    return None if violations.empty else float(violations["severity"].iloc[0])


def _row(context: StudyContext, run: Run, percent: float) -> dict[str, Any]:
    readings, limit = run.readings, worst(run.violations) or {}
    der, (voltage_pu, loading_percent) = context.study.hca.der, context.limits.counted(readings)
    row = {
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
    return row | {f"limit_{key}": limit.get(key) for key in ("kind", "element", "time", "value")}
