"""How a run's plans were found, and how far they can be trusted."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cosim.loop.run import Run
from cosim.prepare.context import StudyContext


def findings(run: Run) -> dict[str, Any]:
    plans = [plan for _, plan in run.dispatches]
    found: dict[str, Any] = {
        "relaxation_gap": sum(plan.relaxation_gap for plan in plans),
        "solver": "+".join(sorted({name for plan in plans for name in plan.solvers})) or "none",
    }
    if certificates := [plan.certificate for plan in plans if plan.certificate]:
        found["exact"] = {
            "gap_percent": max(certificate.gap_percent for certificate in certificates),
            "saved": sum(certificate.start - certificate.best for certificate in certificates),
            "timed_out": sum(certificate.timed_out for certificate in certificates),
        }
    if rounds := [log for plan in plans for log in plan.residuals]:
        found["distributed"] = {
            "converged": all(plan.converged for plan in plans),
            "iterations": sum(len(log.mismatch_kw) for log in rounds),
            "mismatch_kw": max(
                plan.residuals[-1].mismatch_kw[-1] for plan in plans if plan.residuals
            ),
        }
    if len(model := _model(run)):
        found["branch_flow"] = {
            "cone_gap_kva": model["cone_gap_kva"].max(),
            "exact": not any(plan.prediction.inexact for plan in plans if plan.prediction),
            "tightened": model["tightened"].any(),
            "voltage_error_pu": model["voltage_error_pu"].max(),
            "losses_error_percent": 100
            * (model["model_losses_kw"].sum() / max(model["losses_kw"].sum(), 1e-9) - 1),
        }
    if held_back := obstacles(run):
        found["obstacles"] = held_back
    return found


def obstacles(run: Run) -> list[dict[str, Any]]:
    """What held the devices back, in the plan under which the run did worst."""
    if run.passed:
        return []
    step = int(run.steps[run.times.get_loc(run.violations["time"].iloc[0])])
    applied = (result for window, result in run.dispatches if step in window.committed)
    return [
        {"kind": each.kind, "rule": each.rule, "count": len(each.devices), "first": each.devices[0]}
        for result in applied
        for each in result.obstacles
    ]


def dispatch_tables(run: Run) -> dict[str, pd.DataFrame]:
    rows = [
        (run.times[window.steps[0]], number, iteration, kw, 1e3 * per_kwh)
        for window, plan in run.dispatches
        for number, log in enumerate(plan.residuals, 1)
        for iteration, (kw, per_kwh) in enumerate(
            zip(log.mismatch_kw, log.price_error_per_kwh, strict=True), 1
        )
    ]
    columns = ["time", "round", "iteration", "mismatch_kw", "price_error_per_mwh"]
    found = {"residuals": pd.DataFrame(rows, columns=columns), "branch_flow": _model(run)}
    return {name: table for name, table in found.items() if len(table)}


def warnings(context: StudyContext, case: str, run: Run) -> Iterator[str]:
    plans, settings = [plan for _, plan in run.dispatches], context.study.dispatch
    if count := sum(plan.fell_back for plan in plans):
        yield (
            f"In {count} of the {case} case's plans no optimised schedule did as well in OpenDSS "
            "as the devices' own rules, so those were applied."
        )
    if count := sum(not plan.converged for plan in plans):
        yield (
            f"In {count} of the {case} case's plans the distributed agents did not converge in the "
            f"{settings.iterations} iterations that a round allows. The sites' last answers were "
            "applied and judged by OpenDSS, but a better plan may exist. Raise dispatch.iterations."
        )
    if count := sum(int((~plan.prices.cleared).sum()) for plan in plans if plan.prices):
        yield (
            f"In {count} of the {case} case's steps the market did not clear, as when a plan "
            "cannot keep a limit with its margin. They are priced for energy and losses alone."
        )
    if gaps := [
        plan.certificate.gap_percent
        for plan in plans
        if plan.certificate and plan.certificate.timed_out
    ]:
        yield (
            f"In {len(gaps)} of the {case} case's plans branch and bound ran out of time, with a "
            f"gap of up to {max(gaps):.2g} %. Raise dispatch.time_limit_seconds to close it."
        )
    if gaps := [
        p.prediction.cone_gap_kva.max() for p in plans if p.prediction and p.prediction.inexact
    ]:
        yield (
            f"In {len(gaps)} of the {case} case's plans the cone relaxation was not exact: it "
            f"invented up to {max(gaps):,.3g} kVA of losses. The model was tightened so that it "
            "could not."
        )
    if any(plan.prediction.corrected for plan in plans if plan.prediction):
        yield (
            "OpenDSS did not accept the branch-flow model's first plan, so the model's limits were "
            "moved by its error."
        )


def _model(run: Run) -> pd.DataFrame:
    """The branch-flow model's picture of each step, beside what OpenDSS found."""
    parts = [
        pd.DataFrame(
            {
                "time": run.times[steps],
                "cone_gap_kva": prediction.cone_gap_kva,
                "tightened": prediction.inexact or prediction.corrected,
                "voltage_error_pu": np.abs(
                    run.readings.voltage_pu[steps] - prediction.voltage_pu
                ).max(1),
                "model_losses_kw": prediction.losses_kw,
                "losses_kw": run.readings.losses_kw[steps],
            }
        )
        for window, plan in run.dispatches
        if (prediction := plan.prediction) and (steps := list(window.committed))
    ]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
