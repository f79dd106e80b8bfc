"""Locate exported monitors on the circuit, and turn their samples into recordings.

A monitor's export does not say which element and terminal it measured. That comes from the user,
from the monitor's definition in a script, or from its name.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.studies.comparison.export_file import MonitorSamples
from cosim.studies.comparison.side import UNTIMED, Recording
from dss_models.circuit import Circuit
from dss_models.engine.metering import Metering, conductor_name
from dss_models.errors import FeederError
from dss_models.parsing.reader import parse_circuit
from dss_models.syntax import parameters
from scenarios.messages import listed

# These bits of an OpenDSS monitor's mode select sequence components (16), or only the positive
# sequence or the average of the phases (64).
_SEQUENCE_MODES = 16 | 64
# A monitor without angles cannot subtract a line's charging current correctly. That is ignored if
# the charging current is below this, which is a fifth of the default tolerance in amps.
_NEGLIGIBLE_A = 0.01


@dataclass(frozen=True)
class MonitorLocation:
    """The element and terminal that a monitor measures."""

    element: str
    terminal: int = 1
    records_phases: bool = True  # False for sequence components, whose header may look the same
    guessed: bool = False  # True if the element was chosen only because it has the monitor's name


def stated_locations(options: Mapping[str, str]) -> dict[str, MonitorLocation]:
    """Parse the --monitor options, which map a monitor's name to `element[:terminal]`."""
    locations = {}
    for name, place in options.items():
        found = re.fullmatch(r"(\w+\.[^:]+)(?::([1-9]))?", place.strip().lower())
        if not found:
            raise InputError(
                f"--monitor {name}={place} names no element. Write it as {name}=line.l1, or as "
                f"{name}=line.l1:2 for terminal 2."
            )
        locations[name.strip().lower()] = MonitorLocation(found[1], int(found[2] or 1))
    return locations


def defined_locations(circuits: Iterable[Circuit]) -> dict[str, MonitorLocation]:
    """Return the location of each monitor that the circuits define, by name.

    If several circuits define a monitor, the first of them is used.
    """
    locations: dict[str, MonitorLocation] = {}
    for circuit in circuits:
        for name, given in _definitions(circuit).items():
            terminal, mode = given.get("terminal", "1"), given.get("mode", "0")
            if "element" in given and terminal.isdecimal() and mode.isdecimal():
                records_phases = not int(mode) & _SEQUENCE_MODES
                locations.setdefault(
                    name, MonitorLocation(given["element"], int(terminal), records_phases)
                )
    return locations


def scripts_in(folder: Path) -> Iterator[Circuit]:
    """Yield the circuit of each readable .dss file in a folder.

    OpenDSS writes its exports beside the master file, so these scripts may define the monitors.
    """
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() == ".dss":
            with suppress(FeederError, OSError):  # a monitor with no location is reported later
                yield parse_circuit(str(path))


def monitor_recordings(
    monitors: Mapping[Path, MonitorSamples],
    locations: Mapping[str, MonitorLocation],
    metering: Metering | None,
    warnings: list[str],
) -> list[Recording]:
    """Return a recording for each monitor of phase quantities, and add to `warnings`.

    A monitor that cannot be located gets nodes that are named after it, so it can match only a
    monitor of the same name on the other side.
    """
    recordings = []
    names_by_warning: dict[str, list[str]] = {}
    for path, samples in monitors.items():
        name, location = _locate(path, locations, metering)
        if location and not location.records_phases:
            warning = "record sequence components, and are left out."
            names_by_warning.setdefault(warning, []).append(name)
            continue
        ends = metering.terminals.get(location.element, []) if metering and location else []
        width = samples.volts.shape[1]
        if (
            location is None
            or location.terminal > len(ends)
            or len(ends[location.terminal - 1]) != width
        ):
            location = MonitorLocation(f"monitor.{name}")
            nodes = [f"monitor.{name}.{n + 1}" for n in range(width)]
            warning = (
                "cannot be matched to a terminal with as many conductors as they have channels. "
                "Give the master that defines them with --circuit, or each location with --monitor "
                "NAME=line.l1:TERMINAL."
                if metering
                else "are matched by name, in per unit of their own highest voltage, since there "
                "is no --circuit."
            )
            names_by_warning.setdefault(warning, []).append(name)
        else:
            nodes = list(ends[location.terminal - 1])
        if location.guessed:
            warning = (
                "are assumed to be at terminal 1 of the elements with the same names. If that is "
                "wrong, give their locations with --monitor."
            )
            names_by_warning.setdefault(warning, []).append(name)
        if samples.stamps.any() and len(set(samples.stamps)) < len(samples.stamps):
            warning = "repeat a time, so only the last sample at that time is compared."
            names_by_warning.setdefault(warning, []).append(name)
        recordings.append(_recording(samples, location, nodes, metering))
    warnings += [
        f"The monitors {listed(names, 5)} {warning}" for warning, names in names_by_warning.items()
    ]
    return recordings


