"""Keep a copy of each data file that a circuit reads, and point its commands at the copies."""

from collections.abc import Callable
from pathlib import Path

from dss_models.parsing.files import LimitedFileReader
from dss_models.syntax import Parameter, completed, parameters, quote

_FILE_PROPERTIES = ("csvfile", "pqcsvfile", "sngfile", "dblfile")
_ARRAY_FILES = ("file", "sngfile", "dblfile")


class Attachments:
    """The data files of one circuit. `find` returns the path of a file that a command names."""

    def __init__(self, file_reader: LimitedFileReader, find: Callable[[str], Path]) -> None:
        self.contents: dict[str, bytes] = {}
        self._file_reader, self._find = file_reader, find
        self._names: dict[tuple[Path, str], str] = {}

    def attached(self, parameter: Parameter) -> tuple[Parameter, int]:
        """Point a file property, or an array written as (file=...), at an attached copy.

        Also return the size of the parameter's data in bytes, whether it is in a file or not.
        """
        if parameter.name in _FILE_PROPERTIES:
            name = self._attach_file(parameter.value, parameter.name)
            return Parameter(parameter.name, name), len(self.contents[name])
        inner = list(parameters(parameter.value)) if "=" in parameter.value else []
        if (
            inner
            and inner[0].name
            and (file_property := completed(inner[0].name[:7], _ARRAY_FILES))
        ):
            name = self._attach_file(inner[0].value, file_property)
            value = " ".join(map(str, [Parameter(file_property, name), *inner[1:]]))
            return Parameter(parameter.name, value, quoted=True), len(self.contents[name])
        return parameter, len(parameter.value)

    def attach_coordinates(self, path: Path, latitude_first: bool) -> str:
        """Attach a cleaned copy of a file of bus coordinates, and return the attachment's name.

        Coordinates are used only for drawing, so a bad row does not stop a study.
        """
        rows = []
        for line in self._file_reader.text(path).split("\n"):
            if ";" in line:
                line = line.replace(",", ".").replace(";", " ")
            try:
                bus, x, y = (parameter.value for parameter in list(parameters(line))[:3])
                x, y = (y, x) if latitude_first else (x, y)
                rows.append(f"{quote(bus)}, {float(x)!r}, {float(y)!r}\n")
            except ValueError:
                continue
        return self._attach("".join(rows).encode(), "csv")

    def _attach_file(self, name: str, file_property: str) -> str:
        """Attach a data file, unless it is already attached, and return the attachment's name."""
        path = self._find(name)
        suffix = file_property[:3] if file_property in ("sngfile", "dblfile") else "csv"
        if (path, suffix) not in self._names:
            reader = self._file_reader
            content = reader.text(path).encode() if suffix == "csv" else reader.content(path)
            self._names[path, suffix] = self._attach(content, suffix)
        return self._names[path, suffix]

    def _attach(self, content: bytes, suffix: str) -> str:
        name = f"attachment{len(self.contents) + 1}.{suffix}"
        self.contents[name] = content
        return name
