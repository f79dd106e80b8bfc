"""Put monitors on the circuit. An export does not say where one stood; its definition does."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.studies.comparison.export_file import Trace
from cosim.studies.comparison.side import UNTIMED, Recording
from dss_models.circuit import Circuit
from dss_models.engine.metering import Metering, conductor_name
from dss_models.errors import FeederError
from dss_models.parsing.reader import read_circuit
from dss_models.syntax import parameters
from scenarios.messages import listed

_SEQUENCE_MODES = 16 | 64
_NEGLIGIBLE_A = 0.01


@dataclass(frozen=True)
class Post:
    element: str
    terminal: int = 1
    of_phases: bool = True  # and not of sequence components, whose header may look the same
    guessed: bool = False


def stated_posts(options: Mapping[str, str]) -> dict[str, Post]:
    posts = {}
    for name, place in options.items():
        found = re.fullmatch(r"(\w+\.[^:]+)(?::([1-9]))?", place.strip().lower())
        if not found:
            raise InputError(
                f"--monitor {name}={place} names no element. Write it as {name}=line.l1, or as "
                f"{name}=line.l1:2 for terminal 2."
            )
        posts[name.strip().lower()] = Post(found[1], int(found[2] or 1))
    return posts


def defined_posts(circuits: Iterable[Circuit]) -> dict[str, Post]:
    """The first circuit to define a monitor has its way."""
    posts: dict[str, Post] = {}
    for circuit in circuits:
        for name, given in _definitions(circuit).items():
            terminal, mode = given.get("terminal", "1"), given.get("mode", "0")
            if "element" in given and terminal.isdecimal() and mode.isdecimal():
                of_phases = not int(mode) & _SEQUENCE_MODES
                posts.setdefault(name, Post(given["element"], int(terminal), of_phases))
    return posts


def scripts_in(folder: Path) -> Iterator[Circuit]:
    """OpenDSS exports beside the master, so the monitors are likely defined there."""
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() == ".dss":
            with suppress(FeederError, OSError):  # an unplaced monitor has its own message
                yield read_circuit(str(path))


def monitor_recordings(
    traces: Mapping[Path, Trace],
    posts: Mapping[str, Post],
    metering: Metering | None,
    warnings: list[str],
) -> list[Recording]:
    recordings = []
    doubts: dict[str, list[str]] = {}
    for path, trace in traces.items():
        name, post = _post_of(path, posts, metering)
        if post and not post.of_phases:
            doubts.setdefault("record sequence components, and are left out.", []).append(name)
            continue
        ends = metering.terminals.get(post.element, []) if metering and post else []
        width = trace.volts.shape[1]
        if post is None or post.terminal > len(ends) or len(ends[post.terminal - 1]) != width:
            post, nodes = Post(f"monitor.{name}"), [f"monitor.{name}.{n + 1}" for n in range(width)]
            doubt = (
                "stand on no known terminal with as many conductors as they have channels. Give "
                "the master that defines them with --circuit, or each with --monitor "
                "NAME=line.l1:TERMINAL."
                if metering
                else "are matched by name, in per unit of their own highest voltage, since there "
                "is no --circuit."
            )
            doubts.setdefault(doubt, []).append(name)
        else:
            nodes = list(ends[post.terminal - 1])
        if post.guessed:
            doubt = "are taken to stand on terminal 1 of their namesakes; --monitor says otherwise."
            doubts.setdefault(doubt, []).append(name)
        if trace.stamps.any() and len(set(trace.stamps)) < len(trace.stamps):
            doubts.setdefault("repeat a time, and only its last sample counts.", []).append(name)
        recordings.append(_recording(trace, post, nodes, metering))
    warnings += [f"The monitors {listed(names, 5)} {doubt}" for doubt, names in doubts.items()]
    return recordings


def _recording(trace: Trace, post: Post, nodes: list[str], metering: Metering | None) -> Recording:
    stamps = pd.Index(trace.stamps if trace.stamps.any() else np.full_like(trace.stamps, UNTIMED))
    last = ~stamps.duplicated(keep="last")

    def amps_at(terminal: int, amps: np.ndarray) -> pd.DataFrame:
        names = [conductor_name(post.element, terminal, n + 1) for n in range(len(nodes))]
        return pd.DataFrame(np.abs(amps), stamps, names)[last]

    volts = pd.DataFrame(trace.volts, stamps, nodes)[last]
    volts = volts.loc[:, (volts.columns != "") & ~volts.columns.duplicated()]
    far_amps = pd.DataFrame()
    if metering and post.element in metering.charging_siemens:
        # What enters a line leaves it, less what charges it.
        charging = trace.volts @ metering.charging_siemens[post.element].T
        if trace.has_angles or np.abs(charging).max() < _NEGLIGIBLE_A:
            far_amps = amps_at(3 - post.terminal, trace.amps - charging)
    return Recording(
        volts,
        amps_at(post.terminal, trace.amps),
        far_amps,
        has_angles=trace.has_angles,
        whole_buses=False,
    )


def _post_of(
    path: Path, posts: Mapping[str, Post], metering: Metering | None
) -> tuple[str, Post | None]:
    """The name and post of the monitor in `CIRCUIT_Mon_NAME_1.csv`, or else in `NAME.csv`."""
    stem = re.sub(r"(\.\w{2,7})?(\.gz|\.zip)?$", "", path.name.lower(), count=1)
    full = stem.partition("_mon_")[2] or stem
    names = [re.sub(r"_1?$", "", full), full] if full != stem else [full]
    for name in names:
        if name in posts:
            return name, posts[name]
    for name in names:
        namesakes = [e for e in (metering.terminals if metering else ()) if e.endswith(f".{name}")]
        if len(namesakes) == 1:
            return name, Post(namesakes[0], guessed=True)
    return names[0], None


def _definitions(circuit: Circuit) -> dict[str, dict[str, str]]:
    """Each monitor's properties, which a screened command spells in full."""
    monitors: dict[str, dict[str, str]] = {}
    for command in circuit.definition:
        if re.match(r"(new|edit) .?monitor\.", command.text):
            _, target, *given = parameters(command.text.lower())
            properties = monitors.setdefault(target.value.partition(".")[2], {})
            properties.update((parameter.name, parameter.value) for parameter in given)
    return monitors
