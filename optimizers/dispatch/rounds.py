"""The rounds of one horizon: solve on the network model, rehearse, and move the model there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dss_models.limits.bounds import Limits
from dss_models.network.model import FloatArray, Network
from dss_models.network.readings import OperatingPoint, Readings
from optimizers.devices.base import Modes
from optimizers.dispatch.dispatch_program import Solution, solve_dispatch
from optimizers.dispatch.distributed import Distributed
from optimizers.dispatch.exact import Certificate, MixedInteger
from optimizers.dispatch.obstacles import obstacles
from optimizers.dispatch.problem import DispatchOptions, DispatchResult, FeederAccess
from optimizers.horizon import Horizon
from optimizers.networks.base import NetworkModel, Prices
from optimizers.networks.branch_flow import BranchFlow
from optimizers.networks.three_phase import ThreePhase
from scenarios.fleet import Fleet, Schedule

_MOST_RELAXED_ROUNDS = 4
_MOST_ROUNDS = 12
_RIGHT_WITHIN_PU = 1e-5
_STEADY = 0.01  # of the turnover: a round that changes the cost by less is the last
_PATIENCE = 2  # rounds without progress in which the program itself sees no way to hold
_PROGRESS = 0.9  # a round makes progress if it cuts the worst violation to this share
# No further round undoes such an excess, once the rehearsal bears it out. The first linearisation
# lies far from any plan, and can be wrong by five.
_GROSS_EXCESS, _GROSS_EXCESS_AT_FIRST = 5.0, 25.0
_HOPELESS_EXCESS = 0.001  # in the gauges' scale


@dataclass(frozen=True)
class Trial:
    schedule: Schedule
    points: Sequence[OperatingPoint]
    severity: float  # of the worst violation; at most 0 if the schedule holds
    solution: Solution | None = None


class Rounds:
    def __init__(
        self,
        fleet: Fleet,
        horizon: Horizon,
        grid: FeederAccess,
        options: DispatchOptions,
        start: Trial,
        cautious: bool = False,
    ) -> None:
        self._fleet, self._horizon, self._grid, self._options = fleet, horizon, grid, options
        self._model = network_model(fleet, horizon, grid, options.loss_cost_per_kwh, cautious)
        self._agents = None
        if options.consensus:
            self._agents = Distributed(fleet, horizon, options.solver, options.consensus)
        self._trial, self._solvers = start, set[str]()

    def solve(self, modes: Sequence[Modes]) -> Solution:
        return self.trial_power_flow(self.propose(modes))

    def propose(self, modes: Sequence[Modes], persistent: bool = True) -> Solution:
        """Solve on the present linearisation."""
        if self._agents:
            solution = self._agents.solve(self._model, modes)
        else:
            solver = (
                self._options.solver.for_cone_programs()
                if self._options.exact
                else self._options.solver
            )
            solver = replace(solver, retry=persistent)
            solution = solve_dispatch(self._fleet, self._horizon, self._model, modes, solver)
        self._solvers.update(solution.solvers)
        return solution

    def trial_power_flow(self, solution: Solution) -> Solution:
        trial = trial_power_flow(solution.schedule, self._grid, self._trial)
        self._trial = replace(trial, solution=solution)
        return solution

    def relax(self, warm: bool, modes: Sequence[Modes] = ()) -> Solution:
        """Settle the operating point and the working set, with the modes relaxed or as given."""
        modes = modes or ["relaxed"] * len(self._fleet.groups)
        before = np.inf
        for done in range(_MOST_RELAXED_ROUNDS):
            earlier = self._trial
            self._model.observe(earlier.points)
            solution = self.solve(modes)
            steady = abs(solution.cost - before) < _STEADY * self.turnover()
            settled = self._trial.severity <= 0 and (
                warm or steady or self._was_right(solution, earlier)
            )
            if settled or (done and solution.excess > _HOPELESS_EXCESS) or self._is_lost(solution):
                break
            before = solution.cost
        return solution

    def mend(self) -> Trial:
        """Keep the modes of the schedule at hand, and move it until it holds."""
        drive_kw = self._trial.schedule.drive_kw
        modes = [drive_kw[:, part] > 0 for _, part in self._fleet.parts()]
        self._model.observe(self._trial.points)
        return self.enforce(modes, self.solve(modes))

    def enforce(self, modes: Sequence[Modes], solution: Solution) -> Trial:
        """Go on with real modes until a plan holds, or more rounds are of no use."""
        best, stalled = self._trial, 0
        for _ in range(_MOST_ROUNDS):
            if best.severity <= 0 or stalled >= _PATIENCE or self._is_lost(solution):
                break
            hopeful = solution.excess < _HOPELESS_EXCESS and solution.converged
            self._model.observe(self._trial.points, surprised=hopeful)
            solution = self.solve(modes)
            progress = self._trial.severity < _PROGRESS * best.severity
            hopeful = solution.excess < _HOPELESS_EXCESS and solution.converged
            stalled = 0 if progress or hopeful else stalled + 1
            best = min(best, self._trial, key=lambda trial: trial.severity)
        return best

    def mixed_integer(self, modes: Sequence[Modes], near: Trial) -> MixedInteger:
        self._trial = near
        self._model.observe(near.points)
        solver = self._options.solver.for_cone_programs()
        return MixedInteger.of(self._fleet, self._horizon, self._model, modes, solver)

    def search(self, modes: Sequence[Modes], known: Trial) -> tuple[Trial, Certificate]:
        """Branch and bound from a plan, then make the best modes hold in the power flow."""
        modes, certificate = self.mixed_integer(modes, known).search(self._options.solver)
        self._solvers.add(certificate.solver)
        found = self.enforce(modes, self.solve(modes))
        return (found if found.severity <= max(known.severity, 0) else known), certificate

    def plan(self, trial: Trial) -> DispatchResult:
        solution = trial.solution
        assert solution is not None
        prices = solution.prices()
        stuck = trial.severity > 0 and solution.excess > _HOPELESS_EXCESS
        return DispatchResult(
            trial.schedule,
            frozenset(self._solvers),
            prices=prices.payable(solution.converged),
            prediction=solution.prediction,
            obstacles=obstacles(solution.models, prices) if stuck else (),
            residuals=tuple(self._agents.residuals) if self._agents else (),
            converged=solution.converged,
        )

    def prices_without_limits(self, trial: Trial, cleared: bool) -> Prices:
        """Energy and marginal losses, for a schedule that no program's duals stand behind."""
        model = ThreePhase(
            *_known(self._fleet, self._horizon, self._grid), self._options.loss_cost_per_kwh, False
        )
        model.observe(trial.points)
        return model.marginal_losses().payable(cleared)

    def _was_right(self, solution: Solution, earlier: Trial) -> bool:
        """Whether a model that is made anew at this plan would have nothing to add."""
        if solution.prediction is None:
            return not solution.terms.binds()
        before, now = (
            Readings.stack([p.readings for p in t.points]) for t in (earlier, self._trial)
        )
        error_pu = np.abs(now.voltage_pu - solution.prediction.voltage_pu).max()
        same_taps = np.array_equal(now.taps, before.taps) and not solution.prediction.inexact
        return same_taps and (error_pu < _RIGHT_WITHIN_PU or not solution.terms.binds())

    def turnover(self) -> float:
        """Dollars traded at the substation, either way. The cost itself can be near zero."""
        traded_kw = np.abs([point.readings.source_kw for point in self._trial.points])
        price = np.abs(self._horizon.price_per_kwh) + self._options.loss_cost_per_kwh
        return float(self._horizon.step_h * price @ traded_kw)

    def _is_lost(self, solution: Solution) -> bool:
        borne_out = abs(self._trial.severity - solution.excess) < 0.2 * solution.excess
        gross = _GROSS_EXCESS if self._model.observations > 1 else _GROSS_EXCESS_AT_FIRST
        return solution.excess > gross and borne_out


