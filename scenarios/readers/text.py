"""From a path to bytes, unpacked, and from bytes to text."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import Any

from scenarios.errors import ScenarioError

MAX_BYTES = 500 * 2**20  # of one file, unpacked: a year of 15-minute readings from 2,000 meters
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # first, because it begins as UTF-16's mark does
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """A file's text with plain line ends, whatever Windows or a spreadsheet did to it."""
    return decode(read_bytes(path))


def read_bytes(path: Path) -> bytes:
    """A file's content, out of any gzip or zip around it. A workbook is left as the zip it is."""
    try:
        if path.is_dir():
            raise ScenarioError(f"{path} is a folder. Name a file in it.")
        _check_size(path, path.stat().st_size)
        with path.open("rb") as file:
            content = _bounded(path, file)
    except OSError as error:
        raise ScenarioError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        for mark, packing in _PACKINGS.items():
            if content.startswith(mark):
                content = _bounded(path, packing.open(io.BytesIO(content)))
        return _unzipped(path, content) if content.startswith(b"PK\x03\x04") else content
    except _DAMAGE as error:
        raise ScenarioError(
            f"{path.name} cannot be unpacked ({error}). Download or save it again."
        ) from None


def decode(content: bytes) -> str:
    """Text in UTF-8, -16 or -32, or else in Windows-1252, with every line ending in a newline."""
    encoding = _encoding(content)
    try:
        text = content.decode(encoding, "strict" if encoding == "utf-8" else "replace")
    except UnicodeDecodeError:  # byte by byte, since two programs may have written one file
        text = content.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252)
    # Files that were joined end to end have a byte-order mark each; DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    return "utf-8"


def _unzipped(path: Path, content: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_size(path, sum(member.file_size for member in archive.infolist()))
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            return content
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        # EnergyPlus weather comes zipped with its statistics and design days.
        names = [name for name in names if name.lower().endswith(".epw")] or names
        if len(names) != 1:
            raise ScenarioError(
                f"{path.name} holds {len(names)} files ({', '.join(names[:5])}). Unpack it, and "
                "name the one to read."
            )
        return _bounded(path, archive.open(names[0]))


def _bounded(path: Path, file: Any) -> bytes:
    """Read in pieces, because the size that a packed file declares may be false."""
    content = io.BytesIO()
    while piece := file.read(2**24):
        _check_size(path, content.tell() + len(piece))
        content.write(piece)
    return content.getvalue()


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ScenarioError(
            f"{path.name} holds more than {MAX_BYTES / 2**20:g} MB, the limit for a file once "
            "unpacked. Keep only the period and the columns that the study needs."
        )
