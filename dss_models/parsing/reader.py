"""Read a master file, and every file that it redirects to, into one `Circuit`.

A circuit file is not trusted, so OpenDSS never reads it directly. Each line is parsed here, and
each command that describes the circuit is rewritten with every name in full. Commands that show,
plot, save or log are left out, and one that would load a program is refused. A command that reads a
data file is pointed at a copy that is attached to the `Circuit`. `guards` says what becomes of each
command and option.
"""

import re
from collections.abc import Sequence
from pathlib import Path

from dss_models.circuit import Circuit
from dss_models.engine.instance import vocabulary
from dss_models.engine.trial import tried_in_child
from dss_models.errors import FeederError
from dss_models.parsing import guards
from dss_models.parsing.attachments import Attachments
from dss_models.parsing.elements import Elements
from dss_models.parsing.files import LimitedFileReader, find
from dss_models.parsing.options import named_options, warn_unless_harmless
from dss_models.parsing.transcript import Transcript
from dss_models.parsing.variables import Variables
from dss_models.syntax import Parameter, completed, is_yes, parameters, split_line

BUNDLED = Path(__file__).parents[1] / "feeders"
# Redirects may be nested this deep. The reader is recursive, and this limit keeps it well within
# Python's own limit on recursion.
MOST_DEPTH = 50


def bundled_feeders() -> list[str]:
    """Return the names of the feeders that come with the package."""
    return sorted(path.parent.name for path in BUNDLED.glob("*/Master.dss"))


def read_circuit(source: str, edits: Sequence[str] = ()) -> Circuit:
    """Read a bundled feeder by name, or any other by its master file, then apply `edits`.

    A user's circuit is then tried in a child process, so that it is safe to give to an `Engine`.
    """
    reader = _read(source, edits)
    if source in bundled_feeders() and not edits:
        return reader.circuit(source)
    return tried_in_child(reader.circuit(source), reader.elements.shape_sizes.total_points)


def parse_circuit(source: str, edits: Sequence[str] = ()) -> Circuit:
    """Read a circuit without trying it, for a caller that will not give it to an `Engine`."""
    return _read(source, edits).circuit(source)


def _read(source: str, edits: Sequence[str]) -> "_Reader":
    master = _find_master(source)
    reader = _Reader(master.parent)
    reader.read(master)
    for number, edit in enumerate(edits, 1):
        reader.edit(edit, f"feeder.edits, entry {number}")
    reader.elements.shape_sizes.check_data()
    return reader


