"""OpenDSS's command syntax: reading a line into parameters, and writing text that stays text."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from dss_models.errors import FeederError

_QUOTES = {'"': '"', "'": "'", "[": "]", "(": ")", "{": "}"}
_BARE = r"(?:[^\s,=!/]|/(?!/))"
_TOKEN = re.compile(
    rf"""\s*(?:"([^"]*)"?|'([^']*)'?|\[([^\]]*)\]?|\(([^)]*)\)?|\{{([^}}]*)\}}?|({_BARE}*))\s*([,=]?)"""
)
_PLAIN = re.compile(rf"""(?!["'\[({{]){_BARE}+""")


@dataclass(frozen=True)
class Parameter:
    name: str  # in lower case; empty if its place says what it is
    value: str
    quoted: bool = False  # OpenDSS reads a quoted number as arithmetic

    def __str__(self) -> str:
        value = quote(self.value, always=self.quoted)
        return f"{self.name}={value}" if self.name else value


def parameters(line: str) -> Iterator[Parameter]:
    """As OpenDSS reads them: up to a comment, or to the first empty value."""
    position, name = 0, ""
    while match := _TOKEN.match(line, position):
        *quoted, bare, delimiter = match.groups()
        text = bare if bare is not None else next(text for text in quoted if text is not None)
        position = match.end()
        if delimiter == "=" and text and not name:
            name = text.lower()
        elif text:
            yield Parameter(name, text, quoted=bare is None)
            name = ""
        else:
            return


def quote(text: str, always: bool = False) -> str:
    """One value to OpenDSS, whatever the text holds."""
    if re.search(r"[\x00-\x08\x0a-\x1f]", text):
        raise FeederError(f"{text[:60]!r} holds a control character. Remove it from the name.")
    if not always and _PLAIN.fullmatch(text):
        return text
    for opening in "[\"'({" if always else _QUOTES:
        if _QUOTES[opening] not in text:
            return f"{opening}{text}{_QUOTES[opening]}"
    raise FeederError(f"{text[:60]!r} holds every kind of quotation mark. Rename it.")


def completed(word: str, names: Sequence[str]) -> str:
    """The name that OpenDSS takes a word for: itself, or else the first that begins so."""
    return word if word in names else next((name for name in names if name.startswith(word)), "")
