"""`cosim compare`: two studies of one feeder, against tolerances."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from cosim.config.loading import Location
from cosim.errors import InputError, as_input_errors
from cosim.progress import Progress
from cosim.results.folder import ensure_replaceable
from cosim.results.store import KIND, Results, save_finished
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
    """Compare the voltages and currents of two studies of one feeder, against tolerances.

    Args:
        a: One side: results, a results folder, an OpenDSS master file, or a file or folder of
            OpenDSS's exports. With no `b`, it is the study.toml of an earlier comparison.
        b: The other side, of any of the same kinds.
        case: The case to compare on both sides. The default is each case that they share.
        case_a, case_b: The case of one side.
        time: Compare only the step that holds this time, such as "13:00".
        step: Compare only this step, counted from 1. The first step of a run, which
            `Observation.step` calls 0, is step 1 here.
        start: The time of OpenDSS's hour 0, on a side that has no dates.
        master_steps: Run only this many of a master's steps.
        circuit: The master file that the exports came from, if it is not the other side's.
        monitors: The element and terminal of each monitor, as in `{"m1": "line.l1:2"}`.
        tolerance_pu: The difference that is allowed in a voltage. The default is 0.001.
        tolerance_percent, tolerance_amps: The difference that is allowed in a current is the
            larger of these two. The defaults are 0.5 % and 0.05 A.
        match_all: True fails the comparison if only one side has some node, conductor or step.
        out: The folder for the results and the report. Without it, nothing is written.
        quiet: False shows progress on standard error.

    Returns:
        Results in which `summary["passed"]` says whether every reading is within tolerance.

    Raises:
        InputError: A side cannot be read, or the two have no node, element or step in common.
        SaveError: The results could not be saved as asked. It says where they were kept.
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
            return save_finished(results, Path(out))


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
