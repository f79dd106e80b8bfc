"""The parts of a summary that say how a case's schedules were found, and how good they are."""

from collections.abc import Mapping

from cosim.summary.base import Number, SummaryPart


class BranchAndBound(SummaryPart):
    """The outcome of branch and bound, which `dispatch.exact` turns on."""

    gap_percent: Number  # the most by which any schedule's cost may exceed the optimum
    saved: Number  # dollars gained over the schedules from which branch and bound started
    timed_out: int  # how many schedules reached `dispatch.time_limit_seconds`


class DistributedDispatch(SummaryPart):
    """The outcome of dispatch by agents, with `dispatch.coordination = "distributed"`."""

    converged: bool  # true if the agents agreed on every schedule
    iterations: int  # added up over all rounds and schedules
    mismatch_kw: Number  # the largest disagreement that was left in any schedule


class BranchFlowAccuracy(SummaryPart):
    """How the branch-flow model, with `dispatch.network = "branch-flow"`, compares with OpenDSS."""

    cone_gap_kva: Number  # the most losses that the cone relaxation invented at any step
    exact: bool  # true if the relaxation was exact in every schedule
    tightened: bool  # true if the model was tightened, or its limits were moved by its error
    voltage_error_pu: Number  # the largest difference from OpenDSS's voltages
    losses_error_percent: Number  # by how much the model's total losses exceed OpenDSS's


class RunOutcome(SummaryPart):
    """The figures by which `cosim simulate` measures the effect of forecast errors."""

    objective: Number  # the dispatch cost in dollars
    violations: int


class CapacityOutcome(SummaryPart):
    """The figure by which `cosim hca` measures the effect of forecast errors."""

    capacity_percent: Number


Outcome = RunOutcome | CapacityOutcome


class ForecastEffect(SummaryPart):
    """What forecast errors cost a coordinated case, and how much of that re-planning recovers."""

    perfect: Outcome  # with no forecast error
    planned_once: Outcome  # with the errors, and each schedule applied to its end
    replanned: Outcome | None = None  # with the errors and `dispatch.replan_hours`
    # For each figure of the outcomes, by its key:
    # 100 (replanned - planned_once) / (perfect - planned_once), or None if the errors cost nothing.
    recovered_percent: Mapping[str, Number | None] | None = None
