"""`cosim map`: what each bus can take, and what a project could have by giving way at times."""

from collections.abc import Mapping
from typing import Any

from cosim.commands.running import run_resumable_study
from cosim.config.loading import Location
from cosim.results.store import Results
from cosim.studies.mapping.bus_map import map_results


def map(
    study: Location | None = None,
    *,
    feeder: Location | None = None,
    settings: Mapping[str, Any] | None = None,
    out: Location | None = None,
    workers: int | None = None,
    quiet: bool = True,
    scheduler: str | None = None,
) -> Results:
    """Find each bus's capacity on top of the fleet, in the table `map`. The arguments are `hca`'s.

    If it is interrupted, the same call goes on with the buses that are missing.
    """
    return run_resumable_study(map_results, study, feeder, settings, out, workers, quiet, scheduler)
