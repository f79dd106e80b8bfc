"""Read a master file and all that it redirects to into one `Circuit`.

A circuit file is not trusted, so OpenDSS never sees it. Each line is parsed here, and a command
that describes the circuit is written anew with every name in full. What shows, plots, saves, logs
or loads a program is left out, and what reads a file is given our own copy.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dss_models.circuit import Circuit, Command
from dss_models.engine.instance import vocabulary
from dss_models.errors import FeederError
from dss_models.parsing.files import Sources, find
from dss_models.parsing.guards import (
    CIRCUIT_OPTIONS,
    PASSED_VERBS,
    STUDY_OPTIONS,
    screened_properties,
)
from dss_models.syntax import Parameter, completed, parameters, quote

BUNDLED = Path(__file__).parents[1] / "feeders"
MOST_DEPTH = 50  # of redirects within redirects

_FILE_PROPERTIES = ("csvfile", "pqcsvfile", "sngfile", "dblfile")
_ARRAY_FILES = ("file", "sngfile", "dblfile")


def bundled_feeders() -> list[str]:
    return sorted(path.parent.name for path in BUNDLED.glob("*/Master.dss"))


def read_circuit(source: str, edits: Sequence[str] = ()) -> Circuit:
    """Read a bundled feeder by name, or any other by its master file, then apply `edits`."""
    master = _master(source)
    reader = _Reader(master.parent)
    reader.read(master)
    for number, edit in enumerate(edits, 1):
        reader.edit(edit, f"feeder.edits, entry {number}")
    return Circuit(source, tuple(reader.commands), reader.attachments, tuple(reader.notes))


def _master(source: str) -> Path:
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
    def __init__(self, home: Path) -> None:
        self._home = self._folder = home
        self._sources = Sources()
        self._open_files: list[Path] = []
        self._origin = ""
        self._frequency = Parameter("defaultbasefrequency", "60")  # it outlives Clear
        self._clear()

    def read(self, path: Path) -> None:
        if path in self._open_files:
            chain = " -> ".join(
                p.name for p in [*self._open_files[self._open_files.index(path) :], path]
            )
            raise FeederError(f"The redirects are circular: {chain}. Remove one of them.")
        if len(self._open_files) >= MOST_DEPTH:
            raise FeederError(
                f"Redirects go more than {MOST_DEPTH} deep at {path.name}. Flatten them."
            )
        self._open_files.append(path)
        self._folder, in_comment = path.parent, False
        for number, line in enumerate(self._sources.script(path), 1):
            if in_comment or line.lstrip().startswith("/*"):
                in_comment = "*/" not in line
            else:
                self._take(line, f"{path.name}, line {number}")
        self._open_files.pop()

    def edit(self, text: str, origin: str) -> None:
        """OpenDSS passes over a misspelt name in silence, and the variant would be none."""
        for line in text.splitlines():
            before = len(self.commands)
            self._take(line, origin, strict=True)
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
        self._stored: dict[Path, str] = {}
        self._variables: dict[str, str] = {}
        self._defined: set[str] = set()
        self._active, self._duplicates_allowed = "", False

    def _take(self, line: str, origin: str, strict: bool = False) -> None:
        self._origin, self._strict = origin, strict
        given = list(parameters(re.sub(r"^\s*~", "more ", line)))
        if not given:
            return
        if given[0].name:  # class.name.property=value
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
                self._variables.update((p.name, self._filled(p).value) for p in rest if p.name)
            else:
                self._command(verb or given[0].value, [self._filled(p) for p in rest])
        except FeederError as error:
            if re.match(r".+, (line|entry) \d+: ", str(error)):
                raise
            raise FeederError(f"{origin}: {error}") from None

    def _command(self, verb: str, given: list[Parameter]) -> None:
        first = given[0].value if given else ""
        if verb in ("more", "m", "~"):
            self._element("edit", self._active, given)
        elif verb in ("new", "edit", "batchedit", "select"):
            self._element(verb, first, given[1:])
        elif verb in ("open", "close", "enable", "disable"):
            self._emit(verb, Parameter("", self._known(first)), *given[1:])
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
        name = self._full_name(target) if verb in ("new", "batchedit") else self._known(target)
        kind = name.partition(".")[0]
        if verb == "new" and name in self._defined and kind != "circuit":
            if self._duplicates_allowed:
                name = f"{name}_{len(self.commands)}"
            else:
                self.notes.append(
                    f"{name} is defined again at {self._origin}, which edits the first."
                )
                verb = "edit"
        self._active = "vsource.source" if kind == "circuit" else name
        if verb == "new":
            self._defined |= {name, self._active}
        kept = screened_properties(self._active.partition(".")[0], given)
        if verb == "batchedit":  # a pattern's letter case matters, as in \D
            name = f"{kind}.{target.partition('.')[2]}"
        if verb != "select" and (kept or verb == "new"):
            self._emit(verb, Parameter("", name), *map(self._with_own_files, kept))

    def _full_name(self, target: str) -> str:
        kind, dot, name = target.lower().partition(".")
        if not dot:
            kind, name = self._active.partition(".")[0], kind
        if not name or (kind != "circuit" and kind not in vocabulary().properties):
            raise FeederError(f"'{target[:40]}' names no OpenDSS element. Write it like Line.L1.")
        return f"{kind}.{name}"

    def _known(self, target: str) -> str:
        name = self._full_name(target)
        if self._strict and name not in self._defined and not name.endswith(".*"):
            raise FeederError(f"the feeder has no {name}. Check the name in 'cosim check'.")
        return name

    def _options(self, given: list[Parameter]) -> None:
        for option in given:
            name = completed(option.name, vocabulary().options) if option.name else ""
            option = replace(option, name=name)
            if name == "defaultbasefrequency":
                self._frequency = option
            if name in CIRCUIT_OPTIONS:
                self._emit("set", self._with_own_files(option))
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
        """Positions only decorate a study, so a missing file or a bad row does not stop it."""
        path = find(name, [self._folder, self._home])
        if path is None:
            self.notes.append(f"The coordinates {name} ({self._origin}) are missing.")
            return
        rows = []
        for line in self._sources.text(path).split("\n"):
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

    def _with_own_files(self, parameter: Parameter) -> Parameter:
        """Point a property that reads a file, or an array written as (file=...), at our copy."""
        if parameter.name in _FILE_PROPERTIES:
            return Parameter(parameter.name, self._copy(parameter.value, parameter.name))
        inner = list(parameters(parameter.value)) if "=" in parameter.value else []
        if inner and inner[0].name and (how := completed(inner[0].name[:7], _ARRAY_FILES)):
            inner[0] = Parameter(how, self._copy(inner[0].value, how))
            return Parameter(parameter.name, " ".join(map(str, inner)), quoted=True)
        return parameter

    def _copy(self, name: str, how: str) -> str:
        path = self._find(name)
        if path not in self._stored:
            if how in ("sngfile", "dblfile"):
                self._stored[path] = self._attach(self._sources.content(path), how[:3])
            else:
                self._stored[path] = self._attach(self._sources.text(path).encode(), "csv")
        return self._stored[path]

    def _attach(self, content: bytes, suffix: str) -> str:
        name = f"attachment{len(self.attachments) + 1}.{suffix}"
        self.attachments[name] = content
        return name

    def _find(self, name: str, suffix: str = "") -> Path:
        folders = [self._folder, self._home]
        path = find(name, folders) or find(name + suffix, folders)
        if path is None:
            raise FeederError(f"there is no file {name} in {self._folder}. Correct the path.")
        return path

    def _filled(self, parameter: Parameter) -> Parameter:
        if "@" not in parameter.value:
            return parameter
        value = re.sub(r"@\w+", lambda m: self._variables.get(m[0].lower(), m[0]), parameter.value)
        return replace(parameter, value=value, quoted=parameter.quoted or " " in value)

    def _emit(self, verb: str, *given: Parameter) -> None:
        self.commands.append(Command(" ".join([verb, *map(str, given)]), self._origin))
