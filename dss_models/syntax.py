"""OpenDSS's command syntax: split a line into parameters, and quote a value safely."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from dss_models.errors import FeederError

_QUOTES = {'"': '"', "'": "'", "[": "]", "(": ")", "{": "}"}
# One character of an unquoted value. Both `!` and `//` start a comment.
_BARE = r"(?:[^\s,=!/]|/(?!/))"
# A value in any of the five kinds of quotes, or in none, and then its delimiter.
_TOKEN = re.compile(
    rf"""\s*(?:"([^"]*)"?|'([^']*)'?|\[([^\]]*)\]?|\(([^)]*)\)?|\{{([^}}]*)\}}?|({_BARE}*))\s*([,=]?)"""
)
# Text that needs no quotes.
_PLAIN = re.compile(rf"""(?!["'\[({{]){_BARE}+""")


@dataclass(frozen=True)
class Parameter:
    """One parameter of a command, written as `name=value` or as a value alone."""

    name: str  # in lower case; empty for a positional parameter
    value: str
    quoted: bool = False  # OpenDSS reads a quoted number as arithmetic

    def __str__(self) -> str:
        value = quote(self.value, always=self.quoted)
        return f"{self.name}={value}" if self.name else value


def parameters(line: str) -> Iterator[Parameter]:
    """Yield a line's parameters as OpenDSS reads them, up to a comment or an empty value."""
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
    """Return `text` in a form that OpenDSS reads as one value, whatever characters it contains.

    Quotes are added only where they are needed, unless `always` is true.
    """
    if re.search(r"[\x00-\x08\x0a-\x1f]", text):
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
