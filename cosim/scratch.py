"""Make scratch folders, and clear away those that a killed run left behind.

A run holds a lock on a file in each of its scratch folders. The operating system releases the lock
when the process ends, however it ends. A folder whose lock can be taken is therefore abandoned.
"""

import re
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock

_LOCK_NAME = "lock"
# A folder that holds anything but these is not one of ours, whatever its name. A scratch folder
# keeps its files in `new`, and those that they replace in `old`.
_ENTRIES = {_LOCK_NAME, "new", "old"}
# Another run may take a folder for abandoned in the moment before it is locked. That does not
# happen this many times in a row, unless the file system has no locks at all.
_LOCK_ATTEMPTS = 3


def is_scratch_name(name: str, prefix: str) -> bool:
    """Return whether `scratch_folder` could have given this name to a folder."""
    return bool(re.fullmatch(re.escape(prefix) + "[a-z0-9_]{8}", name))


@contextmanager
def scratch_folder(
    parent: Path,
    prefix: str,
    *,
    mode: int = 0o777,
    rescue: Callable[[Path], None] = lambda _: None,
) -> Iterator[Path]:
    """Yield a folder in `parent` that holds an empty folder named `new`, and remove it afterwards.

    Abandoned folders with the same prefix are removed first. `rescue` is called with each folder
    before it is removed. If that raises an OSError, the folder is left for a later run.

    With the default `mode`, the permissions are those of any other new folder in `parent`. That is
    not so with `tempfile`, whose private permissions stay with files that are moved out on Windows.
    """
    for abandoned in _scratch_folders_in(parent, prefix):
        if lock := _try_lock(abandoned):
            _remove(abandoned, lock, rescue)
    for attempts_left in reversed(range(_LOCK_ATTEMPTS)):
        folder = parent / f"{prefix}{secrets.token_hex(4)}"
        folder.mkdir(mode)
        lock = _try_lock(folder)
        if (lock and (folder / _LOCK_NAME).exists()) or not attempts_left:
            break
        _remove(folder, lock, rescue)
    try:
        (folder / "new").mkdir()
        yield folder
    finally:
        _remove(folder, lock, rescue)


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """Yield an empty, private folder among the system's temporary files, and then remove it."""
    with scratch_folder(Path(tempfile.gettempdir()), "cosim-scratch-", mode=0o700) as scratch:
        yield scratch / "new"


def _scratch_folders_in(parent: Path, prefix: str) -> list[Path]:
    found = []
    with suppress(OSError):
        for path in parent.iterdir():
            if is_scratch_name(path.name, prefix) and not path.is_symlink():
                with suppress(OSError):  # It is a file, or it belongs to another user.
                    if {entry.name for entry in path.iterdir()} <= _ENTRIES:
                        found.append(path)
    return found


def _try_lock(folder: Path) -> BaseFileLock | None:
    """Lock a folder. Return None if another run holds it, or if the file system has no locks."""
    lock = FileLock(folder / _LOCK_NAME, thread_local=False)
    try:
        lock.acquire(blocking=False)
    except (OSError, NotImplementedError):
        return None
    return lock


def _remove(folder: Path, lock: BaseFileLock | None, rescue: Callable[[Path], None]) -> None:
    try:
        rescue(folder)
        shutil.rmtree(folder, ignore_errors=True)
    except OSError:
        return
    finally:
        if lock:
            lock.release()
    with suppress(OSError):  # Windows keeps the lock's file until the lock is released.
        folder.rmdir()
