"""What every study command does around its own work."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from cosim.errors import as_input_errors
from cosim.loop.testbed import Testbed, open_testbed
from cosim.progress import Progress
from cosim.results.folder import ensure_replaceable
from cosim.results.store import KIND, Results
from cosim.study.load import Location, load_study


def conduct(
    work: Callable[[Testbed, Progress], Results],
    study: Location | None,
    feeder: Location | None,
    settings: Mapping[str, Any] | None,
    out: Location | None,
    workers: int | None,
    quiet: bool,
) -> Results:
    with as_input_errors(), Progress(shown=not quiet) as progress:
        resolved = load_study(study, feeder, settings)
        if out is not None:
            ensure_replaceable(Path(out), KIND)
        with open_testbed(resolved, workers) as testbed:
            results = work(testbed, progress)
        if out is None:
            return results
        with progress.bar("Writing the report"):
            return results.save(out)
