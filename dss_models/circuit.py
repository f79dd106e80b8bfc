"""A circuit as one list of OpenDSS commands, with the files that those commands read."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

SCRIPT_NAME = "circuit.dss"
_ABOUT_A_SHAPE = re.compile(r'(new|edit|batchedit) (loadshape\.\S+|"loadshape\.[^"]+")')


@dataclass(frozen=True)
class Command:
    text: str
    origin: str  # file and line, for messages
    # What a master says about its own study, a `Set` or a bare `Solve`, is no part of the circuit.
    role: Literal["circuit", "setting", "solve"] = "circuit"


@dataclass(frozen=True)
class Circuit:
    """It needs no other file, so it can be stored with results and sent to another process."""

    source: str
    commands: tuple[Command, ...]
    attachments: Mapping[str, bytes]
    notes: tuple[str, ...] = ()  # what reading it had to assume

    @property
    def definition(self) -> list[Command]:
        return [command for command in self.commands if command.role == "circuit"]

    def extended(self, commands: Iterable[str], origin: str) -> "Circuit":
        return replace(self, commands=(*self.commands, *(Command(c, origin) for c in commands)))

    def shapes(self) -> list[str]:
        """The commands that make its load shapes."""
        return [command.text for command in self.definition if _ABOUT_A_SHAPE.match(command.text)]

    def without_shape_data(self) -> "Circuit":
        """For runs that set every load themselves. A year of shapes takes seconds to compile."""
        commands = []
        for command in self.definition:
            shape = _ABOUT_A_SHAPE.match(command.text)
            if shape is None:
                commands.append(command)
            elif shape[1] == "new":
                commands.append(replace(command, text=f"{shape[0]} npts=1 mult=[1]"))
        return replace(self, commands=tuple(commands))

    def files(self) -> dict[str, bytes]:
        """The circuit as the contents of one folder, which `SCRIPT_NAME` compiles."""
        return {
            SCRIPT_NAME: script(command.text for command in self.definition),
            **self.attachments,
        }

    def write_attachments(self, folder: Path) -> None:
        for name, content in self.attachments.items():
            (folder / name).write_bytes(content)


def script(commands: Iterable[str]) -> bytes:
    return "".join(f"{command}\n" for command in commands).encode()
