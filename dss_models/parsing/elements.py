"""Rewrite the commands that create, edit and switch elements, with every name in full."""

import re

from dss_models.engine.instance import vocabulary
from dss_models.errors import FeederError
from dss_models.parsing.attachments import Attachments
from dss_models.parsing.catalogue import Catalogue, class_of
from dss_models.parsing.fuses import FUSE_PHASES, Fuses, safe_properties
from dss_models.parsing.hazards import TRANSFORMER_CLASSES, TransformerPhases, postponed_readings
from dss_models.parsing.properties import screened_properties
from dss_models.parsing.sizes import SHAPE_CLASSES, ShapeSizes
from dss_models.parsing.transcript import Transcript
from dss_models.syntax import Parameter

_SOURCE = "vsource.source"  # `New Circuit` creates this element, and gives it the properties
# The guards follow these properties for each object, so they must know which objects get them.
_FOLLOWED_PROPERTIES = (
    "action", "like", "monitoredobj", "nphases", "npts", "numharm", "phases", "state",
    "switchedobj", "windings", "xfmrcode",
)  # fmt: skip


class Elements:
    """Follows the element commands of one circuit as OpenDSS would, and emits safe ones."""

    def __init__(self, transcript: Transcript, attachments: Attachments) -> None:
        self.catalogue, self.shape_sizes = Catalogue(), ShapeSizes()
        self.duplicates_allowed = False
        self.strict = False  # whether it is an error to refer to an undefined element
        self._transcript, self._attachments = transcript, attachments
        self._fuses = Fuses(transcript, self.catalogue.phases_of)
        self._transformer_phases = TransformerPhases(self.catalogue)
        # The object that the latest command named, and that a continuation line seems to edit.
        self._named = ""

    @property
    def has_circuit(self) -> bool:
        return _SOURCE in self.catalogue

    def new(self, target: str, given: list[Parameter]) -> None:
        name, verb = self.catalogue.full_name(target), "new"
        kind = class_of(name)
        if kind == "circuit":
            self._new_circuit(name, given)
            return
        if self.catalogue.is_duplicate(name):
            raise FeederError(f"{name} is the name that was given to a duplicate. Rename it.")
        if name not in self.catalogue:
            self.catalogue.add(name)
        elif self.duplicates_allowed and kind not in vocabulary().general_classes:
            first, name = name, self.catalogue.add_duplicate(name)
            self._note(f"A further {first} is defined at {self._transcript.origin}, as {name}.")
        elif name not in vocabulary().built_in:
            verb = "edit"
            self._note(
                f"{name} is defined again at {self._transcript.origin}. The second definition is "
                "treated as an edit of the first."
            )
        kept = screened_properties(kind, given)
        first_part, readings = postponed_readings(kept) if kind == "sensor" else (kept, [])
        self._edit(verb, name, first_part)
        if readings:
            self._edit("edit", name, readings)

    def edit(self, target: str, given: list[Parameter]) -> None:
        name = self._checked_name(target)
        if class_of(name) == "circuit":
            self._transcript.warn(
                "edit circuit",
                f"OpenDSS ignores an edit of {name}, and so does a study. Edit Vsource.source "
                "instead.",
            )
        else:
            self._edit("edit", name, screened_properties(class_of(name), given))

    def more(self, given: list[Parameter]) -> None:
        """Handle a continuation line, which edits the active object."""
        named, active = self._named, self.catalogue.active
        if given and active != named:
            self._transcript.warn(
                "continuation",
                f"OpenDSS applies this line to {active} and not to {named}, and so does a study. "
                "After like=, BatchEdit or a name that is not defined, start the line with Edit "
                "and the element's name.",
            )
        self.edit(active, given)
        self._named = named

    def batch_edit(self, target: str, given: list[Parameter]) -> None:
        kind = class_of(self.catalogue.full_name(target))
        if kind == "circuit":
            self.edit(target, given)
            return
        # The name is a regular expression, so its letter case is kept: \D differs from \d.
        pattern = target.partition(".")[2] or target
        kept = screened_properties(kind, given)
        if self._needs_each_match(kind, kept):
            for name in self.catalogue.matching(kind, pattern):
                self._edit("edit", name, kept)
        elif kept:
            kept = [self._attachments.attached(parameter)[0] for parameter in kept]
            safe = safe_properties(kept) if kind == "fuse" else kept
            self._transcript.emit("batchedit", Parameter("", f"{kind}.{pattern}"), *safe)
        # OpenDSS goes through the whole class, and leaves its last member active.
        self._named = f"{kind}.{pattern}"
        self.catalogue.activate((self.catalogue.members(kind) or [self._named])[-1])

    def select(self, target: str) -> None:
        self._activate(self._checked_name(target))

    def switch(self, verb: str, target: str, given: list[Parameter]) -> None:
        """Handle `open`, `close`, `enable` or `disable`."""
        name = self._checked_name(target)
        if name in self._fuses.withheld:
            if verb in ("enable", "disable"):
                self._fuses.edit("edit", name, [])
        else:
            self._transcript.emit(verb, Parameter("", name), *given)
        if not name.endswith(".*") and class_of(name) not in vocabulary().general_classes:
            self._activate(name)

    def _new_circuit(self, name: str, given: list[Parameter]) -> None:
        # OpenDSS names files after the circuit, as when it enters the harmonic mode. A path in the
        # name would put them outside the temporary folder.
        name = re.sub(r"[/\\:]", "_", name)
        self.catalogue.add(_SOURCE)
        self._activate(_SOURCE)
        # OpenDSS puts a default bus first, so a first value without a name is the base voltage.
        kept = screened_properties("vsource", [Parameter("bus1", "sourcebus"), *given])[1:]
        self.catalogue.record_phases(_SOURCE, kept)
        attached = (self._attachments.attached(parameter)[0] for parameter in kept)
        self._transcript.emit("new", Parameter("", name), *attached)

    def _edit(self, verb: str, name: str, kept: list[Parameter]) -> None:
        """Emit a `new` or an `edit` of one object, whose properties have been screened."""
        kind, attached = class_of(name), [self._attachments.attached(p) for p in kept]
        kept, data_bytes = [pair[0] for pair in attached], [pair[1] for pair in attached]
        self._activate(name)
        if name in self.catalogue:
            if kind in TRANSFORMER_CLASSES:
                self._transformer_phases.check(name, kept)
            self.catalogue.record_phases(name, kept)
            if kind in SHAPE_CLASSES:
                self.shape_sizes.record(name, kept, data_bytes, self._transcript.origin)
            # Looking up the model for `like` makes the model the active object.
            for model in (p.value.lower() for p in kept if p.name == "like"):
                self.catalogue.activate(f"{kind}.{model}")
        if not kept and verb == "edit":
            return
        if kind != "fuse":
            self._transcript.emit(verb, Parameter("", name), *kept)
        elif name in self.catalogue:
            self._fuses.edit(verb, name, kept)

    def _needs_each_match(self, kind: str, kept: list[Parameter]) -> bool:
        """Return whether a `BatchEdit` must be sent as one edit for each object that it matches."""
        return (
            self.catalogue.has_duplicates(kind)  # OpenDSS knows them by other names
            or any(parameter.name in _FOLLOWED_PROPERTIES for parameter in kept)
            or (kind == "fuse" and self.catalogue.most_phases() > FUSE_PHASES)
        )

    def _activate(self, name: str) -> None:
        if class_of(name) != "circuit":
            self._named = name
            self.catalogue.activate(name)

    def _checked_name(self, target: str) -> str:
        """Return the element's full name. In strict mode, check that it has been defined."""
        name = self.catalogue.full_name(target)
        if self.strict and name not in self.catalogue and not name.endswith(".*"):
            raise FeederError(f"the feeder has no {name}. Check the name in 'cosim check'.")
        return name

    def _note(self, note: str) -> None:
        self._transcript.notes.append(note)
