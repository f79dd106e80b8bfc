"""Find and read the files that a circuit names, whatever system and encoding they come from."""

import codecs
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from dss_models.errors import FeederError

# This limit on all of a circuit's files together bounds the memory that reading them takes. IEEE
# 8500 has 1 MB.
MOST_BYTES = 500_000_000
# One script may be read this many times. Without a limit, scripts that each redirect to the next
# several times would take exponentially long to read.
MOST_READS = 200


class LimitedFileReader:
    """Reads a circuit's files, and enforces the limits `MOST_BYTES` and `MOST_READS`."""

    def __init__(self) -> None:
        self._bytes = 0
        self._reads: Counter[Path] = Counter()

    def script(self, path: Path) -> list[str]:
        """Return the lines of a script."""
        self._reads[path] += 1
        if self._reads[path] > MOST_READS:
            raise FeederError(
                f"{path.name} is redirected to more than {MOST_READS} times. Remove the repeats."
            )
        return self.text(path).split("\n")

    def text(self, path: Path) -> str:
        """Return a file's text, with Unix line ends and control characters replaced by spaces."""
        text = _decode(self.content(path)).replace("\r\n", "\n").replace("\r", "\n")
        if "\x00" in text[:200].rstrip("\x00"):
            raise FeederError(f"{path.name} is not a text file. Give an OpenDSS script.")
        # No-break spaces come from word processors; Ctrl-Z and NUL from the ends of old files.
        return re.sub("[\xa0\x00-\x08\x0b-\x1f\ufeff]", " ", text)

    def content(self, path: Path) -> bytes:
        try:
            self._bytes += path.stat().st_size
            if self._bytes > MOST_BYTES:
                raise FeederError(
                    f"With {path.name}, the circuit's files exceed the limit of "
                    f"{MOST_BYTES // 10**6} MB. Shorten its load shapes, or study a part of it."
                )
            return path.read_bytes()
        except OSError as error:
            raise FeederError(f"Cannot read {path}: {error.strerror}.") from None


def find(name: str, folders: Sequence[Path], folder_wanted: bool = False) -> Path | None:
    """Return the path of the file `name`, searching `folders` in order, or else None.

    As on Windows, letter case is ignored and backslashes separate folders. An absolute path that
    does not exist may come from another machine, so ever shorter endings of it are tried in
    `folders`. With `folder_wanted`, look for a folder instead of a file.
    """
    path = PurePosixPath(name.strip().replace("\\", "/"))
    absolute = path.is_absolute() or (bool(path.parts) and path.parts[0].endswith(":"))
    attempts: list[tuple[Path, Sequence[str]]] = [(Path(), (str(path),))] if absolute else []
    tails = (
        [path.parts[first:] for first in range(1, len(path.parts))] if absolute else [path.parts]
    )
    attempts += [(folder, tail) for tail in tails for folder in folders]
    for folder, parts in attempts:
        try:
            found = _join_ignoring_case(folder, parts)
            if found.is_dir() if folder_wanted else found.is_file():
                return found.resolve()
        except (OSError, ValueError):
            continue
    return None


def _join_ignoring_case(folder: Path, parts: Sequence[str]) -> Path:
    for part in parts:
        if (folder / part).exists() or not folder.is_dir():
            folder = folder / part
        else:
            alike = sorted(path for path in folder.iterdir() if path.name.lower() == part.lower())
            folder = alike[0] if alike else folder / part
    return folder


def _decode(content: bytes) -> str:
    """Decode UTF-16 (with or without a byte order mark), UTF-8, or else Windows-1252."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    for encoding, high_bytes in (("utf-16-le", content[1:40:2]), ("utf-16-be", content[0:40:2])):
        if len(high_bytes) > 3 and not any(high_bytes):
            return content.decode(encoding, errors="replace")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
