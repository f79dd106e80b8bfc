"""The rounds in which a horizon's schedule is optimised, and checked in OpenDSS.

A *horizon* is the steps that are optimised together, and a *schedule* gives each device's power in
each of them. The optimiser sees the feeder only through a network model, which is accurate near one
operating point for each step. So the dispatch works in rounds. One round (`Rounds.run_round`) is:

1. Linearise the network model at the operating points of the latest trial power flow. The model's
   method for this is `observe`.
2. Solve the cone program: minimise cost, subject to the devices' constraints and the network's
   limits. The program may exceed a limit at a high penalty, so the limits never make it infeasible.
3. Run a trial power flow: try the new schedule in OpenDSS, without applying it.

A round gives two measures of how badly the limits are broken. The *excess* is the worst violation
that the program expects, and the *severity* is the worst that OpenDSS finds. In both, 1 means
0.001 pu of voltage or 1 % of a rating. A schedule *holds* if its severity is at most 0. Severity
without excess means that the model was wrong, which another round can correct. Excess that
persists means that the devices cannot keep the limit.

The program aims a little inside each limit, to allow for the model's error. That distance is the
limit's *margin*. If a schedule breaks a limit that it was expected to keep, the margin is widened.

A device's *mode* is its direction in a step: charging or discharging, heating or cooling. With
*relaxed* modes a device may do both at once, which keeps the program convex. *Fixed* modes are a
boolean array, [step, device], in which True allows only discharging or heating, and False only
charging or cooling. `scheduling.py` runs rounds with relaxed modes, and then with fixed ones.

A large program is *reduced*, as `network_models.py` describes. It also has *reactive rounds*, which
hold all active power. Their programs take milliseconds, so they do most of the work of finding the
limits that matter, and of mending small violations.

Two options add to this. With `consensus`, step 2 is distributed: an agent for each site and one for
the network exchange prices and powers until they agree. With `exact`, branch and bound also
searches for the cheapest modes.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dss_models.network.model import BoolArray
from dss_models.network.readings import Readings
from optimizers.devices.base import Modes
from optimizers.dispatch.dispatch_program import Solution, solve_dispatch
from optimizers.dispatch.distributed import DistributedSolver
from optimizers.dispatch.exact import Certificate, MixedInteger
from optimizers.dispatch.network_models import (
    is_reduced,
    network_model,
    reduction_of,
    three_phase_model,
    with_least_losses,
)
from optimizers.dispatch.obstacles import find_obstacles
from optimizers.dispatch.problem import DispatchOptions, DispatchResult, FeederAccess
from optimizers.dispatch.trials import Trial, trial_power_flow
from optimizers.horizon import Horizon
from optimizers.networks.base import Prices
from optimizers.networks.branch_flow import BranchFlow
from optimizers.networks.three_phase import ThreePhase
from scenarios.fleet import Fleet

logger = logging.getLogger(__name__)

# Each round costs a solve and a power flow of every step. Relaxed rounds only have to bring the
# linearisation close. The later rounds decide whether the horizon holds, so they get more tries.
_MOST_RELAXED_ROUNDS = 4
_MOST_FIXED_ROUNDS = 12
# A model that predicts every voltage this well, to a hundredth of a unit of severity, would gain
# nothing from being linearised again.
_ACCURATE_WITHIN_PU = 1e-5
# The cost is steady once a round changes it by less than this share of the dollars traded. A
# smaller share spends rounds on small savings, and a larger one stops at a dearer schedule.
_STEADY_COST_SHARE = 0.01
# A round is stalled if the program expects to break a limit, and the severity does not fall below
# this share of the best so far. One stalled round may be due to a tap that moved, so two are taken.
_PROGRESS_SHARE, _MOST_STALLED_ROUNDS = 0.9, 2
# A smaller excess is the solver's rounding. A larger one means that a limit is really exceeded.
_NEGLIGIBLE_EXCESS = 0.001
# More rounds cannot remove an excess of 5 (0.005 pu, or 5 % of a rating), so they stop when OpenDSS
# confirms it to within `_CONFIRMED_SHARE`. The first linearisation is far from any optimised
# schedule, and its own error can be that large, so the first round needs a larger excess.
_HOPELESS_EXCESS, _HOPELESS_FIRST_EXCESS = 5.0, 25.0
_CONFIRMED_SHARE = 0.2
# Where no tap or other control has a memory, later rounds change an excess by a few tenths.
_HOPELESS_SMOOTH_EXCESS = 1.0
# Reactive rounds in a row. On EPRI ckt5, the second or third finds the last missing limit.
_MOST_REACTIVE_ROUNDS = 4


class Rounds:
    """The network model and the latest trial of one horizon, and the loops that improve them."""

    def __init__(
        self,
        fleet: Fleet,
        horizon: Horizon,
        grid: FeederAccess,
        options: DispatchOptions,
        start: Trial,
        cautious: bool = False,
    ) -> None:
        """The first round is linearised at `start`.

        If `cautious`, moving a device costs far more than it can save. The schedule then changes
        only as much as the limits demand, and is unlikely to move a regulator's tap.
        """
        self._fleet, self._horizon, self._grid, self._options = fleet, horizon, grid, options
        self._model = network_model(fleet, horizon, grid, options.loss_cost_per_kwh, cautious)
        self._distributed = None
        if options.consensus:
            self._distributed = DistributedSolver(fleet, horizon, options.solver, options.consensus)
        self._latest_trial, self._solvers_used = start, set[str]()
        self._round_number = self._full_rounds = 0
        self.is_reduced = is_reduced(fleet, horizon, grid, options)

    @property
    def holds(self) -> bool:
        """Whether the schedule that was tried last keeps the limits."""
        return self._latest_trial.severity <= 0

    # One round

    def run_round(
        self, modes: Sequence[Modes], phase: str, widen_margins: bool = False
    ) -> Solution:
        """Linearise, solve, and try the schedule. `modes` has an entry for each kind of device.

        `phase` names the round in the log. With `widen_margins`, the program keeps further from
        the limits that the last trial broke.
        """
        self.linearise(widen_margins)
        solution = self.solve_program(modes)
        self.try_solution(solution, phase)
        return solution

    def run_reactive_round(self, widen_margins: bool) -> Solution:
        """Run a round that changes only reactive power, and that as little as the limits demand.

        Only the steps that break a limit take part. The trial keeps the solution from which its
        active power came, and so that solution's prices.
        """
        earlier = self._latest_trial
        self.linearise(widen_margins, only_kvar_at=earlier.step_severity > 0)
        with self._model.cautiously():
            solution = self.solve_program(["relaxed"] * len(self._fleet.groups))
        self.try_solution(solution, "reactive power")
        self._latest_trial = replace(self._latest_trial, solution=earlier.solution)
        return solution

    def linearise(self, widen_margins: bool = False, only_kvar_at: BoolArray | None = None) -> None:
        """Start a round: update the network model, and choose what a reduced program holds."""
        self._model.observe(self._latest_trial.points, widen_margins)
        self._full_rounds += only_kvar_at is None
        if self.is_reduced and isinstance(self._model, ThreePhase):
            latest = self._latest_trial.schedule
            reduction = reduction_of(self._model, self._fleet, latest, only_kvar_at)
            if reduction.kw_is_free and not self._model.cautious:
                reduction = with_least_losses(reduction, self._model, self._fleet)
            self._horizon = replace(self._horizon, reduction=reduction)

    def solve_program(self, modes: Sequence[Modes], retry: bool = True) -> Solution:
        """Solve the program on the present linearisation.

        With `retry`, a solve that fails is tried again with other solver settings, another solver,
        and slightly wider bounds on the devices' service. Without it, the failure is raised.
        """
        if self._distributed:
            solution = self._distributed.solve(self._model, modes)
        else:
            solver = replace(self._options.solver, retry=retry)
            if self._options.exact:  # SCIP may be chosen for branch and bound, but is slow here
                solver = solver.for_cone_programs()
            solution = solve_dispatch(self._fleet, self._horizon, self._model, modes, solver)
        self._solvers_used.update(solution.solvers)
        return solution

    def try_solution(self, solution: Solution, phase: str) -> None:
        """End a round: run the solution's trial power flow, and log what it found."""
        trial = trial_power_flow(solution.schedule, self._grid, self._latest_trial)
        self._latest_trial = replace(
            trial, solution=solution, solvers=frozenset(self._solvers_used)
        )
        self._round_number += 1
        if logger.isEnabledFor(logging.INFO):
            logger.info(
                "Steps %d to %d, round %d (%s): solver %s, cost $%.2f, expected excess %.3f, "
                "worst violation in the trial power flow %.3f",
                *self._horizon.step_numbers,
                self._round_number,
                phase,
                "+".join(sorted(solution.solvers)) or "none",
                solution.cost,
                solution.excess,
                max(trial.severity, 0.0),
            )

    # Loops of rounds

    def correct_reactive_power(self, solution: Solution | None = None) -> None:
        """Run reactive rounds while the trial breaks a limit by more than its `solution` expected.

        These rounds are cheap, and bring into the working set the limits that it lacked. Only a
        reduced program has them.
        """
        for _ in range(_MOST_REACTIVE_ROUNDS if self.is_reduced else 0):
            was_to_hold = solution is not None and _expects_to_hold(solution)
            expected = (
                0 if was_to_hold or not solution else (1 + _CONFIRMED_SHARE) * solution.excess
            )
            if not expected < self._latest_trial.severity < np.inf:
                break
            solution = self.run_reactive_round(widen_margins=was_to_hold)

    def iterate_until_steady(self, warm_start: bool, modes: Sequence[Modes] = ()) -> Solution:
        """Run rounds until the schedule holds and its cost is steady, and return the last solution.

        The modes are relaxed, unless the caller passes `modes`; the log then says "given modes".
        `warm_start` says that the first linearisation is already near the optimum, so the first
        schedule that holds is good enough.
        """
        phase = "given modes" if modes else "relaxed modes"
        modes = modes or ["relaxed"] * len(self._fleet.groups)
        previous_cost = np.inf
        for rounds_done in range(_MOST_RELAXED_ROUNDS):
            previous_trial = self._latest_trial
            solution = self.run_round(modes, phase)
            steady = abs(solution.cost - previous_cost) < _STEADY_COST_SHARE * self.dollars_traded()
            if self._latest_trial.severity <= 0 and (
                warm_start or steady or self._model_was_accurate(solution, previous_trial)
            ):
                break
            excess_persists = rounds_done > 0 and solution.excess > _NEGLIGIBLE_EXCESS
            if excess_persists or self.is_hopeless(solution):
                break
            previous_cost = solution.cost
        return solution

    def iterate_until_limits_hold(
        self, modes: Sequence[Modes], solution: Solution, phase: str
    ) -> Trial:
        """Run rounds with fixed modes until a schedule holds, or more rounds cannot help.

        `solution` is the one that was tried last. Returns the trial with the least severity.
        """
        best, stalled_rounds = self._latest_trial, 0
        for _ in range(_MOST_FIXED_ROUNDS):
            self.correct_reactive_power(solution)
            best = min(best, self._latest_trial, key=lambda trial: trial.severity)
            stalled = stalled_rounds >= _MOST_STALLED_ROUNDS
            if best.severity <= 0 or stalled or self.is_hopeless(solution):
                break
            # The last schedule broke a limit. If it was expected to hold, a margin was too thin.
            solution = self.run_round(modes, phase, widen_margins=_expects_to_hold(solution))
            progress = self._latest_trial.severity < _PROGRESS_SHARE * best.severity
            stalled_rounds = 0 if progress or _expects_to_hold(solution) else stalled_rounds + 1
            best = min(best, self._latest_trial, key=lambda trial: trial.severity)
        return best

    def repair(self) -> Trial:
        """Keep the modes of the latest trial's schedule, and change its powers until it holds."""
        self.correct_reactive_power()
        if self.holds:
            return self._latest_trial
        drive_kw = self._latest_trial.schedule.drive_kw
        modes = [drive_kw[:, part] > 0 for _, part in self._fleet.parts()]
        return self.iterate_until_limits_hold(modes, self.run_round(modes, "repair"), "repair")

    def branch_and_bound(self, modes: Sequence[Modes], start: Trial) -> tuple[Trial, Certificate]:
        """Search for better modes than those of `start`, and run rounds with the best ones found.

        Returns `start` itself if the new schedule breaks the limits by more.
        """
        modes, certificate = self.mixed_integer_program(modes, start).search(self._options.solver)
        self._solvers_used.add(certificate.solver)
        solution = self.solve_program(modes)
        phase = "modes from branch and bound"
        self.try_solution(solution, phase)
        found = self.iterate_until_limits_hold(modes, solution, phase)
        return (found if found.severity <= max(start.severity, 0) else start), certificate

    def mixed_integer_program(self, modes: Sequence[Modes], trial: Trial) -> MixedInteger:
        """Linearise at `trial`, and return the program with binary modes that start as `modes`."""
        self._latest_trial = trial
        self._model.observe(trial.points)
        self._horizon = replace(self._horizon, reduction=None)
        solver = self._options.solver.for_cone_programs()
        return MixedInteger.of(self._fleet, self._horizon, self._model, modes, solver)

    # Results

    def result(self, trial: Trial) -> DispatchResult:
        """Return a round's schedule with its prices and, if it cannot hold, the obstacles.

        The obstacles are the devices' constraints that prevent keeping a limit, such as a full
        battery. The prices come from the program's duals. If a limit was exceeded, or the agents
        did not agree, the limits' duals are not true prices. `payable` then sets the congestion and
        voltage prices to zero, and keeps those of energy and losses. The branch-flow model has its
        loss prices only as what the other parts leave of a dual, which still holds some of the
        penalty, so they are then taken from the trial power flow.
        """
        solution = trial.solution
        assert solution is not None
        prices = solution.prices()
        payable = prices.payable(solution.converged)
        if isinstance(self._model, BranchFlow) and not payable.cleared.all():
            payable = self.prices_without_limits(trial, cleared=False)
        cannot_hold = trial.severity > 0 and solution.excess > _NEGLIGIBLE_EXCESS
        return DispatchResult(
            trial.schedule,
            frozenset(self._solvers_used),
            prices=payable,
            prediction=solution.prediction,
            obstacles=find_obstacles(solution.models, prices) if cannot_hold else (),
            residuals=tuple(self._distributed.residuals) if self._distributed else (),
            converged=solution.converged,
        )

    def prices_without_limits(self, trial: Trial, cleared: bool) -> Prices:
        """Return prices of energy and marginal losses alone, for a schedule that has no duals.

        `cleared` says whether the steps are reported as a market that cleared.
        """
        loss_cost_per_kwh = self._options.loss_cost_per_kwh
        model = three_phase_model(self._fleet, self._horizon, self._grid, loss_cost_per_kwh)
        model.observe(trial.points)
        return model.marginal_losses().payable(cleared)

    def dollars_traded(self) -> float:
        """Return the worth of the energy through the substation, imports and exports alike.

        Changes in cost are measured against this, because the cost itself can be near zero.
        """
        traded_kw = np.abs([point.readings.source_kw for point in self._latest_trial.points])
        price = np.abs(self._horizon.price_per_kwh) + self._options.loss_cost_per_kwh
        return float(self._horizon.step_h * price @ traded_kw)

    # Tests for stopping

    def _model_was_accurate(self, solution: Solution, previous_trial: Trial) -> bool:
        """Return whether linearising again would leave the solution much as it is.

        That is so if no limit binds, or if the model predicted the voltages well. Only the
        branch-flow model predicts them. Its cone relaxation must also be tight, which means that it
        adds no losses to the physical ones, and no tap may have moved.
        """
        prediction = solution.prediction
        if prediction is None:
            return not solution.terms.binds()
        before, now = (
            Readings.stack([point.readings for point in trial.points])
            for trial in (previous_trial, self._latest_trial)
        )
        if prediction.inexact or not np.array_equal(now.taps, before.taps):
            return False
        error_pu = np.abs(now.voltage_pu - prediction.voltage_pu).max()
        return error_pu < _ACCURATE_WITHIN_PU or not solution.terms.binds()

    def lacked_limits(self, solution: Solution) -> bool:
        """Return whether the latest trial breaks a limit by far more than `solution` expected."""
        return self._latest_trial.severity > solution.excess + _HOPELESS_EXCESS

    def is_hopeless(self, solution: Solution) -> bool:
        """Return whether the program expects a large violation, and OpenDSS confirms it."""
        error = solution.excess - self._latest_trial.severity
        if self._grid.trial_of_steps:
            # No tap can jump, so a worse trial means only that further limits are broken.
            large = _HOPELESS_SMOOTH_EXCESS
        else:
            large, error = _HOPELESS_EXCESS, abs(error)
        if self._full_rounds < 2:
            large = _HOPELESS_FIRST_EXCESS
        return solution.excess > large and error < _CONFIRMED_SHARE * solution.excess


def _expects_to_hold(solution: Solution) -> bool:
    return solution.excess < _NEGLIGIBLE_EXCESS and solution.converged
