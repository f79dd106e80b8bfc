"""Read a file or folder of OpenDSS's exports as one side of a comparison."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.progress import Progress
from cosim.studies.comparison.export_file import (
    READABLE,
    ExportedSolution,
    MonitorSamples,
    read_export,
)
from cosim.studies.comparison.monitors import (
    MonitorLocation,
    defined_locations,
    monitor_recordings,
    scripts_in,
)
from cosim.studies.comparison.side import UNTIMED, Clock, Recording, Side
from cosim.studies.comparison.timing import numbered_steps
from dss_models.circuit import Circuit
from dss_models.engine.metering import Metering
from dss_models.network.model import IntArray
from scenarios.errors import ScenarioError
from scenarios.messages import listed

MAX_FILES = 50_000  # a year of hourly steps, with all four kinds of export
_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".gz", ".zip", ".parquet"}


@dataclass
class Exports:
    """The exported files as they were read, before they are matched to a circuit."""

    source: str
    solutions: dict[str, dict[Path, ExportedSolution]] = field(default_factory=dict)  # by kind
    monitors: dict[Path, MonitorSamples] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)  # the files that are not comparable exports

    def __bool__(self) -> bool:
        return bool(self.solutions or self.monitors)


def read_exports(source: Path, progress: Progress) -> Exports:
    """Read the exports in a file or folder.

    If a folder holds no export itself, its subfolders are read, since there may be one for each
    step.
    """
    exports = Exports(str(source))
    for pattern in ("*", "*/*"):
        paths = [source] if source.is_file() else _tables_in(source, pattern)
        with progress.bar(f"Reading {source}", len(paths)) as advance:
            for path in paths:
                _add_file(exports, path)
                advance()
        if exports or source.is_file():
            break
    return exports


def exports_side(
    exports: Exports,
    stated: Mapping[str, MonitorLocation],
    given_circuits: Sequence[Circuit],
    other_circuits: Sequence[Circuit],
    metering: Metering | None,
) -> Side:
    """Build one side of a comparison from exported files.

    A monitor's location comes from the first of these that has it: `stated` (the --monitor
    options), `given_circuits` (--circuit), the scripts in the monitor's folder, and
    `other_circuits` (those of the other side).
    """
    assumptions: list[str] = []
    warnings: list[str] = []
    if exports.skipped:
        assumptions.append(
            f"In {exports.source}, these files are not exports that can be compared: "
            f"{listed(exports.skipped, 5)}."
        )
    folders = sorted({path.parent for path in exports.monitors})
    nearby_scripts = [script for folder in folders for script in scripts_in(folder)]
    locations = {**defined_locations([*given_circuits, *nearby_scripts, *other_circuits]), **stated}
    recordings = monitor_recordings(exports.monitors, locations, metering, warnings)
    numbers = {kind: _step_numbers(list(files)) for kind, files in exports.solutions.items()}
    clock = _clock(recordings, [n for n in numbers.values() if n is not None])
    for kind, files in exports.solutions.items():
        stamps = numbers[kind]
        if stamps is None:
            stamps = np.array([UNTIMED])
            if len(clock.stamps) > 1:
                assumptions.append(
                    f"{next(iter(files)).name} has no time, and is taken to show the last step, "
                    "unless --time or --step chooses another."
                )
        elif clock.kind == "hours":
            order = np.argsort(stamps)
            stamps[order], assumption = numbered_steps(stamps[order], clock)
            assumptions.append(assumption)
        recordings += _solution_recordings(kind, list(files.values()), stamps, metering)
        disagreeing = [path for path, each in files.items() if each.volts_from_pu is not None]
        if disagreeing:
            warnings.append(
                f"In {disagreeing[0].name} the pu and Magnitude columns disagree. Both are "
                "compared."
            )
    if clock.kind == "hours":
        clock = replace(clock, stamps=_all_stamps(recordings))
    kinds = [
        *exports.solutions,
        *([f"{len(exports.monitors)} monitor(s)"] if exports.monitors else []),
    ]
    return Side(
        kind="exports",
        source=exports.source,
        description=f"OpenDSS exports in {exports.source}: {', '.join(kinds)}",
        clock=clock,
        metering=metering,
        recordings=tuple(recordings),
        assumptions=tuple(assumptions),
        warnings=tuple(warnings),
    )


def no_exports(source: Path) -> InputError:
    """Return the error for a path that holds nothing to compare."""
    return InputError(
        f"{source} holds no results, no master file and no export that can be compared. Give a "
        f"results folder, an OpenDSS master file, or the files of {READABLE}."
    )


def _tables_in(folder: Path, pattern: str) -> list[Path]:
    paths = sorted(
        path
        for path in folder.glob(pattern)
        if path.suffix.lower() in _TABLE_SUFFIXES
        and not path.name.startswith((".", "~$"))  # an editor's lock files
        and path.is_file()
    )
    if len(paths) > MAX_FILES:
        raise InputError(
            f"{folder} holds {len(paths):,} tables, and the limit is {MAX_FILES:,}. Keep only the "
            "steps to compare."
        )
    return paths


def _add_file(exports: Exports, path: Path) -> None:
    """Read one file into `exports`, or list it as skipped if it is not a comparable export."""
    try:
        found = read_export(path)
    except ScenarioError:
        with path.open("rb") as file:
            start = file.read(200).replace(b"\0", b"").lower()
        # An unreadable file stops the comparison if the user named it, or if it begins like an
        # export. Other unreadable files in the folder are skipped.
        if path == Path(exports.source) or re.search(rb"basekv|element|t\(sec", start):
            raise
        found = []
    if not found:
        exports.skipped.append(path.name)
    for item in found:
        files = (
            exports.monitors
            if isinstance(item, MonitorSamples)
            else exports.solutions.setdefault(item.kind, {})
        )
        if path in files:
            raise InputError(f"{path.name} has two sheets of one kind. Save each as a file.")
        files[path] = item  # type: ignore[assignment]


def _step_numbers(paths: list[Path]) -> IntArray | None:
    """Return each file's step number, which is the number that varies between their paths.

    Return None if there is only one file.
    """
    if len(paths) == 1:
        return None
    found = [re.findall(r"\d{1,12}", f"{path.parent.name}/{path.name}") for path in paths]
    if len({len(numbers) for numbers in found}) == 1:
        numbers = np.array(found, dtype=np.int64)
        varying = numbers[:, (numbers != numbers[0]).any(axis=0)]
        if (
            varying.size
            and len(set(varying[:, 0])) == len(paths)
            and (varying[:, 0] == varying.T).all()
        ):
            return varying[:, 0].copy()
    raise InputError(
        f"{listed([path.name for path in paths], 3)} are exports of one kind, and their names do "
        "not say which step each is. Number them, as in voltages_1.csv, or give one of them."
    )


def _clock(monitored: list[Recording], numbers: list[IntArray]) -> Clock:
    """Return the side's steps, from the monitors' times or else from the files' numbers."""
    stamps = _all_stamps(monitored)
    if len(stamps):
        # A lone sample is taken to end the first step.
        step_ms = np.diff(stamps).min() if len(stamps) > 1 else stamps[0]
        return Clock("hours", stamps, int(step_ms))
    return Clock("numbered", np.unique(np.concatenate(numbers))) if numbers else Clock()


