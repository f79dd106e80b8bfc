"""A circuit as one list of OpenDSS commands, with the files that those commands read."""

import re
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from dss_models.network.existing import SeriesMode
from dss_models.network.positions import Positions

SCRIPT_NAME = "circuit.dss"
_LOAD_SHAPE_COMMAND = re.compile(r'(new|edit|batchedit) (loadshape\.\S+|"loadshape\.[^"]+")')


@dataclass(frozen=True)
class Command:
    """One OpenDSS command, and the place where it was written."""

    text: str
    origin: str  # file and line, for messages
    # The roles "setting" and "solve" mark the `Set` and `Solve` commands with which a master file
    # runs its own study. Those commands are not part of the circuit's definition.
    role: Literal["circuit", "setting", "solve"] = "circuit"


@dataclass(frozen=True)
class MasterStudy:
    """How the master file's own `Set` and `Solve` commands leave the circuit's controls."""

    mode: SeriesMode | None = None  # the time series that it solves or sets up, if any
    step_h: float = 0.0  # the length of a step of that series
    series_start: Positions | None = None  # the taps and capacitors with which that series starts
    start_h: float = 0.0  # the hour at which that series starts
    left: Positions | None = None  # those that still move, after its last command
    clock_h: float = 0.0  # the hour that its clock shows in a snapshot
    controls_off: bool = False
    # Its `Set` commands for the default shapes and the prices, by which storage may be dispatched.
    dispatch_settings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Circuit:
    """The commands that define a circuit, and the contents of the data files that they read.

    A circuit refers to nothing on disk, so it can be stored with results and sent to another
    process.
    """

    source: str  # the master file's path, or the name of a bundled feeder
    commands: tuple[Command, ...]
    attachments: Mapping[str, bytes]  # the contents of each data file, by file name
    notes: tuple[str, ...] = ()  # assumptions that were made in reading the circuit, for the user
    warnings: tuple[str, ...] = ()  # what the circuit's files ask for and a study does not do
    master: MasterStudy = field(default_factory=MasterStudy)

    @property
    def definition(self) -> list[Command]:
        """The commands that build the circuit, without those that set up or solve a study."""
        return [command for command in self.commands if command.role == "circuit"]

    def extended(self, commands: Iterable[str], origin: str) -> "Circuit":
        """Return a copy with `commands` added at the end. Messages cite them as `origin`."""
        return replace(self, commands=(*self.commands, *(Command(c, origin) for c in commands)))

    def shapes(self) -> list[str]:
        """Return the commands that define or edit load shapes."""
        return [
            command.text for command in self.definition if _LOAD_SHAPE_COMMAND.match(command.text)
        ]

    def without_shape_data(self, keep: Container[str] = ()) -> "Circuit":
        """Return a copy in which each load shape that `keep` does not name is the single value 1.

        A run that sets every load itself does not need the shapes, and a year of them takes seconds
        to compile.
        """
        commands = []
        for command in self.definition:
            shape = _LOAD_SHAPE_COMMAND.match(command.text)
            kept = shape and shape[2].strip('"').partition(".")[2] in keep
            if kept and " like=" in command.text:
                return self  # The shape depends on another, which would have to be kept too.
            if shape is None or kept or (keep and shape[1] == "batchedit"):
                commands.append(command)
            elif shape[1] == "new":
                commands.append(replace(command, text=f"{shape[0]} npts=1 mult=[1]"))
        return replace(self, commands=tuple(commands))

    def files(self) -> dict[str, bytes]:
        """Return the circuit as files for one folder, by name. `SCRIPT_NAME` is the script."""
        return {
            SCRIPT_NAME: script(command.text for command in self.definition),
            **self.attachments,
        }

    def write_attachments(self, folder: Path) -> None:
        for name, content in self.attachments.items():
            (folder / name).write_bytes(content)


def script(commands: Iterable[str]) -> bytes:
    """Return the contents of a script file that has one command on each line."""
    return "".join(f"{command}\n" for command in commands).encode()
