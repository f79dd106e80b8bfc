"""`cosim plan`: where and how much of each device, so that every scenario can be operated."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from cosim.commands.running import Request, run_study
from cosim.config.loading import Location
from cosim.results.store import Results
from cosim.studies.sizing.planning import plan_results


def plan(
    study: Location | None = None,
    *,
    feeder: Location | None = None,
    settings: Mapping[str, Any] | None = None,
    out: Location | None = None,
    workers: int | None = None,
    quiet: bool = True,
    scheduler: str | None = None,
) -> Results:
    """Site and size the devices for each case, and prove the plan in OpenDSS in each scenario.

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

    Returns:
        Results whose tables `placement_static` and `placement_dynamic` list the devices, in the
        form that `fleet.placement` takes.

    Raises:
        InputError: A setting or a file cannot be used.
        SolverError: No solver could solve a program.
        SaveError: The results could not be saved as asked. It says where they were kept.
    """
    request = Request("plan", study, feeder, settings, out, workers, quiet)
    return run_study(partial(plan_results, scheduler=scheduler), request)
