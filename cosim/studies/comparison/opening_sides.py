"""Open both sides, by what they hold, and pair their cases."""

import re
from pathlib import Path

from cosim.errors import InputError
from cosim.progress import Progress
from cosim.results.store import Results
from cosim.studies.comparison.comparison_settings import Settings
from cosim.studies.comparison.exports import Exports, exports_side, no_exports, read_exports
from cosim.studies.comparison.monitors import stated_posts
from cosim.studies.comparison.side import Side
from cosim.studies.comparison.solved import (
    SNAPSHOT,
    cases_of,
    master_side,
    results_side,
    stored_circuit,
)
from dss_models.engine.metering import survey_metering
from dss_models.parsing.reader import bundled_feeders, read_circuit
from scenarios.readers.text import decode

_SCRIPT = re.compile(r"(?im)^\s*(new|redirect|compile)\s+\S")


def open_sides(
    a: Results | str, b: Results | str, settings: Settings, progress: Progress
) -> list[tuple[Side, Side]]:
    """One pair, or one for each case that two results share if none is chosen."""
    sources, cases = (settings.a, settings.b), (settings.case_a, settings.case_b)
    opened = [_open(given, settings, progress) for given in (a, b)]
    stored = {
        index: stored_circuit(item, sources[index])
        for index, item in enumerate(opened)
        if isinstance(item, Results)
    }
    if any(cases) and not stored:
        raise InputError("Only results have cases, and neither side is results. Leave out --case.")

    # Exports say neither which phase a conductor is nor where a monitor stands; a circuit does.
    own = [read_circuit(settings.circuit)] if settings.circuit else []
    known = [*stored.values(), *((s.circuit, s.metering) for s in opened if isinstance(s, Side))]
    borrowed = [circuit for circuit, _ in known if circuit]
    metering = survey_metering(own[0]) if own else next((m for _, m in known), None)
    posts = stated_posts(settings.monitors)
    sides = {
        index: exports_side(item, posts, own, borrowed, metering)
        if isinstance(item, Exports)
        else item
        for index, item in enumerate(opened)
    }

    def side(index: int, case: str | None) -> Side:
        item = sides[index]
        if isinstance(item, Side):
            return item
        held = cases_of(item)
        case = case.strip().lower() if case else _evident_case(item, sides[1 - index], settings)
        if case not in held:
            option = f"--case-{'ab'[index]}" if len(stored) > 1 else "--case"
            raise InputError(
                f"{sources[index]} holds {' and '.join(held)}{f', but no {case}' if case else ''}. "
                f"Choose one with {option}."
            )
        return results_side(item, sources[index], case, *stored[index])

    first, second = opened
    if isinstance(first, Results) and isinstance(second, Results) and not any(cases):
        shared = [case for case in first.summary["cases"] if case in second.summary["cases"]]
        if shared:
            return [(side(0, case), side(1, case)) for case in shared]
    return [(side(0, cases[0]), side(1, cases[1]))]


def _open(given: Results | str, settings: Settings, progress: Progress) -> Results | Side | Exports:
    if isinstance(given, Results):
        return given
    path = Path(given)
    if not path.exists() and given not in bundled_feeders():
        raise InputError(
            f"There is no {given}. Give a results folder, an OpenDSS master file, or a file or "
            "folder of its exports."
        )
    if (path / "summary.json").is_file():
        return Results.load(path)
    if not path.exists() or _is_script(path):
        return master_side(given, settings.master_steps, progress)
    if exports := read_exports(path, progress):
        return exports
    if not any(file.suffix.lower() == ".dss" for file in path.glob("*")):
        raise no_exports(path)
    return master_side(given, settings.master_steps, progress)


def _is_script(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(_SCRIPT.search(decode(file.read(2**20))))


def _evident_case(results: Results, other: Results | Side, settings: Settings) -> str | None:
    held, timed = cases_of(results), list(results.summary["cases"])
    if isinstance(other, Side):
        untimed = other.clock.kind == "snapshot" and settings.time is None and not settings.step
        if untimed and SNAPSHOT in held:
            return SNAPSHOT
        if other.case in held:
            return other.case
    return timed[0] if len(timed) == 1 else None
