"""What a worker does with some sizes in one scenario."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.control.controllers import CONTROLLERS
from cosim.errors import as_input_errors
from cosim.loop.run import Run, run_case
from cosim.loop.tap_allowance import allowance_pu, beyond_allowance, tap_figures
from cosim.prepare.context import Testbed
from cosim.progress import Progress
from cosim.results.summary import worst
from cosim.studies.ensemble.scenario_task import Task, testbed_for
from cosim.studies.sizing.first_stage import candidates_in, fleet_at
from dss_models.network.model import ComplexArray
from dss_models.network.readings import OperatingPoint
from dss_models.network.topology import regulated_voltmeters
from optimizers.dispatch.problem import DispatchOptions, Grid
from optimizers.sizing.choices import Choices
from optimizers.sizing.cuts import Cuts, limit_cuts
from optimizers.sizing.recourse import Recourse, recourse
from optimizers.solvers.selection import SolverOptions
from scenarios.arrays import FloatArray
from scenarios.fleet import Fleet, Schedule

# Sizing keeps this far from the limits, since real modes can do a little less than relaxed ones.
_MARGIN_PU, _MARGIN_PERCENT = 0.0002, 0.2
_LEAST_STEPS = 0.05  # a smaller device only upsets the solver


@dataclass(frozen=True)
class Trial:
    task: Task
    choices: Choices
    kw: FloatArray
    case: str = ""
    always_cuts: bool = False  # otherwise only if it fails
    shift: ComplexArray | float = 0.0


@dataclass(frozen=True)
class Verdict:
    """Of the closed loop in OpenDSS."""

    passed: bool
    severity: float  # of the worst limit; infinite for divergence or unmet service
    dispatch_cost: float
    extremes: dict[str, float]
    violation: dict[str, Any] | None
    cuts: Cuts | None


def judge(trial: Trial) -> Verdict:
    with as_input_errors():
        testbed = testbed_for(trial.task)
        fleet = fleet_at(testbed, trial.choices, trial.kw)
        run = run_case(testbed, fleet, trial.case, Progress(), "")
        severity = float(np.nanmax(testbed.limits.severity(run.readings), initial=-np.inf))
        severity = max(severity, *run.violations["severity"].head(1), -np.inf)
        wanted = (trial.always_cuts or not run.passed) and run.readings.converged.all()
        return Verdict(
            passed=run.passed,
            severity=severity,
            dispatch_cost=run.objective or 0.0,
            extremes=testbed.limits.extremes(run.readings),
            violation=worst(run.violations),
            cuts=_cuts(testbed, trial, run) if wanted else None,
        )


def judge_with_real_taps(trial: Trial) -> Verdict:
    """It passes if no limit is exceeded by more than the regulators' dead bands explain."""
    with as_input_errors():
        built = testbed_for(trial.task).with_real_taps()
        fleet = fleet_at(built, trial.choices, trial.kw)
        run = run_case(built, fleet, trial.case, Progress(), "")
    beyond = beyond_allowance(built, run.violations)
    return Verdict(
        passed=beyond.empty,
        severity=max(beyond["severity"], default=0.0),
        dispatch_cost=run.objective or 0.0,
        extremes=tap_figures(built, run.readings) | {"allowance_pu": allowance_pu(built)},
        violation=worst(beyond),
        cuts=None,
    )


def price(trial: Trial) -> Recourse:
    """Benders' subproblem."""
    with as_input_errors():
        testbed, choices = testbed_for(trial.task), trial.choices
        least_kw = _LEAST_STEPS * np.minimum(choices.step_kw, choices.most_kw)
        kw = np.where(trial.kw < least_kw, 0, trial.kw)
        kw[0] = kw[0] if kw.any() else least_kw[0]  # a dispatch needs a device
        fleet, settings = fleet_at(testbed, choices, kw), testbed.study.dispatch
        options = DispatchOptions(
            SolverOptions("clarabel"), False, settings.loss_cost_per_mwh / 1e3
        )
        grid = grid_of(testbed, fleet, lambda: testbed)
        return recourse(candidates_in(testbed, choices), fleet, grid, options, kw, trial.shift)


def grid_of(testbed: Testbed, fleet: Fleet, settled: Callable[[], Testbed]) -> Grid:
    """`settled` readies the feeder for this scenario, as others may have used it since."""

    def rehearse(schedule: Schedule) -> Sequence[OperatingPoint]:
        return _rehearse(settled(), fleet, schedule.p_kw, schedule.q_kvar)

    margins = testbed.study.forecast
    limits = testbed.limits.with_margin(
        _MARGIN_PU + margins.margin_pu, _MARGIN_PERCENT + margins.margin_percent
    )
    return Grid(testbed.network, limits, rehearse, testbed.equivalent)


def _rehearse(
    testbed: Testbed, fleet: Fleet, p_kw: FloatArray, q_kvar: FloatArray
) -> list[OperatingPoint]:
    testbed.feeder.connect(fleet.name, fleet.site)
    return testbed.rehearse(slice(None), p_kw, q_kvar)


def _cuts(testbed: Testbed, trial: Trial, run: Run) -> Cuts:
    p_kw, q_kvar = run.readings.device_kw, run.readings.device_kvar
    points = _rehearse(testbed, run.fleet, p_kw, q_kvar)
    candidates = candidates_in(testbed, trial.choices)
    if CONTROLLERS[trial.case].optimises:
        rules = candidates.uncoordinated(candidates.horizon(trial.kw))
        per_kw = trial.choices.per_kw(run.fleet, p_kw + 1j * q_kvar, rules)
    else:
        per_kw = candidates.marginal(trial.kw)
    network, moving = testbed.network, testbed.study.feeder.regulators == "auto"
    regulated = regulated_voltmeters(
        network, {t.element for t in testbed.feeder.start.taps if moving}
    )
    return limit_cuts(network, testbed.limits, points, trial.choices, trial.kw, per_kw, regulated)
