"""OpenDSS's command syntax: split a line into parameters, and quote a value safely."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dss_models.errors import FeederError

_QUOTES = {'"': '"', "'": "'", "[": "]", "(": ")", "{": "}"}
# Part of an unquoted value. Both `!` and `//` start a comment.
_BARE = r"(?:[^ \t,=!/]++|/(?!/))"
_QUOTED = r""""([^"]*)"?|'([^']*)'?|\[([^\]]*)\]?|\(([^)]*)\)?|\{([^}]*)\}?"""
# A value in any of the five kinds of quotes, or in none, then any spaces, and then its delimiter.
_TOKEN = re.compile(
    rf"[ \t]*(?:{_QUOTED}|(?P<bare>{_BARE}*))(?P<spaces>[ \t]*)(?P<delimiter>[,=]?)"
)
# Text that needs no quotes.
_PLAIN = re.compile(rf"""(?!["'\[({{]){_BARE}+""")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0a-\x1f]")


class Parameter(NamedTuple):
    """One parameter of a command, written as `name=value` or as a value alone."""

    name: str  # in lower case; empty for a positional parameter
    value: str
    quoted: bool = False  # OpenDSS reads a quoted number as arithmetic

    def __str__(self) -> str:
        value = quote(self.value, always=self.quoted)
        return f"{self.name}={value}" if self.name else value


def parameters(line: str) -> Iterator[Parameter]:
    """Yield a line's parameters as OpenDSS reads them, up to a comment or an empty value."""
    return iter(split_line(line)[0])


def split_line(line: str) -> tuple[list[Parameter], str]:
    """Return a line's parameters, and any text after an empty value, which OpenDSS ignores."""
    found: list[Parameter] = []
    position, name = 0, None
    while match := _TOKEN.match(line, position):
        bare, spaces, delimiter = match.group("bare", "spaces", "delimiter")
        text = bare if bare is not None else next(t for t in match.groups() if t is not None)
        position = match.end()
        if delimiter == "=" and name is None:
            name = text.lower()
            continue
        if not text:
            break
        # After `name=(value)`, OpenDSS takes a comma as the delimiter only if no space precedes it.
        if bare is None and name is not None and spaces:
            position = match.end() - len(delimiter)
        found.append(Parameter(name or "", text, bare is None))
        name = None
    return found, re.split("!|//", line[position:], maxsplit=1)[0].strip(" \t,")


def quote(text: str, always: bool = False) -> str:
    """Return `text` in a form that OpenDSS reads as one value, whatever characters it contains.

    Quotes are added only where they are needed, unless `always` is true.
    """
    if _CONTROL_CHARACTER.search(text):
        raise FeederError(f"{text[:60]!r} holds a control character. Remove it from the name.")
    if not always and _PLAIN.fullmatch(text):
        return text
    for opening in "[\"'({" if always else _QUOTES:
        if _QUOTES[opening] not in text:
            return f"{opening}{text}{_QUOTES[opening]}"
    raise FeederError(f"{text[:60]!r} holds every kind of quotation mark. Rename it.")


def completed(word: str, names: Sequence[str]) -> str:
    """Expand an abbreviation as OpenDSS does.

    Return `word` if it is one of `names`, or else the first name that starts with it, or else an
    empty string.
    """
    return word if word in names else next((name for name in names if name.startswith(word)), "")


def is_yes(value: str) -> bool:
    """Return whether OpenDSS reads `value` as yes or true. It looks only at the first letter."""
    return value.lower().startswith(("y", "t"))
