"""A file or folder of OpenDSS's exports as one side."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.progress import Progress
from cosim.studies.comparison.export_file import READABLE, ExportedSolution, Trace, read_export
from cosim.studies.comparison.monitors import Post, defined_posts, monitor_recordings, scripts_in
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
    """The files as read, before any circuit gives them a meaning."""

    source: str
    solutions: dict[str, dict[Path, ExportedSolution]] = field(default_factory=dict)  # by kind
    traces: dict[Path, Trace] = field(default_factory=dict)
    passed_over: list[str] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.solutions or self.traces)


def read_exports(source: Path, progress: Progress) -> Exports:
    """A folder's own files or, if none is an export, those of its folders: one a step."""
    exports = Exports(str(source))
    for pattern in ("*", "*/*"):
        paths = [source] if source.is_file() else _tables_in(source, pattern)
        with progress.bar(f"Reading {source}", len(paths)) as advance:
            for path in paths:
                _take(exports, path)
                advance()
        if exports or source.is_file():
            break
    return exports


def exports_side(
    exports: Exports,
    stated: Mapping[str, Post],
    own: Sequence[Circuit],
    borrowed: Sequence[Circuit],
    metering: Metering | None,
) -> Side:
    """Monitors stand where `stated` says, or `own` circuits, scripts beside them, or `borrowed`."""
    assumptions: list[str] = []
    warnings: list[str] = []
    if exports.passed_over:
        assumptions.append(
            f"In {exports.source}, these are no exports that can be compared: "
            f"{listed(exports.passed_over, 5)}."
        )
    folders = sorted({path.parent for path in exports.traces})
    beside = [script for folder in folders for script in scripts_in(folder)]
    posts = {**defined_posts([*own, *beside, *borrowed]), **stated}
    recordings = monitor_recordings(exports.traces, posts, metering, warnings)
    numbers = {kind: _numbers(list(files)) for kind, files in exports.solutions.items()}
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
        recordings += _solved(kind, list(files.values()), stamps, metering)
        warnings += [
            f"In {path.name} the pu and Magnitude columns disagree. Both are compared."
            for path, solution in files.items()
            if solution.contrary is not None
        ][:1]
    if clock.kind == "hours":
        clock = replace(clock, stamps=_all_stamps(recordings))
    kinds = [*exports.solutions, *([f"{len(exports.traces)} monitor(s)"] if exports.traces else [])]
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


def _take(exports: Exports, path: Path) -> None:
    try:
        found = read_export(path)
    except ScenarioError:
        with path.open("rb") as file:
            start = file.read(200).replace(b"\0", b"").lower()
        # A damaged export must stop the comparison. Anything else in the folder need not.
        if path == Path(exports.source) or re.search(rb"basekv|element|t\(sec", start):
            raise
        found = []
    if not found:
        exports.passed_over.append(path.name)
    for item in found:
        files = (
            exports.traces
            if isinstance(item, Trace)
            else exports.solutions.setdefault(item.kind, {})
        )
        if path in files:
            raise InputError(f"{path.name} has two sheets of one kind. Save each as a file.")
        files[path] = item  # type: ignore[assignment]


def _numbers(paths: list[Path]) -> IntArray | None:
    """The one number in which the files' names differ; None for a lone file."""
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
    stamps = _all_stamps(monitored)
    if len(stamps):
        # A lone sample is taken to end the first step.
        step_ms = np.diff(stamps).min() if len(stamps) > 1 else stamps[0]
        return Clock("hours", stamps, int(step_ms))
    return Clock("numbered", np.unique(np.concatenate(numbers))) if numbers else Clock()


def _all_stamps(recordings: list[Recording]) -> IntArray:
    rows = [frame.index.to_numpy(np.int64) for r in recordings for frame in (r.volts, r.amps)]
    return np.setdiff1d(np.concatenate([[UNTIMED], *rows]), [UNTIMED])


def _solved(
    kind: str, solutions: list[ExportedSolution], stamps: IntArray, metering: Metering | None
) -> list[Recording]:
    def stacked(rows: list[pd.Series]) -> pd.DataFrame:
        return pd.concat(rows, axis=1).T.set_axis(pd.Index(stamps))

    values = stacked([solution.values for solution in solutions])
    if kind == "Voltages":
        recording = Recording(values, base_v=solutions[0].base_v, angle_step_deg=0.1)
        if all(solution.contrary is None for solution in solutions):
            return [recording]
        by_pu = stacked([s.values if s.contrary is None else s.contrary for s in solutions])
        return [recording, replace(recording, volts=by_pu)]
    if kind != "ElemVoltages":
        return [Recording(amps=values)]
    nodes = pd.Index([_node_of(conductor, metering) for conductor in values.columns])
    values, nodes = values.loc[:, nodes != ""], nodes[nodes != ""]
    # Every element at a node repeats its voltage. Each repeat is a recording, so that all count.
    repeat = nodes.to_series().groupby(level=0).cumcount().to_numpy()
    named = values.set_axis(nodes, axis=1)
    first = named.loc[:, repeat == 0]
    repeats = (named.loc[:, repeat == n] for n in range(1, repeat.max(initial=0) + 1))
    differing = [again for again in repeats if not again.equals(first[again.columns])]
    return [Recording(first), *(Recording(again.combine_first(first)) for again in differing)]


def _node_of(conductor: str, metering: Metering | None) -> str:
    element, terminal, position = conductor.rsplit(":", 2)
    if metering is None:
        return f"{element}:{terminal}.{position}"
    try:
        return metering.terminals[element][int(terminal) - 1][int(position) - 1]
    except (KeyError, IndexError):  # such as a new device, whose nodes a branch has too
        return ""
