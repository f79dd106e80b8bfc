"""`cosim compare`: two studies of one feeder, against tolerances."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from cosim.config.loading import Location
from cosim.errors import InputError, as_input_errors
from cosim.progress import Progress
from cosim.results.folder import ensure_replaceable
from cosim.results.store import KIND, Results
from cosim.studies.comparison.comparison_settings import Settings, stored_settings
from cosim.studies.comparison.opening_sides import open_sides
from cosim.studies.comparison.verdict import judge


def compare(
    a: Results | Location,
    b: Results | Location | None = None,
    *,
    case: str | None = None,
    case_a: str | None = None,
    case_b: str | None = None,
    time: str | datetime | None = None,
    step: int | None = None,
    start: str | datetime | None = None,
    master_steps: int | None = None,
    circuit: Location | None = None,
    monitors: Mapping[str, str] | None = None,
    tolerance_pu: float | None = None,
    tolerance_percent: float | None = None,
    tolerance_amps: float | None = None,
    match_all: bool = False,
    out: Location | None = None,
    quiet: bool = True,
) -> Results:
    """Compare voltages and currents; `summary["passed"]` says whether they are within tolerance.

    Each side is results, an OpenDSS master file, or a file or folder of OpenDSS's exports. With no
    `b`, `a` is the study.toml of an earlier comparison. The other arguments are the command's
    options, which docs/compare.md explains. The results are written only if `out` names a folder.
    """
    given = {
        "case_a": case_a or case,
        "case_b": case_b or case,
        "time": time and str(time),
        "step": step,
        "start": start and str(start),
        "master_steps": master_steps,
        "circuit": circuit and str(circuit),
        "monitors": monitors or None,
        "tolerance_pu": tolerance_pu,
        "tolerance_percent": tolerance_percent,
        "tolerance_amps": tolerance_amps,
        "match_all": match_all or None,
    }
    with as_input_errors(), Progress(shown=not quiet) as progress:
        values: dict[str, Any] = (
            stored_settings(Path(_source(a))) if b is None else {"a": _source(a), "b": _source(b)}
        )
        settings = Settings.checked(values | {k: v for k, v in given.items() if v is not None})
        if out is not None:
            _ensure_apart(Path(out), settings)
            ensure_replaceable(Path(out), KIND)
        first = a if isinstance(a, Results) else settings.a
        second = b if isinstance(b, Results) else settings.b
        results = judge(open_sides(first, second, settings, progress), settings).for_user()
        if out is None:
            return results
        with progress.bar("Writing the report"):
            return results.save(out)


def _source(side: Results | Location) -> str:
    return str(side.folder or "results in memory") if isinstance(side, Results) else str(side)


def _ensure_apart(out: Path, settings: Settings) -> None:
    for source in (settings.a, settings.b):
        side = Path(source).resolve()
        inside_results = out.resolve().is_relative_to(side) and (side / "summary.json").exists()
        if side.is_relative_to(out.resolve()) or inside_results:
            raise InputError(
                f"Writing to {out} would change {source}, which is being compared. Choose another "
                "folder with --out."
            )
