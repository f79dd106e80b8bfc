"""Write a folder whole or not at all, and never over a file that dss-cosim did not write."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from cosim.errors import InputError

# The first line of this file names the kind of folder. The others list the files written in it.
MANIFEST = ".cosim-files"
# These files do not stop a folder from being replaced. Operating systems leave the last three.
_IGNORED = {MANIFEST, ".DS_Store", "Thumbs.db", "desktop.ini"}


def ensure_replaceable(folder: Path, kind: str) -> None:
    """Raise InputError unless `folder` is new, is empty, or holds only earlier output of this kind.

    Commands call this before they start, so that no work is lost to a folder that is refused.
    """
    folder = folder.resolve()
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, not a folder. Choose another folder.")
    if Path.cwd().resolve().is_relative_to(folder):
        raise InputError(f"{folder} is or holds the working directory. Choose a folder inside it.")
    if not os.access(folder.parent if nearest == folder else nearest, os.W_OK):
        raise InputError(f"There is no permission to write {folder}. Choose another folder.")
    listed = _manifest(folder)
    ours = set(listed[1:]) if listed[:1] == [kind] else set()
    foreign = next((name for name in _files(folder) if name not in ours), None)
    if foreign is not None:
        raise InputError(
            f"{folder} holds {foreign}, which is no part of earlier {kind} and would be lost. "
            "Choose another folder, or move that out of it."
        )


@contextmanager
def replacing(folder: Path, kind: str) -> Iterator[Path]:
    """Yield an empty folder to fill. It replaces `folder` only once it is complete."""
    ensure_replaceable(folder, kind)
    folder = folder.resolve()
    folder.parent.mkdir(parents=True, exist_ok=True)
    workspace = Path(tempfile.mkdtemp(prefix=f".{folder.name}-", dir=folder.parent))
    new, old = workspace / "new", workspace / "old"
    try:
        new.mkdir()
        yield new
        _write_manifest(new, [kind, *_files(new)])
        ensure_replaceable(folder, kind)
        if folder.exists():
            folder.rename(old)
        new.rename(folder)
    finally:
        if old.exists() and not folder.exists():
            old.rename(folder)
        shutil.rmtree(workspace, ignore_errors=True)


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write each content to its path within the folder."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def update_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Replace some files of a folder, each atomically, and leave the others alone."""
    with tempfile.TemporaryDirectory(prefix=".update-", dir=folder) as scratch:
        write_files(Path(scratch), files)
        if listed := _manifest(folder):
            _write_manifest(folder, list(dict.fromkeys([*listed, *files])))
        for name in files:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (Path(scratch) / name).replace(folder / name)


def _files(folder: Path) -> Iterator[str]:
    for path in folder.rglob("*"):
        if (path.is_symlink() or not path.is_dir()) and path.name not in _IGNORED:
            yield path.relative_to(folder).as_posix()


def _manifest(folder: Path) -> list[str]:
    path = folder / MANIFEST
    return path.read_text("utf-8", errors="replace").splitlines() if path.is_file() else []


def _write_manifest(folder: Path, lines: list[str]) -> None:
    (folder / MANIFEST).write_text("".join(f"{line}\n" for line in lines), "utf-8")
