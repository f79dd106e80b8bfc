"""Keep track of the objects that a script has defined, and of the one that is active."""

import re

from dss_models.engine.instance import vocabulary
from dss_models.errors import FeederError
from dss_models.syntax import Parameter, is_yes

# A pattern that is matched here may have this many repeats, such as `.*`. The time that a match
# can take grows as the length of the name to this power.
MOST_REPEATS = 4
# Patterns may be tried on this many names in all. Each match becomes a command, so a short script
# could otherwise become a huge one.
MOST_NAMES_TRIED = 2_000_000

# An element takes its number of phases from the object that one of these properties names.
_CLASS_OF_REFERENCE = {
    "linecode": "linecode",
    "geometry": "linegeometry",
    "spacing": "linespacing",
    "xfmrcode": "xfmrcode",
}


class Catalogue:
    """The objects of one circuit, each named as `class.name` in lower case."""

    def __init__(self) -> None:
        self.active = ""  # the object that a continuation line edits
        self.last_class = ""  # the class of a name that is written without one
        # For each class, this maps each object's name to the name that the script gave it. The two
        # differ only for a duplicate.
        self._members: dict[str, dict[str, str]] = {}
        self._active_by_class: dict[str, str] = {}
        self._copies: dict[str, int] = {}
        self._names_tried = 0
        self._phases: dict[str, int] = {}
        self._reduced_phases: dict[str, int] = {}
        for name in vocabulary().built_in:
            self.add(name)

    def __contains__(self, name: str) -> bool:
        return name in self._members.get(class_of(name), ())

    def add(self, name: str) -> None:
        self._members.setdefault(class_of(name), {})[name] = name

    def add_duplicate(self, name: str) -> str:
        """Add another element called `name`, and return a name for it that no other has.

        A study finds elements by name. In OpenDSS, the shared name means the first of them.
        """
        unique = name
        while unique in self:
            self._copies[name] = self._copies.get(name, 1) + 1
            unique = f"{name}_duplicate{self._copies[name]}"
        self._members[class_of(name)][unique] = name
        return unique

    def is_duplicate(self, name: str) -> bool:
        return self._members.get(class_of(name), {}).get(name, name) != name

    def has_duplicates(self, kind: str) -> bool:
        return any(class_of(name) == kind for name in self._copies)

    def members(self, kind: str) -> list[str]:
        return list(self._members.get(kind, ()))

    def matching(self, kind: str, pattern: str) -> list[str]:
        """Return the objects that `BatchEdit` finds with the regular expression `pattern`."""
        try:
            if len(re.findall(r"[*+?{]", pattern)) > MOST_REPEATS or re.search(r"\)[*+{]", pattern):
                raise re.error("it has too many repeats")
            search = re.compile(pattern, re.IGNORECASE).search
        except re.error as error:
            raise FeederError(
                f"the pattern '{pattern[:40]}' cannot be matched here, because {error.msg}. "
                "Simplify it, or edit each element by name."
            ) from None
        members = self._members.get(kind, {})
        self._names_tried += len(members)
        if self._names_tried > MOST_NAMES_TRIED:
            raise FeederError(
                f"the circuit's BatchEdit commands go through more than {MOST_NAMES_TRIED:,} "
                "elements in all. Combine them, or edit each element by name."
            )
        return [name for name, written in members.items() if search(written.partition(".")[2])]

    def activate(self, name: str) -> None:
        """Make `name` active. If it is not defined, OpenDSS activates only its class."""
        kind = self.last_class = class_of(name)
        if name in self:
            self._active_by_class[kind] = name
        self.active = self._active_by_class.get(kind, name)

    def full_name(self, target: str) -> str:
        """Return `class.name` in lower case. A bare name takes the class that was used last."""
        kind, dot, name = target.lower().partition(".")
        if not dot:
            kind, name = self.last_class, kind
        if not name or (kind != "circuit" and kind not in vocabulary().properties):
            raise FeederError(f"'{target[:40]}' names no OpenDSS element. Write it like Line.L1.")
        return f"{kind}.{name}"

    def record_phases(self, name: str, given: list[Parameter]) -> None:
        """Follow the properties that change the number of phases of the object `name`."""
        is_geometry = class_of(name) == "linegeometry"
        for parameter in given:
            # A geometry that is not reduced gives a line one phase for each of its conductors.
            if parameter.name in ("phases", "nconds" if is_geometry else "nphases"):
                self._phases[name] = int(parameter.value)
            elif parameter.name == "reduce" and is_yes(parameter.value):
                self._phases[name] = self._reduced_phases.get(name, 3)
            elif parameter.name == "kron" and is_yes(parameter.value):
                self._phases[name] = self.phases_of(name) - 1
            elif parameter.name == "nphases":
                self._reduced_phases[name] = int(parameter.value)
            elif parameter.name == "like" or parameter.name in _CLASS_OF_REFERENCE:
                kind = _CLASS_OF_REFERENCE.get(parameter.name, class_of(name))
                self._phases[name] = self.phases_of(f"{kind}.{parameter.value.lower()}")

    def phases_of(self, name: str) -> int:
        """Return an object's number of phases. OpenDSS's default is three."""
        return self._phases.get(name, 3)

    def most_phases(self) -> int:
        return max(self._phases.values(), default=3)


def class_of(name: str) -> str:
    return name.partition(".")[0]
