"""`cosim simulate`: the study's fleet through the closed loop."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from cosim.commands.running import run_study
from cosim.config.loading import Location
from cosim.loop.run import Run, run_case
from cosim.prepare.audit import baseline_alone
from cosim.prepare.context import StudyContext
from cosim.progress import Progress
from cosim.results.store import Results
from cosim.results.summary import gather
from cosim.studies.forecast_cost import forecast_figures, outcome
from scenarios.fleet import Fleet


def simulate(
    study: Location | None = None,
    *,
    feeder: Location | None = None,
    settings: Mapping[str, Any] | None = None,
    out: Location | None = None,
    workers: int | None = None,
    quiet: bool = True,
) -> Results:
    """Run the time series in OpenDSS, once for each case.

    `study` is a study file or the name of a bundled example. `settings` overrides its keys, as in
    `{"fleet.pv_percent": 80}`, and `feeder` its circuit. The results are written only if `out`
    names a folder.
    """
    return run_study(_simulate, study, feeder, settings, out, workers, quiet, "auto")


def _simulate(context: StudyContext, progress: Progress) -> Results:
    fleet = context.fleet()
    runs: dict[str, Run] = {}
    cases = {}
    for case in context.study.dispatch.cases:
        runs[case] = run_case(context, fleet, case, progress, f"{case} case")
        progress.say(f"{case}: {len(runs[case].violations):,} violations")
        measure = partial(_outcome, fleet=fleet, case=case, progress=progress)
        cases[case] = forecast_figures(context, case, outcome(runs[case]), measure)
    return gather("simulate", context, runs, {"cases": cases}, warnings=baseline_alone(context))


def _outcome(context: StudyContext, fleet: Fleet, case: str, progress: Progress) -> dict[str, Any]:
    return outcome(run_case(context, fleet, case, progress, f"{case} case, for comparison"))
