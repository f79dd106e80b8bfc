"""Find a horizon's plan: propose it, rehearse it in the power flow, and repeat until it holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dss_models.limits import Limits
from dss_models.network import Network
from dss_models.readings import OperatingPoint, Readings
from optimizers.devices.base import Modes
from optimizers.horizon import Horizon
from optimizers.program import Solution, solve_dispatch
from optimizers.solvers import SolverOptions
from optimizers.three_phase import ThreePhase
from scenarios.fleet import Fleet, Schedule

_MOST_RELAXED_ROUNDS = 4
_MOST_ROUNDS = 12
_PATIENCE = 2  # rounds without progress in which the program itself sees no way to hold
_PROGRESS = 0.9  # a round makes progress if it cuts the worst violation to this share
# No further round undoes such an excess, once the rehearsal bears it out. The first linearisation
# lies far from any plan, and can be wrong by five.
_GROSS_EXCESS, _GROSS_EXCESS_AT_FIRST = 5.0, 25.0
_HOPELESS_EXCESS = 0.001  # in the gauges' scale


@dataclass(frozen=True)
class Grid:
    """The feeder as a plan meets it."""

    network: Network
    limits: Limits  # over the horizon
    rehearse: Callable[[Schedule], Sequence[OperatingPoint]]  # a power flow of each step


@dataclass(frozen=True)
class DispatchOptions:
    solver: SolverOptions
    exact: bool  # branch and bound, instead of fixing the modes that the relaxation suggests
    loss_cost_per_kwh: float


@dataclass(frozen=True)
class Plan:
    schedule: Schedule
    solvers: frozenset[str] = frozenset()
    relaxation_gap: float = 0.0  # dollars that real modes cost over relaxed ones
    fell_back: bool = False  # the uncoordinated schedule did better than any optimised one


@dataclass(frozen=True)
class _Trial:
    schedule: Schedule
    points: Sequence[OperatingPoint]
    severity: float  # of the worst violation; at most 0 if the schedule holds


def dispatch(
    fleet: Fleet, horizon: Horizon, grid: Grid, uncoordinated: Schedule, options: DispatchOptions
) -> Plan:
    """The cheapest plan found that holds or, if none does, the one that violates least."""
    first = _rehearse(uncoordinated, grid, None)
    start = first if np.isfinite(first.severity) else _rehearse(_relieved(first), grid, None)
    if not np.isfinite(start.severity):  # there is no operating point to linearise
        return Plan(uncoordinated, fell_back=True)

    rounds = _Rounds(fleet, horizon, grid, options, start)
    relaxed = rounds.relax()
    modes: Sequence[Modes] = ["binary"] * len(fleet.groups) if options.exact else relaxed.directions
    real = rounds.solve(modes)
    best = rounds.enforce(modes, real)
    plan = Plan(best.schedule, frozenset(rounds.solvers), max(real.cost - relaxed.cost, 0.0))
    if best.severity <= max(first.severity, 0) or not horizon.is_served_by(fleet, uncoordinated):
        return plan

    # Saving money has moved taps that the devices' own rules leave alone.
    if first.severity > 0:
        mended = _Rounds(fleet, horizon, grid, options, first, cautious=True).mend()
        if mended.severity < first.severity:
            return replace(plan, schedule=mended.schedule)
    return replace(plan, schedule=uncoordinated, fell_back=True)


class _Rounds:
    def __init__(
        self,
        fleet: Fleet,
        horizon: Horizon,
        grid: Grid,
        options: DispatchOptions,
        start: _Trial,
        cautious: bool = False,
    ) -> None:
        self._fleet, self._horizon, self._grid, self._options = fleet, horizon, grid, options
        self._model = ThreePhase(
            grid.network, fleet, grid.limits, horizon, options.loss_cost_per_kwh, cautious
        )
        self._trial = start
        self.solvers: set[str] = set()

    def solve(self, modes: Sequence[Modes]) -> Solution:
        """Solve on the present linearisation, and rehearse the result."""
        solution = solve_dispatch(
            self._fleet, self._horizon, self._model, modes, self._options.solver
        )
        self.solvers.update(solution.solvers)
        self._trial = _rehearse(solution.schedule, self._grid, self._trial)
        return solution

    def relax(self) -> Solution:
        """Settle the operating point and the working set, with the modes relaxed."""
        for done in range(_MOST_RELAXED_ROUNDS):
            self._model.observe(self._trial.points)
            solution = self.solve(["relaxed"] * len(self._fleet.groups))
            settled = self._trial.severity <= 0 or solution.excess > _HOPELESS_EXCESS
            if (done and settled) or self._is_lost(solution):
                break
        return solution

    def mend(self) -> _Trial:
        """Keep the modes of the schedule at hand, and move it until it holds."""
        drive_kw = self._trial.schedule.drive_kw
        modes = [drive_kw[:, part] > 0 for _, part in self._fleet.parts()]
        self._model.observe(self._trial.points)
        return self.enforce(modes, self.solve(modes))

    def enforce(self, modes: Sequence[Modes], solution: Solution) -> _Trial:
        """Go on with real modes until a plan holds, or more rounds are of no use."""
        best, stalled = self._trial, 0
        for _ in range(_MOST_ROUNDS):
            if best.severity <= 0 or stalled >= _PATIENCE or self._is_lost(solution):
                break
            self._model.observe(self._trial.points, surprised=solution.excess < _HOPELESS_EXCESS)
            solution = self.solve(modes)
            progress = self._trial.severity < _PROGRESS * best.severity
            stalled = 0 if progress or solution.excess < _HOPELESS_EXCESS else stalled + 1
            best = min(best, self._trial, key=lambda trial: trial.severity)
        return best

    def _is_lost(self, solution: Solution) -> bool:
        borne_out = abs(self._trial.severity - solution.excess) < 0.2 * solution.excess
        gross = _GROSS_EXCESS if self._model.observations > 1 else _GROSS_EXCESS_AT_FIRST
        return solution.excess > gross and borne_out


def _rehearse(schedule: Schedule, grid: Grid, earlier: _Trial | None) -> _Trial:
    points = grid.rehearse(schedule)
    readings = Readings.stack([point.readings for point in points])
    if readings.converged.all():
        return _Trial(schedule, points, float(grid.limits.severity(readings).max()))
    if earlier is not None:  # a step that diverged stays linearised where it last converged
        pairs = zip(points, earlier.points, strict=True)
        points = [new if new.readings.converged else old for new, old in pairs]
    return _Trial(schedule, points, np.inf)


def _relieved(trial: _Trial) -> Schedule:
    """The schedule without the devices' demand in the steps where the power flow diverged."""
    converged = np.array([point.readings.converged for point in trial.points])[:, None]
    p_kw = trial.schedule.p_kw
    return replace(trial.schedule, p_kw=np.where(converged, p_kw, np.maximum(p_kw, 0)))
