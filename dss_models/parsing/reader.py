"""Read a master file, and every file that it redirects to, into one `Circuit`.

A circuit file is not trusted, so OpenDSS never reads it directly. Each line is parsed here, and
each command that describes the circuit is rewritten with every name in full. Commands that show,
plot, save or log are left out, and one that would load a program is refused. A command that reads a
data file is pointed at a copy that is attached to the `Circuit`.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dss_models.circuit import Circuit, Command
from dss_models.engine.instance import vocabulary
from dss_models.errors import FeederError
from dss_models.parsing.files import LimitedFileReader, find
from dss_models.parsing.guards import (
    CIRCUIT_OPTIONS,
    PASSED_VERBS,
    STUDY_OPTIONS,
    screened_properties,
)
from dss_models.syntax import Parameter, completed, parameters, quote

BUNDLED = Path(__file__).parents[1] / "feeders"
# Redirects may be nested this deep. The reader is recursive, and this limit keeps it well within
# Python's own limit on recursion.
MOST_DEPTH = 50

_FILE_PROPERTIES = ("csvfile", "pqcsvfile", "sngfile", "dblfile")
_ARRAY_FILES = ("file", "sngfile", "dblfile")


def bundled_feeders() -> list[str]:
    """Return the names of the feeders that come with the package."""
    return sorted(path.parent.name for path in BUNDLED.glob("*/Master.dss"))


def read_circuit(source: str, edits: Sequence[str] = ()) -> Circuit:
    """Read a bundled feeder by name, or any other by its master file, then apply `edits`."""
    master = _find_master(source)
    reader = _Reader(master.parent)
    reader.read(master)
    for number, edit in enumerate(edits, 1):
        reader.edit(edit, f"feeder.edits, entry {number}")
    return Circuit(source, tuple(reader.commands), reader.attachments, tuple(reader.notes))


def _find_master(source: str) -> Path:
    if source in bundled_feeders():
        return BUNDLED / source / "Master.dss"
    if (master := find(source, [Path.cwd()])) is not None:
        return master
    if Path(source).is_dir():
        masters = [
            path for path in Path(source).iterdir() if re.match(r"(?i).*master.*\.dss$", path.name)
        ]
        if len(masters) == 1:
            return masters[0].resolve()
        raise FeederError(f"{source} is a folder. Give the master file in it.")
    raise FeederError(
        f"There is no feeder file {source}. Give the path of an OpenDSS master file, or one of "
        f"the bundled feeders: {', '.join(bundled_feeders())}."
    )


class _Reader:
    """Follows a script line by line as OpenDSS would, and collects the safe commands."""

    def __init__(self, master_folder: Path) -> None:
        self._master_folder = self._folder = master_folder
        self._file_reader = LimitedFileReader()
        self._open_files: list[Path] = []
        self._origin = ""
        # OpenDSS keeps the base frequency after a `Clear`, so every circuit starts by setting it.
        self._frequency = Parameter("defaultbasefrequency", "60")
        self._clear()

    def read(self, path: Path) -> None:
        """Read one script, and any that it redirects to."""
        if path in self._open_files:
            chain = " -> ".join(
                p.name for p in [*self._open_files[self._open_files.index(path) :], path]
            )
            raise FeederError(f"The redirects are circular: {chain}. Remove one of them.")
        if len(self._open_files) >= MOST_DEPTH:
            raise FeederError(
                f"Redirects go more than {MOST_DEPTH} deep at {path.name}. Nest fewer of them."
            )
        self._open_files.append(path)
        self._folder, in_comment = path.parent, False
        for number, line in enumerate(self._file_reader.script(path), 1):
            if in_comment or line.lstrip().startswith("/*"):
                in_comment = "*/" not in line
            else:
                self._read_line(line, f"{path.name}, line {number}")
        self._open_files.pop()

    def edit(self, text: str, origin: str) -> None:
        """Read one entry of `feeder.edits`, and check that each of its lines changes the circuit.

        OpenDSS silently ignores a misspelt name, so the study would otherwise run on the unchanged
        feeder without a warning.
        """
        for line in text.splitlines():
            before = len(self.commands)
            self._read_line(line, origin, strict=True)
            if any(parameters(line)) and not any(
                c.role == "circuit" for c in self.commands[before:]
            ):
                raise FeederError(
                    f"{origin}: '{line}' does not change the circuit. Use New, Edit, BatchEdit, "
                    "Open, Close, Enable, Disable or Redirect."
                )

    def _clear(self) -> None:
        self.commands = [Command(f"set {self._frequency}", "")]
        self.attachments: dict[str, bytes] = {}
        self.notes: list[str] = []
        self._attachment_names: dict[Path, str] = {}
        self._variables: dict[str, str] = {}
        self._defined: set[str] = set()
        self._active, self._duplicates_allowed = "", False

    def _read_line(self, line: str, origin: str, strict: bool = False) -> None:
        """Read one line. With `strict`, it is an error to refer to an undefined element."""
        self._origin, self._strict = origin, strict
        given = list(parameters(re.sub(r"^\s*~", "more ", line)))
        if not given:
            return
        if given[0].name:  # the form `class.name.property=value` is short for an `edit`
            target, _, name = given[0].name.rpartition(".")
            given = [
                Parameter("", "edit"),
                Parameter("", target or self._active),
                replace(given[0], name=name),
                *given[1:],
            ]
        verb, rest = completed(given[0].value.lower(), vocabulary().commands), given[1:]
        try:
            if verb == "var":
                self._variables.update(
                    (p.name, self._with_variables_expanded(p).value) for p in rest if p.name
                )
            else:
                self._command(
                    verb or given[0].value, [self._with_variables_expanded(p) for p in rest]
                )
        except FeederError as error:
            if re.match(r".+, (line|entry) \d+: ", str(error)):
                raise  # the message already says where, in a file that this line redirects to
            raise FeederError(f"{origin}: {error}") from None

    def _command(self, verb: str, given: list[Parameter]) -> None:
        """Handle one command. A valid one that is not listed here, such as `show`, is dropped."""
        first = given[0].value if given else ""
        if verb in ("more", "m", "~"):
            self._element("edit", self._active, given)
        elif verb in ("new", "edit", "batchedit", "select"):
            self._element(verb, first, given[1:])
        elif verb in ("open", "close", "enable", "disable"):
            self._emit(verb, Parameter("", self._checked_name(first)), *given[1:])
        elif verb in ("redirect", "compile"):
            folder = self._folder
            self.read(self._find(first, suffix=".dss"))
            self._folder = folder if verb == "redirect" else self._folder
        elif verb in ("set", "solve"):
            self._options(given)
            if verb == "solve":
                self._emit("makebuslist")
                self.commands.append(Command("solve", self._origin, "solve"))
        elif verb in ("buscoords", "latlongcoords"):
            self._coordinates(first, latitude_first=verb == "latlongcoords")
        elif verb in ("clear", "clearall"):
            self._clear()
        elif verb == "cd":
            self._folder = find(first, [self._folder], folder_wanted=True) or self._folder
        elif verb in PASSED_VERBS:
            self._emit(verb, *given)
        elif verb in ("rephase", "reconductor", "reduce", "estimate"):
            raise FeederError(
                f"{verb.capitalize()} changes the circuit and is not run here. Run it in OpenDSS, "
                "'Save Circuit', and give the saved master."
            )
        elif verb not in vocabulary().commands:
            raise FeederError(f"'{verb[:40]}' is no OpenDSS command. Correct or remove the line.")

    def _element(self, verb: str, target: str, given: list[Parameter]) -> None:
        """Handle a command that creates, edits or selects the element `target`."""
        name = (
            self._full_name(target) if verb in ("new", "batchedit") else self._checked_name(target)
        )
        kind = name.partition(".")[0]
        if verb == "new" and name in self._defined and kind != "circuit":
            if self._duplicates_allowed:
                name = f"{name}_{len(self.commands)}"
            else:
                self.notes.append(
                    f"{name} is defined again at {self._origin}. The second definition is treated "
                    "as an edit of the first."
                )
                verb = "edit"
        self._active = "vsource.source" if kind == "circuit" else name
        if verb == "new":
            self._defined |= {name, self._active}
        kept = screened_properties(self._active.partition(".")[0], given)
        # The name is a regular expression, so its letter case is kept: \D differs from \d.
        if verb == "batchedit":
            name = f"{kind}.{target.partition('.')[2]}"
        if verb != "select" and (kept or verb == "new"):
            self._emit(verb, Parameter("", name), *map(self._with_attached_files, kept))

    def _full_name(self, target: str) -> str:
        """Return `class.name` in lower case. A bare name takes the class of the active element."""
        kind, dot, name = target.lower().partition(".")
        if not dot:
            kind, name = self._active.partition(".")[0], kind
        if not name or (kind != "circuit" and kind not in vocabulary().properties):
            raise FeederError(f"'{target[:40]}' names no OpenDSS element. Write it like Line.L1.")
        return f"{kind}.{name}"

    def _checked_name(self, target: str) -> str:
        """Return the element's full name. In strict mode, check that it has been defined."""
        name = self._full_name(target)
        if self._strict and name not in self._defined and not name.endswith(".*"):
            raise FeederError(f"the feeder has no {name}. Check the name in 'cosim check'.")
        return name

    def _options(self, given: list[Parameter]) -> None:
        """Handle the options of a `Set` or `Solve`. Any that is not listed here is dropped."""
        for option in given:
            name = completed(option.name, vocabulary().options) if option.name else ""
            option = replace(option, name=name)
            if name == "defaultbasefrequency":
                self._frequency = option
            if name in CIRCUIT_OPTIONS:
                self._emit("set", self._with_attached_files(option))
            elif name in STUDY_OPTIONS:
                self.commands.append(Command(f"set {option}", self._origin, "setting"))
            elif name == "allowduplicates":
                self._duplicates_allowed = option.value[0] in "yYtT"
            elif name == "datapath":
                self._command("cd", [option])
            elif name in ("class", "type"):
                self._active = f"{option.value.lower()}."
            elif name in ("object", "element"):
                self._active = self._full_name(option.value)

    def _coordinates(self, name: str, latitude_first: bool) -> None:
        """Attach a cleaned copy of a file of bus coordinates.

        Coordinates are used only for drawing, so a missing file or a bad row does not stop a study.
        """
        path = find(name, [self._folder, self._master_folder])
        if path is None:
            self.notes.append(f"The coordinates {name} ({self._origin}) are missing.")
            return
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
        self._emit("makebuslist")
        self._emit("buscoords", Parameter("", self._attach("".join(rows).encode(), "csv")))

    def _with_attached_files(self, parameter: Parameter) -> Parameter:
        """Point a file property, or an array written as (file=...), at an attached copy."""
        if parameter.name in _FILE_PROPERTIES:
            return Parameter(parameter.name, self._attach_file(parameter.value, parameter.name))
        inner = list(parameters(parameter.value)) if "=" in parameter.value else []
        if (
            inner
            and inner[0].name
            and (file_property := completed(inner[0].name[:7], _ARRAY_FILES))
        ):
            inner[0] = Parameter(file_property, self._attach_file(inner[0].value, file_property))
            return Parameter(parameter.name, " ".join(map(str, inner)), quoted=True)
        return parameter

    def _attach_file(self, name: str, file_property: str) -> str:
        """Attach a data file, unless it is already attached, and return the attachment's name."""
        path = self._find(name)
        if path not in self._attachment_names:
            if file_property in ("sngfile", "dblfile"):
                self._attachment_names[path] = self._attach(
                    self._file_reader.content(path), file_property[:3]
                )
            else:
                self._attachment_names[path] = self._attach(
                    self._file_reader.text(path).encode(), "csv"
                )
        return self._attachment_names[path]

    def _attach(self, content: bytes, suffix: str) -> str:
        name = f"attachment{len(self.attachments) + 1}.{suffix}"
        self.attachments[name] = content
        return name

    def _find(self, name: str, suffix: str = "") -> Path:
        folders = [self._folder, self._master_folder]
        path = find(name, folders) or find(name + suffix, folders)
        if path is None:
            raise FeederError(f"there is no file {name} in {self._folder}. Correct the path.")
        return path

    def _with_variables_expanded(self, parameter: Parameter) -> Parameter:
        """Replace each `@name` in a value with the text that a `var` command gave it."""
        if "@" not in parameter.value:
            return parameter
        value = re.sub(r"@\w+", lambda m: self._variables.get(m[0].lower(), m[0]), parameter.value)
        return replace(parameter, value=value, quoted=parameter.quoted or " " in value)

    def _emit(self, verb: str, *given: Parameter) -> None:
        self.commands.append(Command(" ".join([verb, *map(str, given)]), self._origin))
