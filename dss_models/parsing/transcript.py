"""Collect the commands, notes and warnings that reading a circuit produces."""

from collections import Counter
from typing import Literal

from dss_models.circuit import Command
from dss_models.syntax import Parameter


class Transcript:
    """What has been read so far. `origin` is the file and line that is being read."""

    def __init__(self, origin: str = "") -> None:
        self.origin = origin
        self.commands: list[Command] = []
        self.notes: list[str] = []
        self._first_warnings: dict[str, str] = {}
        self._repeats: Counter[str] = Counter()

    def emit(
        self, verb: str, *given: Parameter, role: Literal["circuit", "setting", "solve"] = "circuit"
    ) -> None:
        self.commands.append(Command(" ".join([verb, *map(str, given)]), self.origin, role))

    def warn(self, topic: str, message: str) -> None:
        """Warn of the present line. Later warnings on the same topic are only counted."""
        if topic in self._first_warnings:
            self._repeats[topic] += 1
        else:
            self._first_warnings[topic] = f"{self.origin}: {message}"

    def warnings(self) -> tuple[str, ...]:
        return tuple(
            warning + _more_places(self._repeats[topic])
            for topic, warning in self._first_warnings.items()
        )


def _more_places(count: int) -> str:
    if count == 0:
        return ""
    return f" The same applies in {count:,} more {'place' if count == 1 else 'places'}."
