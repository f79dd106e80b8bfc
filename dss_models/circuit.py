"""A circuit as one list of OpenDSS commands, with the files that those commands read."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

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

    def without_shape_data(self) -> "Circuit":
        """Return a copy in which every load shape is the single value 1.

        A run that sets every load itself does not need the shapes, and a year of them takes seconds
        to compile.
        """
        commands = []
        for command in self.definition:
            shape = _LOAD_SHAPE_COMMAND.match(command.text)
            if shape is None:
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
