"""Bytes to text."""

import codecs
from pathlib import Path

from scenarios.errors import ScenarioError


def read_text(path: Path) -> str:
    """A file's text with plain line ends, whatever Windows or a spreadsheet did to it."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ScenarioError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    return decode(content).replace("\r\n", "\n").replace("\r", "\n")


def decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
