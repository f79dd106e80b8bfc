"""`cosim hca`: the hosting capacity of each case, in one scenario or in many."""

from collections.abc import Mapping
from typing import Any

from cosim.commands.running import run_resumable_study
from cosim.config.loading import Location
from cosim.prepare.context import StudyContext
from cosim.progress import Progress
from cosim.results.store import Results
from cosim.studies.ensemble.monte_carlo import over_scenarios
from cosim.studies.hosting.all_cases import capacity_results
from cosim.studies.journal import Journal


def hca(
    study: Location | None = None,
    *,
    feeder: Location | None = None,
    settings: Mapping[str, Any] | None = None,
    out: Location | None = None,
    workers: int | None = None,
    quiet: bool = True,
    scheduler: str | None = None,
) -> Results:
    """Find how much of `hca.der` the feeder hosts in each case, and what stops it.

    The arguments are those of `simulate`. With `uncertainty.scenarios` above 1, the scenarios run
    in `workers` processes, or on the Dask cluster at the address `scheduler`.
    """
    return run_resumable_study(_hca, study, feeder, settings, out, workers, quiet, scheduler)


def _hca(
    context: StudyContext, progress: Progress, journal: Journal, scheduler: str | None
) -> Results:
    if context.study.uncertainty.many:
        return over_scenarios(context, progress, journal, scheduler)
    return capacity_results(context, progress)