def _all_stamps(recordings: list[Recording]) -> IntArray:
    """Return the recordings' distinct stamps in order, leaving out that of a snapshot."""
    rows = [frame.index.to_numpy(np.int64) for r in recordings for frame in (r.volts, r.amps)]
    return np.setdiff1d(np.concatenate([[UNTIMED], *rows]), [UNTIMED])


def _solution_recordings(
    kind: str, solutions: list[ExportedSolution], stamps: IntArray, metering: Metering | None
) -> list[Recording]:
    """Stack exports of one kind, one for each stamp, into recordings.

    There are several recordings if the exports give conflicting values for a voltage.
    """

    def stacked(rows: list[pd.Series]) -> pd.DataFrame:
        return pd.concat(rows, axis=1).T.set_axis(pd.Index(stamps))

    values = stacked([solution.values for solution in solutions])
    if kind == "Voltages":
        recording = Recording(values, base_v=solutions[0].base_v, angle_step_deg=0.1)
        if all(solution.volts_from_pu is None for solution in solutions):
            return [recording]
        by_pu = stacked(
            [s.values if s.volts_from_pu is None else s.volts_from_pu for s in solutions]
        )
        return [recording, replace(recording, volts=by_pu)]
    if kind != "ElemVoltages":
        return [Recording(amps=values)]
    nodes = pd.Index([_node_of(conductor, metering) for conductor in values.columns])
    values, nodes = values.loc[:, nodes != ""], nodes[nodes != ""]
    # Every element at a node repeats the node's voltage. A repeat that differs becomes a recording
    # of its own, so that all the values are compared.
    repeat = nodes.to_series().groupby(level=0).cumcount().to_numpy()
    named = values.set_axis(nodes, axis=1)
    first = named.loc[:, repeat == 0]
    repeats = (named.loc[:, repeat == n] for n in range(1, repeat.max(initial=0) + 1))
    differing = [again for again in repeats if not again.equals(first[again.columns])]
    return [Recording(first), *(Recording(again.combine_first(first)) for again in differing)]


def _node_of(conductor: str, metering: Metering | None) -> str:
    """Return the node that a conductor connects to, or "" for ground or an unknown element.

    Without a circuit, each terminal is treated as a bus of its own.
    """
    element, terminal, position = conductor.rsplit(":", 2)
    if metering is None:
        return f"{element}:{terminal}.{position}"
    try:
        return metering.terminals[element][int(terminal) - 1][int(position) - 1]
    # The circuit may lack an element, such as an added device. A branch at the same nodes still
    # gives their voltages.
    except (KeyError, IndexError):
        return ""
