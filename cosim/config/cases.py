"""The names of the cases that a study can run, and how reports show them.

Each bundled case has a controller in `cosim.control.registry`. Any other name is that of a
controller that the user gives to the command.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from cosim.errors import InputError


class CaseStyle(NamedTuple):
    label: str
    colour: str


CASES = {
    "static": CaseStyle("Static (uncoordinated)", "#E69F00"),
    "local": CaseStyle("Local (volt-var)", "#009E73"),
    "dynamic": CaseStyle("Dynamic (coordinated)", "#0072B2"),
}
_STYLES = {**CASES, "base": CaseStyle("No new DER", "#555555")}
_USER_COLOURS = ("#CC79A7", "#D55E00", "#56B4E9", "#44337A", "#8C6D31", "#000000")
_RESERVED = (*_STYLES, "snapshot")

# A case's name becomes part of the names of files and tables, so it has only safe characters.
CASE_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,39}")
NAME_RULE = "start with a letter, and have up to 40 letters, digits, hyphens and underscores"


def check_case_name(name: object) -> None:
    """Raise InputError unless a user's controller may have this name."""
    if not (isinstance(name, str) and CASE_NAME.fullmatch(name)):
        raise InputError(f"{name!r} cannot name a controller's case. It should {NAME_RULE}.")
    if name.lower() in _RESERVED:
        raise InputError(f"The case {name!r} is a bundled one. Give your controller another name.")


def case_label(name: object) -> str:
    return _STYLES[str(name)].label if name in _STYLES else str(name)


def case_in_sentence(name: str) -> str:
    """Return a case's name for a sentence. A user's name is quoted, because it can be any word."""
    return name if name in _RESERVED else f'"{name}"'


def case_colour(name: object, cases: Iterable[str]) -> str:
    """Return the colour of one of a study's `cases`. Users' cases take theirs in order."""
    if name in _STYLES:
        return _STYLES[str(name)].colour
    own = [case for case in cases if case not in _STYLES]
    position = own.index(str(name)) if name in own else 0
    return _USER_COLOURS[position % len(_USER_COLOURS)]
