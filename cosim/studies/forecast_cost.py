"""What forecast errors cost a coordinated case, and how much of that re-planning wins back."""

from collections.abc import Callable, Mapping
from typing import Any

from cosim.control.registry import optimises
from cosim.loop.run import Run
from cosim.prepare.context import StudyContext
from scenarios.uncertainty.forecast import ERRORS

Figures = Mapping[str, Any]


def outcome(run: Run) -> dict[str, Any]:
    return {"objective": run.objective, "violations": len(run.violations)}


def forecast_figures(
    context: StudyContext, case: str, own: Figures, measure: Callable[[StudyContext], Figures]
) -> dict[str, Any]:
    """Additions to a case's summary. `measure` gives for another context what `own` has."""
    study = context.study
    if not (study.forecast.any and study.forecast.compare and optimises(case)):
        return {}
    horizon_hours = study.dispatch.horizon_hours
    once = context.with_settings("dispatch", replan_hours=None)
    # With nothing to learn, a plan that already sees the whole period is not worth making again.
    knowing = once if horizon_hours >= study.time.hours else context
    exact = dict.fromkeys([*ERRORS, "margin_pu", "margin_percent"], 0.0)
    perfect = measure(knowing.with_settings("forecast", **exact))
    if (study.dispatch.replan_hours or horizon_hours) >= min(horizon_hours, study.time.hours):
        return {"forecast": {"perfect": perfect, "planned_once": own}}
    stale = measure(once)
    recovered = {
        key: 100 * (own[key] - stale[key]) / lost
        if abs(lost := perfect[key] - stale[key]) > 1e-6
        else None
        for key in own
    }
    return {
        "forecast": {
            "perfect": perfect,
            "planned_once": stale,
            "replanned": own,
            "recovered_percent": recovered,
        }
    }
