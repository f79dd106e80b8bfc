"""`cosim plan`: where and how much of each device, so that every scenario can be operated."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from cosim.commands.running import run_study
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
    """Site and size the devices for each case, and prove the plan in OpenDSS.

    The arguments are those of `hca`. The tables `placement_static` and `placement_dynamic` are
    what `fleet.placement` takes.
    """
    work = partial(plan_results, scheduler=scheduler)
    return run_study(work, study, feeder, settings, out, workers, quiet, "setpoint")
