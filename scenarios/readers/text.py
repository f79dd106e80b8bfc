"""Read a file's bytes, unpacking it if it is compressed, and decode them as text."""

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

# The limit on one file once it is unpacked. It allows a year of 15-minute readings from 2,000
# meters.
MAX_BYTES = 500 * 2**20
_UNPACKING_ERRORS = (
    OSError,
    EOFError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
# Maps each byte that is invalid as UTF-8, once `surrogateescape` has decoded it, to its
# Windows-1252 character.
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # first, because it begins as UTF-16's mark does
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """Return a file's text with plain newlines, whatever its encoding and compression."""
    return decode(read_bytes(path))


def read_bytes(path: Path) -> bytes:
    """Return a file's content, unpacked from any gzip, bzip2, xz or zip archive.

    A workbook is itself a zip archive, and is returned as it is.
    """
    try:
        if path.is_dir():
            raise ScenarioError(f"{path} is a folder. Name a file in it.")
        check_size(path, path.stat().st_size)
        with path.open("rb") as file:
            content = _read_within_limit(path, file)
    except OSError as error:
        raise ScenarioError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        for signature, decompressor in _DECOMPRESSORS.items():
            if content.startswith(signature):
                content = _read_within_limit(path, decompressor.open(io.BytesIO(content)))
        return _unzipped(path, content) if content.startswith(b"PK\x03\x04") else content
    except _UNPACKING_ERRORS as error:
        raise ScenarioError(
            f"{path.name} cannot be unpacked ({error}). Download or save it again."
        ) from None


def decode(content: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, and turn all line endings into newlines."""
    encoding = _encoding(content)
    try:
        text = content.decode(encoding, "strict" if encoding == "utf-8" else "replace")
    # Only the invalid bytes are read as Windows-1252, because two programs with different encodings
    # may have written parts of one file.
    except UnicodeDecodeError:
        text = content.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252)
    # Files that were joined end to end have a byte-order mark each; DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(content: bytes) -> str:
    """Recognise the encoding by a byte-order mark, or by the zero bytes of UTF-16 text."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    return "utf-8"


def _unzipped(path: Path, content: bytes) -> bytes:
    """Return the one file in a zip archive, or the archive itself if it is a workbook."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()))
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
        return _read_within_limit(path, archive.open(names[0]))


def _read_within_limit(path: Path, file: Any) -> bytes:
    """Read a file in pieces, and raise an error as soon as it exceeds MAX_BYTES.

    The size that a compressed file declares may be false, so it is not relied on.
    """
    content = io.BytesIO()
    while piece := file.read(2**24):
        check_size(path, content.tell() + len(piece))
        content.write(piece)
    return content.getvalue()


def check_size(path: Path, size: int) -> None:
    """Raise an error if `size` bytes are more than a file may hold once it is unpacked."""
    if size > MAX_BYTES:
        raise ScenarioError(
            f"{path.name} holds more than {MAX_BYTES / 2**20:g} MB, the limit for a file once "
            "unpacked. Keep only the period and the columns that the study needs."
        )
