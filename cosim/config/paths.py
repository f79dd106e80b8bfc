"""Turn paths into the text of a setting and back, whatever characters they hold."""

import os
import re
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote_to_bytes

_URI_START = "file://"


def path_from(text: str, folder: Path) -> Path:
    """Return the path that a setting names. A relative path is taken to start from `folder`.

    A backslash separates folders, as on Windows, unless a file has it in its name.
    """
    if text.startswith(f"{_URI_START}/"):
        decoded = os.fsdecode(unquote_to_bytes(text.removeprefix(_URI_START)))
        return Path(re.sub("^/(?=[A-Za-z]:)", "", decoded))
    as_written = folder / _with_home(text)
    if os.path.lexists(as_written):
        return as_written
    return folder / _with_home(text.replace("\\", "/"))


def storable(text: str) -> str:
    """Return text that survives in a study file. A path that would not becomes a file URI.

    On Linux a name may be in an old encoding, such as Latin-1, which TOML cannot hold. A name may
    also hold a byte-order mark, which is dropped when the file is read.
    """
    if re.search("[\ud800-\udfff\ufeff]", text) and Path(text).is_absolute():
        return Path(text).as_uri()
    return text


def _with_home(text: str) -> Path:
    with suppress(RuntimeError):  # A name such as ~draft.csv is not a user's home.
        return Path(text).expanduser()
    return Path(text)
