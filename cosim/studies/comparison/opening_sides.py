"""Open the two sides of a comparison, and decide which of their cases to compare.

Each side is recognised by its content as a results folder, a master file, or OpenDSS's exports.
"""

import re
from pathlib import Path

from cosim.errors import InputError
from cosim.progress import Progress
from cosim.results.store import Results
from cosim.studies.comparison.comparison_settings import Settings
from cosim.studies.comparison.exports import Exports, exports_side, no_exports, read_exports
from cosim.studies.comparison.monitors import stated_locations
from cosim.studies.comparison.side import Side
from cosim.studies.comparison.solved import (
    SNAPSHOT,
    cases_of,
    master_side,
    results_side,
    stored_circuit,
)
from cosim.summary.parsing import parse_summary
from dss_models.engine.metering import survey_metering
from dss_models.parsing.reader import bundled_feeders, read_circuit
from scenarios.readers.text import decode

_SCRIPT = re.compile(r"(?im)^\s*(new|redirect|compile)\s+\S")


def open_sides(
    a: Results | str, b: Results | str, settings: Settings, progress: Progress
) -> list[tuple[Side, Side]]:
    """Return the pairs of sides to compare.

    There is normally one pair. If both sides are results and no case is chosen, there is a pair for
    each case that they share.
    """
    sources, cases = (settings.a, settings.b), (settings.case_a, settings.case_b)
    opened = [_open(given, settings, progress) for given in (a, b)]
    stored = {
        index: stored_circuit(item, sources[index])
        for index, item in enumerate(opened)
        if isinstance(item, Results)
    }
    if any(cases) and not stored:
        raise InputError("Only results have cases, and neither side is results. Leave out --case.")

    # Exports do not say which phase a conductor is, or where a monitor is. That comes from the
    # circuit that --circuit names, or else from the other side's circuit.
    given_circuits = [read_circuit(settings.circuit)] if settings.circuit else []
    known = [*stored.values(), *((s.circuit, s.metering) for s in opened if isinstance(s, Side))]
    other_circuits = [circuit for circuit, _ in known if circuit]
    metering = (
        survey_metering(given_circuits[0]) if given_circuits else next((m for _, m in known), None)
    )
    locations = stated_locations(settings.monitors)
    sides = {
        index: exports_side(item, locations, given_circuits, other_circuits, metering)
        if isinstance(item, Exports)
        else item
        for index, item in enumerate(opened)
    }

    def side(index: int, case: str | None) -> Side:
        item = sides[index]
        if isinstance(item, Side):
            return item
        available = cases_of(item)
        case = case.strip().lower() if case else _default_case(item, sides[1 - index], settings)
        if case not in available:
            option = f"--case-{'ab'[index]}" if len(stored) > 1 else "--case"
            lacking = f", but no {case}" if case else ""
            raise InputError(
                f"{sources[index]} holds {' and '.join(available)}{lacking}. "
                f"Choose one with {option}."
            )
        return results_side(item, sources[index], case, *stored[index])

    first, second = opened
    if isinstance(first, Results) and isinstance(second, Results) and not any(cases):
        first_cases, second_cases = (parse_summary(each.summary).cases for each in (first, second))
        shared = [case for case in first_cases if case in second_cases]
        if shared:
            return [(side(0, case), side(1, case)) for case in shared]
    return [(side(0, cases[0]), side(1, cases[1]))]


def _open(given: Results | str, settings: Settings, progress: Progress) -> Results | Side | Exports:
    """Load a results folder, solve a master file, or read exports, whichever `given` is."""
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
    """Return whether a file has OpenDSS commands in its first megabyte."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(_SCRIPT.search(decode(file.read(2**20))))


def _default_case(results: Results, other: Results | Side, settings: Settings) -> str | None:
    """Return the case of `results` to compare when the user names none, or None if unclear.

    A snapshot is compared with the snapshot case, and an exported master with the case that it
    replays. Otherwise, if the results have only one time-series case, that case is used.
    """
    available, timed = cases_of(results), list(parse_summary(results.summary).cases)
    if isinstance(other, Side):
        untimed = other.clock.kind == "snapshot" and settings.time is None and not settings.step
        if untimed and SNAPSHOT in available:
            return SNAPSHOT
        if other.case in available:
            return other.case
    return timed[0] if len(timed) == 1 else None
