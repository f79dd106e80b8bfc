"""`cosim map`: what each bus can take, and what a project could have by giving way at times."""

from collections.abc import Mapping
from typing import Any

from cosim.commands.running import Request, run_resumable_study
from cosim.config.loading import Location
from cosim.results.store import Results
from cosim.studies.mapping.bus_map import map_results
from cosim.user_code.supplied import Controllers


def map(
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
    """Find the largest project that each bus can take, on top of the study's fleet.

    If it is interrupted, the same call with the same `out` goes on with the missing buses.

    Args:
        study: A study file, a results folder, or the name of a bundled example. The default is
            a day in May on IEEE 123.
        feeder: "ieee123", "tiny" or an OpenDSS master file, in place of the study's feeder.
        settings: Keys that override the study's, as in `{"fleet.pv_percent": 80}`.
            A pandas Series or DataFrame may take the place of an input file.
        out: The folder for the results and the report. Without it, nothing is written.
        workers: How many processes run the buses. The default is one for each core.
        quiet: False shows progress on standard error.
        scheduler: The address of a Dask cluster, which then takes the workers' place.
        controllers: Your own controllers, by the name of their case. Each is a class, an object
            (see `Controller`) or "path/to/file.py:Class". They run beside the default cases,
            unless `dispatch.cases` names others.

    Returns:
        Results whose table `map` has a row for each case and bus.

    Raises:
        InputError: A setting or a file cannot be used.
        SolverError: No solver could solve a program.
        SaveError: The results could not be saved as asked. It says where they were kept.
    """
    request = Request("map", study, feeder, settings, out, workers, quiet, controllers)
    return run_resumable_study(map_results, request, scheduler)
