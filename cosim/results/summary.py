"""The figures of summary.json."""

import platform
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from cosim.config.writing import study_text
from cosim.limits.voltage import voltage_levels
from cosim.loop.run import Run
from cosim.prepare.audit import assumptions, audit
from cosim.prepare.context import StudyContext
from cosim.results import dispatch_record, market
from cosim.results.piecewise import as_tables
from cosim.results.store import Results
from cosim.results.tables import study_tables
from cosim.summary.base import FORMAT
from dss_models.engine import instance

_PACKAGES = ("dss-cosim", "dss-python", "clarabel", "gurobipy", "pyscipopt", "numpy")


def gather(
    command: str,
    context: StudyContext,
    runs: Mapping[str, Run],
    additions: Mapping[str, Any] | None = None,
    tables: Mapping[str, pd.DataFrame] | None = None,
    warnings: Sequence[str] = (),
) -> Results:
    """Results of some runs. `additions` are merged into the summary, key by key."""
    study, network = context.study, context.network
    tables = as_tables({**study_tables(context, runs), **(tables or {})})
    summary = {
        "format": FORMAT,
        "command": command,
        "status": "complete",
        "versions": versions(),
        "warnings": [
            *warnings,
            *(
                said
                for case, run in runs.items()
                for said in dispatch_record.warnings(context, case, run)
            ),
            *(_clipping_warning(case, run) for case, run in runs.items() if run.clipping.count),
            *_caveats(runs),
            *context.inputs.warnings,
            *audit(context),
        ],
        "assumptions": assumptions(context),
        "inputs": context.inputs.descriptions,
        "feeder": {
            "name": network.name,
            "buses": len(network.buses.name),
            "nodes": len(network.nodes),
            "loads": len(network.loads.name),
            "frequency_hz": network.frequency_hz,
            "levels_kv": voltage_levels(network),
            "dead_nodes": len(network.dead_nodes),
            "nameplate_kw": network.nameplate_kw.sum(),
            "homes": context.premises.homes.sum(),
            "regulators": study.feeder.regulators,
            "start_taps": {tap.transformer: tap.position for tap in context.feeder.start.taps},
        },
        "period": {
            "start": context.scenario.timeline.start,
            "hours": context.scenario.timeline.steps * study.time.step_minutes / 60,
            "step_minutes": study.time.step_minutes,
            "kind": study.time.period,
        },
        "cases": {
            case: _case(context, run, market.earned_by_kind(tables["settlement"], case))
            for case, run in runs.items()
        },
        "tables": sorted(tables),
    }
    for case in runs.keys() & context.setup.controllers.keys():
        supplied = context.setup.controllers[case]
        own = {"controller": {"name": supplied.description, "digest": supplied.digest}}
        summary = merged(summary, {"cases": {case: own}})
    summary = plain(merged(summary, additions or {}))
    return Results(
        summary,
        tables,
        study_text(study),
        context.feeder.files(context.profile_pu, study.time.step_minutes),
    )


def versions() -> dict[str, str]:
    packages = {name: version(name) for name in _PACKAGES}
    return {**packages, "opendss": instance.version(), "python": platform.python_version()}


def worst(violations: pd.DataFrame) -> dict[str, Any] | None:
    return None if violations.empty else dict(violations.iloc[0].drop("severity"))


def plain(value: Any) -> Any:
    """The same in the types that JSON has; what is not a number is null."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return plain(value.item())
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value.isoformat() if hasattr(value, "isoformat") else value


def _case(context: StudyContext, run: Run, settled: dict[str, float]) -> dict[str, Any]:
    step_h, fleet = context.scenario.timeline.step_h, run.fleet
    curtailed = [
        run.level[-1, part] for g, part in fleet.parts() if g.level_name == "curtailed_kwh"
    ]
    figures: dict[str, Any] = {
        **context.limits.extremes(run.readings),
        "losses_kwh": step_h * np.nansum(run.readings.losses_kw),
        "curtailed_kwh": np.sum(curtailed),
        "violations": len(run.violations),
        "worst_violation": worst(run.violations),
        "fleet_kw": {group.kind: group.rating_kw.sum() for group in fleet.groups},
    }
    if highest := context.limits.highest_further(run.readings):
        figures["highest"] = highest
    if run.objective is not None:
        figures["objective"] = run.objective
        figures |= dispatch_record.findings(run)
    if run.clipping.count:
        figures["clipped_setpoints"] = run.clipping.count
    figures["settlement"] = settled
    return figures


def _clipping_warning(case: str, run: Run) -> str:
    worst = run.clipping
    return (
        f"In the {case} case, setpoints outside a device's rating or state were clipped: "
        f"{worst.count:,}. The furthest was {worst.asked:,.4g} {worst.unit} for {worst.device} at "
        f"{worst.time:%Y-%m-%d %H:%M}, where {worst.applied + 0.0:,.4g} was applied. "
        "The observation's p_min_kw, p_max_kw and kvar_per_kw give the bounds."
    )


def _caveats(runs: Mapping[str, Run]) -> list[str]:
    said = {
        group.kind: words
        for run in runs.values()
        for group, part in run.fleet.parts()
        if (words := group.caveat(run.level[:, part]))
    }
    return list(said.values())


def merged(tree: Mapping[str, Any], additions: Mapping[str, Any]) -> dict[str, Any]:
    whole = dict(tree)
    for key, value in additions.items():
        both = isinstance(value, Mapping) and isinstance(tree.get(key), Mapping)
        whole[key] = merged(tree[key], value) if both else value
    return whole