def _find_master(source: str) -> Path:
    if source in bundled_feeders():
        return BUNDLED / source / "Master.dss"
    if "\\" in source and Path(source).is_file():  # On Linux a name may hold a backslash.
        return Path(source).resolve()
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
        # OpenDSS keeps the base frequency after a `Clear`, so every circuit starts by setting it.
        self._frequency = Parameter("defaultbasefrequency", "60")
        self._clear()

    def circuit(self, source: str) -> Circuit:
        transcript, contents = self._transcript, self._attachments.contents
        commands, notes = tuple(transcript.commands), tuple(transcript.notes)
        return Circuit(source, commands, contents, notes, transcript.warnings())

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
            before = len(self._transcript.commands)
            self._read_line(line, origin, strict=True)
            if any(parameters(line)) and len(self._transcript.commands) <= before:
                raise FeederError(
                    f"{origin}: '{line}' does not change the circuit. Use New, Edit, BatchEdit, "
                    "Open, Close, Enable, Disable, Set or Redirect."
                )

    def _clear(self) -> None:
        self._transcript, self._variables = Transcript(), Variables()
        self._attachments = Attachments(self._file_reader, self._find)
        self.elements = Elements(self._transcript, self._attachments)
        self._is_solved = False  # whether there has been a solve since the latest new element
        self._transcript.emit("set", self._frequency)

    def _read_line(self, line: str, origin: str, strict: bool = False) -> None:
        """Read one line. With `strict`, it is an error to refer to an undefined element."""
        self._transcript.origin, self.elements.strict = origin, strict
        given, ignored = split_line(re.sub(r"^\s*~", "more ", line))
        if not given:
            return
        try:
            if ignored:
                self._warn_of_ignored_text(given[0], ignored)
            if given[0].name:
                self._assignment([self._variables.expanded(p) for p in given])
                return
            word = self._variables.expanded(given[0]).value
            verb = completed(word.lower(), vocabulary().commands)
            if not verb:
                raise FeederError(
                    f"'{word[:40]}' is no OpenDSS command. Correct or remove the line."
                )
            if verb == "var":
                self._variables.define(given[1:])
            else:
                self._command(verb, [self._variables.expanded(p) for p in given[1:]])
        except FeederError as error:
            if re.match(r".+, (line|entry) \d+: ", str(error)):
                raise  # the message already says where, in a file that this line redirects to
            raise FeederError(f"{origin}: {error}") from None

    def _warn_of_ignored_text(self, first: Parameter, ignored: str) -> None:
        verb = "" if first.name else completed(first.value.lower(), vocabulary().commands)
        if verb not in guards.HARMLESS_VERBS:
            self._transcript.warn(
                "empty value",
                f"OpenDSS stops reading at an empty value, so '{ignored[:40]}' is not applied. "
                "Remove the stray comma or the empty value before it.",
            )

    def _assignment(self, given: list[Parameter]) -> None:
        """Handle `class.name.property=value`, in which the class and the name may be left out."""
        target, _, name = given[0].name.rpartition(".")
        given = [given[0]._replace(name=name), *given[1:]]
        if target:
            self.elements.edit(self._variables.expanded(Parameter("", target)).value, given)
        else:
            self.elements.more(given)

    def _command(self, verb: str, given: list[Parameter]) -> None:
        """Handle one command, whose verb is written in full."""
        first = given[0].value if given else ""
        if verb == "new":
            self._is_solved = False
            self.elements.new(first, given[1:])
        elif verb in ("more", "m", "~"):
            self.elements.more(given)
        elif verb == "edit":
            self.elements.edit(first, given[1:])
        elif verb == "batchedit":
            self.elements.batch_edit(first, given[1:])
        elif verb in ("open", "close", "enable", "disable"):
            self.elements.switch(verb, first, given[1:])
        elif verb == "select":
            self.elements.select(first)
        elif verb == "?":  # a query makes its element the active one
            if (queried := first.lower().rpartition(".")[0]) in self.elements.catalogue:
                self.elements.select(queried)
        elif verb in ("redirect", "compile"):
            folder = self._folder
            self.read(self._find(first, suffix=".dss"))
            self._folder = folder if verb == "redirect" else self._folder
        elif verb == "set":
            self._options(given)
        elif verb in ("solve", "solveall"):
            self._options(given[1:] if first.lower() == "all" and not given[0].name else given)
            self._transcript.emit("makebuslist")
            self._transcript.emit("solve", role="solve")
            self._is_solved = True
        elif verb in ("buscoords", "latlongcoords"):
            self._coordinates(first, latitude_first=verb == "latlongcoords")
        elif verb in ("clear", "clearall"):
            self._clear()
        elif verb == "cd":
            self._change_folder(first)
        else:
            self._listed_command(verb, given)

    def _listed_command(self, verb: str, given: list[Parameter]) -> None:
        """Pass on, refuse or drop a command that needs no rewriting, as `guards` lists it."""
        if verb in guards.PASSED_VERBS:
            self._transcript.emit(verb, *given)
        elif verb in guards.REFUSED_VERBS:
            raise FeederError(
                f"{verb.capitalize()} changes the circuit and is not run here. Run it in OpenDSS, "
                "'Save Circuit', and give the saved master."
            )
        elif verb in guards.STUDY_VERBS_AFTER_SOLVE and not self._is_solved:
            self._warn_of_command(verb, "It needs a solution. Put a Solve before it.")
        elif verb in (*guards.STUDY_VERBS, *guards.STUDY_VERBS_AFTER_SOLVE):
            if self.elements.has_circuit:  # before that, there is no solution to change
                self._transcript.emit(verb, *given, role="setting")
                self._is_solved |= verb in ("_solvedirect", "_solvenocontrol")
        elif verb not in guards.HARMLESS_VERBS:
            self._warn_of_command(verb, guards.WARNED_VERBS.get(verb, guards.UNKNOWN_EFFECT))

    def _warn_of_command(self, verb: str, remedy: str) -> None:
        self._transcript.warn(verb, f"The command '{verb.capitalize()}' is not run. {remedy}")

    def _options(self, given: list[Parameter]) -> None:
        """Handle the options of a `Set` or `Solve`."""
        for option in named_options(given, self._transcript):
            name = option.name
            if name == "defaultbasefrequency":
                self._frequency = option
            if name in guards.CIRCUIT_OPTIONS:
                self._transcript.emit("set", self._attachments.attached(option)[0])
            elif name in guards.STUDY_OPTIONS:
                self._study_option(option)
            elif name == "allowduplicates":
                self.elements.duplicates_allowed = is_yes(option.value)
            elif name == "datapath":
                self._change_folder(option.value)
            elif name in ("class", "type"):
                self._set_class(option.value.lower())
            elif name in ("object", "element"):
                self.elements.select(option.value)
            else:
                warn_unless_harmless(option, self._transcript)

    def _study_option(self, option: Parameter) -> None:
        if self.elements.has_circuit:
            self._transcript.emit("set", option, role="setting")
        else:
            self._transcript.warn(
                "set before circuit",
                f"'Set {option.name}={option.value[:40]}' is not applied, because there is no "
                "circuit yet. Move it after 'New Circuit'.",
            )

    def _set_class(self, kind: str) -> None:
        if kind in vocabulary().properties:
            self.elements.catalogue.last_class = kind
        else:
            self._transcript.warn(
                "set class",
                f"'{kind[:40]}' is read as the option Class, and is no class of OpenDSS, so it has "
                "no effect. Write the option's name before it, as in Mode=daily.",
            )

    def _change_folder(self, name: str) -> None:
        name = self._variables.expanded_path(name)
        self._folder = find(name, [self._folder], folder_wanted=True) or self._folder

    def _coordinates(self, name: str, latitude_first: bool) -> None:
        """Attach a file of bus coordinates. They are only for drawing, so it may be missing."""
        path = find(self._variables.expanded_path(name), [self._folder, self._master_folder])
        if path is None:
            note = f"The coordinates {name} ({self._transcript.origin}) are missing."
            self._transcript.notes.append(note)
            return
        attachment = self._attachments.attach_coordinates(path, latitude_first)
        self._transcript.emit("makebuslist")
        self._transcript.emit("buscoords", Parameter("", attachment))

    def _find(self, name: str, suffix: str = "") -> Path:
        name, folders = self._variables.expanded_path(name), [self._folder, self._master_folder]
        path = find(name, folders) or find(name + suffix, folders)
        if path is None:
            raise FeederError(f"there is no file {name} in {self._folder}. Correct the path.")
        return path
