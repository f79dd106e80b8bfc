"""What a worker does with some sizes in one scenario."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.control.registry import optimises
from cosim.errors import as_input_errors
from cosim.loop.closed_loop import run_case
from cosim.loop.run import Run
from cosim.loop.tap_allowance import allowance_pu, beyond_allowance, tap_figures
from cosim.prepare.context import StudyContext
from cosim.progress import Progress
from cosim.results.summary import worst
from cosim.studies.ensemble.scenario_task import Task, context_for
from cosim.studies.sizing.first_stage import candidates_in, fleet_at
from dss_models.network.model import ComplexArray
from dss_models.network.readings import OperatingPoint
from dss_models.network.topology import regulated_voltmeters
from optimizers.dispatch.problem import DispatchOptions, FeederAccess
from optimizers.sizing.choices import SizingChoices
from optimizers.sizing.cuts import Cuts, limit_cuts
from optimizers.sizing.recourse import Recourse, recourse
from optimizers.solvers.selection import SolverOptions
from scenarios.arrays import FloatArray
from scenarios.fleet import Fleet, Schedule

# Sizing keeps this far from the limits, since real modes can do a little less than relaxed ones.
_MARGIN_PU, _MARGIN_PERCENT = 0.0002, 0.2
_LEAST_STEPS = 0.05  # a smaller device only upsets the solver


@dataclass(frozen=True)
class SizingTask:
    task: Task
    choices: SizingChoices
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


def judge(sizing_task: SizingTask) -> Verdict:
    with as_input_errors():
        context = context_for(sizing_task.task)
        fleet = fleet_at(context, sizing_task.choices, sizing_task.kw)
        run = run_case(context, fleet, sizing_task.case, Progress(), "")
        severity = float(np.nanmax(context.limits.severity(run.readings), initial=-np.inf))
        severity = max(severity, *run.violations["severity"].head(1), -np.inf)
        wanted = (sizing_task.always_cuts or not run.passed) and run.readings.converged.all()
        return Verdict(
            passed=run.passed,
            severity=severity,
            dispatch_cost=run.objective or 0.0,
            extremes=context.limits.extremes(run.readings),
            violation=worst(run.violations),
            cuts=_cuts(context, sizing_task, run) if wanted else None,
        )


def judge_with_real_taps(sizing_task: SizingTask) -> Verdict:
    """It passes if no limit is exceeded by more than the regulators' dead bands explain."""
    with as_input_errors():
        built = context_for(sizing_task.task).with_real_taps()
        fleet = fleet_at(built, sizing_task.choices, sizing_task.kw)
        run = run_case(built, fleet, sizing_task.case, Progress(), "")
    beyond = beyond_allowance(built, run.violations)
    return Verdict(
        passed=beyond.empty,
        severity=max(beyond["severity"], default=0.0),
        dispatch_cost=run.objective or 0.0,
        extremes=tap_figures(built, run.readings) | {"allowance_pu": allowance_pu(built)},
        violation=worst(beyond),
        cuts=None,
    )


def price(sizing_task: SizingTask) -> Recourse:
    """Benders' subproblem."""
    with as_input_errors():
        context, choices = context_for(sizing_task.task), sizing_task.choices
        least_kw = _LEAST_STEPS * np.minimum(choices.step_kw, choices.most_kw)
        kw = np.where(sizing_task.kw < least_kw, 0, sizing_task.kw)
        kw[0] = kw[0] if kw.any() else least_kw[0]  # a dispatch needs a device
        fleet, settings = fleet_at(context, choices, kw), context.study.dispatch
        options = DispatchOptions(
            SolverOptions("clarabel"), False, settings.loss_cost_per_mwh / 1e3
        )
        grid = grid_of(context, fleet, lambda: context)
        return recourse(
            candidates_in(context, choices), fleet, grid, options, kw, sizing_task.shift
        )


def grid_of(
    context: StudyContext, fleet: Fleet, settled: Callable[[], StudyContext]
) -> FeederAccess:
    """`settled` readies the feeder for this scenario, as others may have used it since."""

    def trial_power_flow(schedule: Schedule) -> Sequence[OperatingPoint]:
        return _trial_power_flow(settled(), fleet, schedule.p_kw, schedule.q_kvar)

    margins = context.study.forecast
    limits = context.limits.with_margin(
        _MARGIN_PU + margins.margin_pu, _MARGIN_PERCENT + margins.margin_percent
    )
    return FeederAccess(context.network, limits, trial_power_flow, context.equivalent)


def _trial_power_flow(
    context: StudyContext, fleet: Fleet, p_kw: FloatArray, q_kvar: FloatArray
) -> list[OperatingPoint]:
    context.feeder.connect(fleet.name, fleet.site)
    return context.trial_power_flow(slice(None), p_kw, q_kvar)


def _cuts(context: StudyContext, sizing_task: SizingTask, run: Run) -> Cuts:
    p_kw, q_kvar = run.readings.device_kw, run.readings.device_kvar
    points = _trial_power_flow(context, run.fleet, p_kw, q_kvar)
    candidates = candidates_in(context, sizing_task.choices)
    if optimises(sizing_task.case):
        rules = candidates.uncoordinated(candidates.horizon(sizing_task.kw))
        per_kw = sizing_task.choices.per_kw(run.fleet, p_kw + 1j * q_kvar, rules)
    else:
        per_kw = candidates.marginal(sizing_task.kw)
    network, moving = context.network, context.study.feeder.regulators == "auto"
    regulated = regulated_voltmeters(
        network, {t.element for t in context.feeder.start.taps if moving}
    )
    return limit_cuts(
        network, context.limits, points, sizing_task.choices, sizing_task.kw, per_kw, regulated
    )
