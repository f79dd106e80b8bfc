"""`cosim sweep`: a plan in every cell of a grid, and the feasible space that they span."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from cosim.commands.conduct import conduct
from cosim.ensemble.journal import Journal
from cosim.results.store import Results
from cosim.sizing.sweep import sweep_results
from cosim.study.load import Location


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
    with Journal(None if out is None else Path(out)) as journal:
        work = partial(sweep_results, journal=journal, scheduler=scheduler)
        results = conduct(work, study, feeder, settings, out, workers, quiet)
        if results.summary["status"] == "complete":
            journal.clear()
    return results