def network_model(
    fleet: Fleet,
    horizon: Horizon,
    grid: FeederAccess,
    loss_cost_per_kwh: float,
    cautious: bool = False,
) -> NetworkModel:
    known = (*_known(fleet, horizon, grid), loss_cost_per_kwh, cautious)
    return ThreePhase(*known) if grid.equivalent is None else BranchFlow(grid.equivalent, *known)


def _known(
    fleet: Fleet, horizon: Horizon, grid: FeederAccess
) -> tuple[Network, Limits, Horizon, FloatArray]:
    connected_kw = np.zeros(len(grid.network.sites.name))
    np.add.at(connected_kw, fleet.site, fleet.rating_kw)
    return grid.network, grid.limits, horizon, connected_kw


def trial_power_flow(schedule: Schedule, grid: FeederAccess, earlier: Trial | None) -> Trial:
    points = grid.trial_power_flow(schedule)
    readings = Readings.stack([point.readings for point in points])
    if readings.converged.all():
        return Trial(schedule, points, float(grid.limits.severity(readings).max()))
    if earlier is not None:  # a step that diverged stays linearised where it last converged
        pairs = zip(points, earlier.points, strict=True)
        points = [new if new.readings.converged else old for new, old in pairs]
    return Trial(schedule, points, np.inf)