def _recording(
    samples: MonitorSamples, location: MonitorLocation, nodes: list[str], metering: Metering | None
) -> Recording:
    """Label a monitor's samples by node and conductor. For a line, add the far end's current."""
    stamps = pd.Index(
        samples.stamps if samples.stamps.any() else np.full_like(samples.stamps, UNTIMED)
    )
    last = ~stamps.duplicated(keep="last")

    def amps_at(terminal: int, amps: np.ndarray) -> pd.DataFrame:
        names = [conductor_name(location.element, terminal, n + 1) for n in range(len(nodes))]
        return pd.DataFrame(np.abs(amps), stamps, names)[last]

    volts = pd.DataFrame(samples.volts, stamps, nodes)[last]
    volts = volts.loc[:, (volts.columns != "") & ~volts.columns.duplicated()]
    far_amps = pd.DataFrame()
    if metering and location.element in metering.charging_siemens:
        # The current that leaves a line is the current that enters it, less the charging current.
        charging = samples.volts @ metering.charging_siemens[location.element].T
        if samples.has_angles or np.abs(charging).max() < _NEGLIGIBLE_A:
            far_amps = amps_at(3 - location.terminal, samples.amps - charging)
    return Recording(
        volts,
        amps_at(location.terminal, samples.amps),
        far_amps,
        has_angles=samples.has_angles,
        whole_buses=False,
    )


def _locate(
    path: Path, locations: Mapping[str, MonitorLocation], metering: Metering | None
) -> tuple[str, MonitorLocation | None]:
    """Return the name and location of the monitor whose export is at `path`.

    The file is named `CIRCUIT_Mon_NAME_1.csv` or `NAME.csv`. A monitor that is not in `locations`
    is assumed to be on the only element with the same name. Failing that, its location is None.
    """
    stem = re.sub(r"(\.\w{2,7})?(\.gz|\.zip)?$", "", path.name.lower(), count=1)
    full = stem.partition("_mon_")[2] or stem
    names = [re.sub(r"_1?$", "", full), full] if full != stem else [full]
    for name in names:
        if name in locations:
            return name, locations[name]
    for name in names:
        same_name = [e for e in (metering.terminals if metering else ()) if e.endswith(f".{name}")]
        if len(same_name) == 1:
            return name, MonitorLocation(same_name[0], guessed=True)
    return names[0], None


def _definitions(circuit: Circuit) -> dict[str, dict[str, str]]:
    """Return the properties that the circuit's commands give each monitor, by its name.

    The circuit reader has already expanded abbreviations, so property names are spelt in full.
    """
    monitors: dict[str, dict[str, str]] = {}
    for command in circuit.definition:
        if re.match(r"(new|edit) .?monitor\.", command.text):
            _, target, *given = parameters(command.text.lower())
            properties = monitors.setdefault(target.value.partition(".")[2], {})
            properties.update((parameter.name, parameter.value) for parameter in given)
    return monitors
