"""`cosim sweep`: a plan in every cell of a grid, and the feasible space that they span."""

from collections.abc import Mapping
from typing import Any

from cosim.commands.running import run_resumable_study
from cosim.config.loading import Location
from cosim.results.store import Results
from cosim.studies.sizing.grid_sweep import sweep_results


def sweep(
    study: Location | None = None,
    *,
    feeder: Location | None = None,
    settings: Mapping[str, Any] | None = None,
    out: Location | None = None,
    workers: int | None = None,
    quiet: bool = True,
    scheduler: str | None = None,
) -> Results:
    """Find the most of `hca.der` at each pair of levels in [sweep]. The arguments are `hca`'s.

    If it is interrupted, the same call goes on with the cells that are missing.
    """
    return run_resumable_study(
        sweep_results, study, feeder, settings, out, workers, quiet, scheduler
    )
