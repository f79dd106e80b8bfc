"""Measure what forecast errors cost a coordinated case, and how much re-planning recovers."""

from collections.abc import Callable, Mapping
from typing import Any

from cosim.control.registry import optimises
from cosim.loop.run import Run
from cosim.prepare.context import StudyContext
from scenarios.uncertainty.forecast import ERRORS

Figures = Mapping[str, Any]


def outcome(run: Run) -> dict[str, Any]:
    """Return the figures by which runs under different forecasts are compared."""
    return {"objective": run.objective, "violations": len(run.violations)}


def forecast_figures(
    context: StudyContext,
    case: str,
    as_studied: Figures,
    measure: Callable[[StudyContext], Figures],
) -> dict[str, Any]:
    """Return the `forecast` part of a case's summary, or nothing if no comparison applies.

    `as_studied` holds the case's figures under the study's own settings. `measure` computes the
    same figures for another context: one with a perfect forecast, or one with no re-planning.
    """
    study = context.study
    if not (study.forecast.any and study.forecast.compare and optimises(case)):
        return {}
    horizon_hours = study.dispatch.horizon_hours
    without_replanning = context.with_settings("dispatch", replan_hours=None)
    # With a perfect forecast, re-planning cannot improve a schedule that covers the whole period.
    for_perfect = without_replanning if horizon_hours >= study.time.hours else context
    no_errors = dict.fromkeys([*ERRORS, "margin_pu", "margin_percent"], 0.0)
    perfect = measure(for_perfect.with_settings("forecast", **no_errors))
    if (study.dispatch.replan_hours or horizon_hours) >= min(horizon_hours, study.time.hours):
        # The study itself does not re-plan, so there is nothing more to compare.
        return {"forecast": {"perfect": perfect, "planned_once": as_studied}}
    planned_once = measure(without_replanning)
    recovered = {}
    for key in as_studied:
        lost = perfect[key] - planned_once[key]
        recovered[key] = (
            100 * (as_studied[key] - planned_once[key]) / lost if abs(lost) > 1e-6 else None
        )
    return {
        "forecast": {
            "perfect": perfect,
            "planned_once": planned_once,
            "replanned": as_studied,
            "recovered_percent": recovered,
        }
    }
