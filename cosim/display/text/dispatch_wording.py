"""Describe in words how a case's schedules were found."""

from collections.abc import Sequence

from cosim.display.text.formatting import Column, format_number
from cosim.summary.dispatch import (
    BranchAndBound,
    BranchFlowAccuracy,
    CapacityOutcome,
    DistributedDispatch,
    ForecastEffect,
    Outcome,
)
from cosim.summary.study import Case
from cosim.summary.violations import Obstacle

# What each constraint means for a device that it restricts. The text follows the device's name.
_CONSTRAINTS = {
    "fixed_power": "may not be curtailed",
    "firm_load": "cannot wait",
    "power_factor_absorbing": "can absorb no more reactive power",
    "power_factor_injecting": "can inject no more reactive power",
    "rating": "can run no harder",
    "inverter_kva": "cannot exceed the inverter's kVA",
    "highest_energy_kwh": "can store no more",
    "lowest_energy_kwh": "can spare no more charge",
    "highest_indoor_c": "cannot go above the comfort band",
    "lowest_indoor_c": "cannot go below the comfort band",
    "highest_tank_c": "cannot exceed the tank's highest temperature",
    "lowest_tank_c": "cannot go below the tank's lowest temperature",
    "highest_backlog_kwh": "can put off no more work",
    "lowest_backlog_kwh": "can bring no more work forward",
    "ramp_up": "can ramp no faster",
    "ramp_down": "can ramp no faster",
}
_OUTCOME_NAMES = {
    "capacity_percent": "the capacity",
    "objective": "the cost",
    "violations": "the violations",
}


def column(case: Case) -> Column:
    """Return the case's entries on its solver and its method of dispatch."""
    return {
        "Solver": case.solver,
        "Branch and bound": _branch_and_bound(case.exact) if case.exact else None,
        "Agents": _agents(case.distributed) if case.distributed else None,
        "Branch-flow model": _branch_flow(case.branch_flow) if case.branch_flow else None,
        "Forecast error": _forecast_effect(case.forecast) if case.forecast else None,
    }


def describe_obstacles(obstacles: Sequence[Obstacle]) -> str:
    """Say which devices could not help to relieve a limit, and why."""
    phrases = []
    for obstacle in obstacles:
        others = f" and {obstacle.count - 1:,} more" if obstacle.count > 1 else ""
        fallback = f"cannot pass the {obstacle.rule.replace('_', ' ')}"
        phrases.append(f"{obstacle.first}{others} {_CONSTRAINTS.get(obstacle.rule, fallback)}")
    return "; ".join(phrases)


def _branch_and_bound(search: BranchAndBound) -> str:
    gap = format_number(search.gap_percent, ".3f")
    return f"within {gap} % of the optimum; saved {search.saved:,.2f} $"


def _agents(agents: DistributedDispatch) -> str:
    verdict = "converged" if agents.converged else "did not converge"
    return (
        f"{verdict}; {agents.iterations:,} iterations in all; mismatch {agents.mismatch_kw:.2g} kW"
    )


def _branch_flow(accuracy: BranchFlowAccuracy) -> str:
    return (
        f"relaxation {'exact' if accuracy.exact else 'not exact'}, gap "
        f"{accuracy.cone_gap_kva:,.2f} kVA; off OpenDSS by up to "
        f"{format_number(accuracy.voltage_error_pu, '.5f')} pu, and by "
        f"{format_number(accuracy.losses_error_percent, '+.2f')} % in losses"
    )


def _forecast_effect(effect: ForecastEffect) -> str:
    text = f"without it {_outcome(effect.perfect)}; planned once {_outcome(effect.planned_once)}"
    if effect.replanned is None:
        return f"{text}. To re-plan, put dispatch.replan_hours below the horizon and period"
    text += f"; re-planned {_outcome(effect.replanned)}"
    recovered = [
        f"{percent:.0f} % of the error's effect on {_OUTCOME_NAMES[figure]}"
        for figure, percent in (effect.recovered_percent or {}).items()
        if percent is not None
    ]
    return f"{text}. Re-planning recovers {' and '.join(recovered)}" if recovered else text


def _outcome(outcome: Outcome) -> str:
    if isinstance(outcome, CapacityOutcome):
        return f"{outcome.capacity_percent:g} %"
    return f"{format_number(outcome.objective, ',.2f')} $, violations: {outcome.violations:,}"
