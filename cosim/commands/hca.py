"""`cosim hca`: the hosting capacity of each case, in one scenario or in many."""

from collections.abc import Mapping
from typing import Any

from cosim.commands.running import Request, run_resumable_study
from cosim.config.loading import Location
from cosim.prepare.context import StudyContext
from cosim.progress import Progress
from cosim.results.store import Results
from cosim.results.typed_results import TypedResults
from cosim.studies.ensemble.monte_carlo import over_scenarios
from cosim.studies.hosting.all_cases import capacity_results
from cosim.studies.journal import Journal
from cosim.summary.hosting import HostingSummary
from cosim.user_code.supplied import Controllers


def hca(
    study: Location | None = None,
    *,
    feeder: Location | None = None,
    settings: Mapping[str, Any] | None = None,
    out: Location | None = None,
    workers: int | None = None,
    quiet: bool = True,
    scheduler: str | None = None,
    controllers: "Controllers | None" = None,
) -> Results:
    """Find how much of `hca.der` the feeder hosts in each case, and what stops it.

    With `uncertainty.scenarios` above 1, it finds the capacity in each scenario. If that is
    interrupted, the same call with the same `out` goes on with the scenarios that are missing.

    Args:
        study: A study file, a results folder, or the name of a bundled example. The default is
            a day in May on IEEE 123.
        feeder: "ieee123", "tiny" or an OpenDSS master file, in place of the study's feeder.
        settings: Keys that override the study's, as in `{"fleet.pv_percent": 80}`.
            A pandas Series or DataFrame may take the place of an input file.
        out: The folder for the results and the report. Without it, nothing is written.
        workers: How many processes run the scenarios. The default is one for each core.
        quiet: False shows progress on standard error.
        scheduler: The address of a Dask cluster, which then takes the workers' place.
        controllers: Your own controllers, by the name of their case. Each is a class, an object
            (see `Controller`) or "path/to/file.py:Class". They run beside the default cases,
            unless `dispatch.cases` names others.

    Returns:
        Results in which `summary["cases"][case]` has `capacity_percent`, `capacity_kw` and
        `limit`. The tables hold each case's run at its capacity.

    Raises:
        InputError: A setting or a file cannot be used.
        SolverError: No solver could solve a program.
        SaveError: The results could not be saved as asked. It says where they were kept.
    """
    request = Request("hca", study, feeder, settings, out, workers, quiet, controllers)
    return run_resumable_study(_hca, request, scheduler)


def _hca(
    context: StudyContext, progress: Progress, journal: Journal, scheduler: str | None
) -> TypedResults[HostingSummary]:
    if context.study.uncertainty.many:
        return over_scenarios(context, progress, journal, scheduler)
    return capacity_results(context, progress)
