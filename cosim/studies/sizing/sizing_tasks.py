"""The tasks that a worker runs for given sizes in one scenario: checks, and Benders subproblems."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.control.registry import optimises
from cosim.errors import as_input_errors
from cosim.loop.closed_loop import run_case
from cosim.loop.judging import worst_violation
from cosim.loop.run import Run
from cosim.loop.tap_allowance import allowance_pu, beyond_allowance, tap_figures
from cosim.prepare.context import StudyContext
from cosim.progress import Progress
from cosim.studies.ensemble.scenario_task import Task, context_for
from cosim.studies.sizing.first_stage import candidates_in, fleet_at
from cosim.summary.real_taps import (
    TapCheck,
)
from cosim.summary.violations import Extremes, Violation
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

# Sizing keeps this far from the limits. Its program relaxes the devices' modes, such as charging or
# discharging, and real devices can do a little less than relaxed ones.
_MARGIN_PU, _MARGIN_PERCENT = 0.0002, 0.2
# A subproblem leaves out sizes below this share of a step, which only cause numerical trouble.
_LEAST_STEP_SHARE = 0.05


@dataclass(frozen=True)
class SizingTask:
    """One scenario, and the sizes to run in it."""

    task: Task
    choices: SizingChoices
    kw: FloatArray
    case: str = ""
    always_cuts: bool = False  # if false, cuts are made only for a run that fails
    shift: ComplexArray | float = 0.0  # a guess at what coordination adds to each kW's injection


@dataclass(frozen=True)
class Verdict:
    """The result of running the closed loop in OpenDSS with given sizes, in one scenario."""

    passed: bool
    severity: float  # of the worst limit; infinite for divergence or unmet service
    dispatch_cost: float
    extremes: Extremes
    violation: Violation | None  # the worst one
    cuts: Cuts | None  # linear limits on the sizes; None if not wanted, or if the run diverged
    tap_check: TapCheck | None = None  # if the run had the controls as built


def judge(sizing_task: SizingTask) -> Verdict:
    """Run the closed loop with the task's sizes, and return whether it keeps the limits."""
    with as_input_errors():
        context = context_for(sizing_task.task)
        fleet = fleet_at(context, sizing_task.choices, sizing_task.kw)
        run = run_case(context, fleet, sizing_task.case, Progress(), "")
        severity = float(np.nanmax(context.limits.severity(run.readings), initial=-np.inf))
        severity = max(severity, *run.violations["severity"].head(1), -np.inf)
        needs_cuts = (sizing_task.always_cuts or not run.passed) and run.readings.converged.all()
        return Verdict(
            passed=run.passed,
            severity=severity,
            dispatch_cost=run.objective or 0.0,
            extremes=Extremes(**context.limits.extremes(run.readings)),
            violation=worst_violation(run.violations),
            cuts=_cuts(context, sizing_task, run) if needs_cuts else None,
        )


def judge_with_real_taps(sizing_task: SizingTask) -> Verdict:
    """Run the closed loop with the controls as built.

    The run passes if no limit is exceeded by more than the regulators' dead bands explain.
    """
    with as_input_errors():
        as_built = context_for(sizing_task.task).with_real_taps()
        fleet = fleet_at(as_built, sizing_task.choices, sizing_task.kw)
        run = run_case(as_built, fleet, sizing_task.case, Progress(), "")
    beyond = beyond_allowance(as_built, run.violations)
    figures = tap_figures(as_built, run.readings)
    return Verdict(
        passed=beyond.empty,
        severity=max(beyond["severity"], default=0.0),
        dispatch_cost=run.objective or 0.0,
        extremes=figures,
        violation=worst_violation(beyond),
        cuts=None,
        tap_check=TapCheck(**figures.given_fields(), allowance_pu=allowance_pu(as_built)),
    )


def solve_subproblem(sizing_task: SizingTask) -> Recourse:
    """Solve the Benders subproblem: dispatch the scenario at these sizes, and return its cuts."""
    with as_input_errors():
        context, choices = context_for(sizing_task.task), sizing_task.choices
        least_kw = _LEAST_STEP_SHARE * np.minimum(choices.step_kw, choices.most_kw)
        kw = np.where(sizing_task.kw < least_kw, 0, sizing_task.kw)
        kw[0] = kw[0] if kw.any() else least_kw[0]  # a dispatch needs a device
        fleet, settings = fleet_at(context, choices, kw), context.study.dispatch
        options = DispatchOptions(
            SolverOptions("clarabel"), False, settings.loss_cost_per_mwh / 1e3
        )
        grid = feeder_access(context, fleet, lambda: context)
        return recourse(
            candidates_in(context, choices), fleet, grid, options, kw, sizing_task.shift
        )


def feeder_access(
    context: StudyContext, fleet: Fleet, ready_context: Callable[[], StudyContext]
) -> FeederAccess:
    """Return the network, the limits and the trial power flow that an optimiser needs.

    `ready_context` is called before each trial power flow. It sets the feeder up for this scenario
    again, as another scenario may have used the feeder since.
    """

    def trial_power_flow(schedule: Schedule) -> Sequence[OperatingPoint]:
        return _trial_power_flow(ready_context(), fleet, schedule.p_kw, schedule.q_kvar)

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
    """Linearise the limits that a run broke or came near, as limits on the sizes."""
    p_kw, q_kvar = run.readings.device_kw, run.readings.device_kvar
    points = _trial_power_flow(context, run.fleet, p_kw, q_kvar)
    candidates = candidates_in(context, sizing_task.choices)
    if optimises(sizing_task.case):
        uncoordinated_per_kw = candidates.uncoordinated(candidates.horizon(sizing_task.kw))
        per_kw = sizing_task.choices.per_kw(run.fleet, p_kw + 1j * q_kvar, uncoordinated_per_kw)
    else:
        per_kw = candidates.marginal(sizing_task.kw)
    network, taps_move = context.network, context.study.feeder.regulators == "auto"
    regulated = regulated_voltmeters(
        network, {t.element for t in context.feeder.start.taps if taps_move}
    )
    return limit_cuts(
        network, context.limits, points, sizing_task.choices, sizing_task.kw, per_kw, regulated
    )
