"""A circuit as one list of OpenDSS commands, with the files that those commands read."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

SCRIPT_NAME = "circuit.dss"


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
