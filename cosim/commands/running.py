"""What every study command does around its own work."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from cosim.config.loading import Location, load_study, with_regulators
from cosim.errors import as_input_errors
from cosim.prepare.context import StudyContext, open_study
from cosim.progress import Progress
from cosim.results.folder import ensure_replaceable
from cosim.results.store import KIND, Results
from cosim.studies.journal import Journal


def run_study(
    work: Callable[[StudyContext, Progress], Results],
    study: Location | None,
    feeder: Location | None,
    settings: Mapping[str, Any] | None,
    out: Location | None,
    workers: int | None,
    quiet: bool,
    regulators: str,
) -> Results:
    """`regulators` is the command's own mode, for a study that sets none."""
    with as_input_errors(), Progress(shown=not quiet) as progress:
        resolved = with_regulators(load_study(study, feeder, settings), regulators)
        if out is not None:
            ensure_replaceable(Path(out), KIND)
        # On one thread, this process rounds as a worker does.
        with threadpool_limits(1), open_study(resolved, workers) as context:
            results = work(context, progress)
        if out is None:
            return results
        with progress.bar("Writing the report"):
            return results.save(out)


def run_resumable_study(
    work: Callable[[StudyContext, Progress, Journal, str | None], Results],
    study: Location | None,
    feeder: Location | None,
    settings: Mapping[str, Any] | None,
    out: Location | None,
    workers: int | None,
    quiet: bool,
    scheduler: str | None,
) -> Results:
    """For work whose finished tasks are kept beside `out`, until the results are complete."""
    with Journal(None if out is None else Path(out)) as journal:

        def journalled(context: StudyContext, progress: Progress) -> Results:
            return work(context, progress, journal, scheduler)

        results = run_study(journalled, study, feeder, settings, out, workers, quiet, "setpoint")
        if results.summary["status"] == "complete":
            journal.clear()
    return results
