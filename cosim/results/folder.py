"""Write a folder without losing its new files, its earlier ones, or any that are not ours."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import chain, count
from pathlib import Path

from cosim.errors import InputError, SaveError
from cosim.scratch import is_scratch_name, scratch_folder, temporary_folder

# The first line of this file names the kind of folder. The others list the files written in it.
MANIFEST = ".cosim-files"
# These files do not stop a folder from being replaced. Operating systems leave the last three.
_IGNORED = {MANIFEST, ".DS_Store", "Thumbs.db", "desktop.ini"}
_UPDATE_PREFIX = ".update-"  # of the scratch folders in which a report is drawn again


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


class Incomplete(Exception):
    """Raised by a function that fills a folder, once it has written all that it can."""


def write_folder(folder: Path, kind: str, fill: Callable[[Path], object]) -> None:
    """Call `fill` with an empty folder, which replaces `folder` only once it is complete.

    If `folder` cannot be replaced, the new files are kept beside it under another name. If they
    cannot be written there, `fill` is called again with a folder among the system's temporary
    files. Either way a SaveError says where they are.
    """
    try:
        _write_beside(folder.resolve(), kind, fill)
    except SaveError:
        raise
    except OSError as error:
        failure = f"The new {kind} could not be written to {folder} ({describe(error)})"
        kept = _write_among_temporary_files(kind, fill)
        if kept is None:
            raise SaveError(
                f"{failure}, nor among the temporary files. Free some space, or choose another "
                "folder."
            ) from error
        raise SaveError(f"{failure}. They are in {kept}. Move them out of there.", kept) from error


def describe(error: Exception) -> str:
    """Return the cause of a failure on one line, without the paths of any scratch folder."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return " ".join(f"{type(error).__name__}: {error}".split())


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write each content to its path within the folder."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def update_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Replace some files of a folder, each atomically, and leave the others alone."""
    with scratch_folder(folder, _UPDATE_PREFIX) as scratch:
        write_files(scratch / "new", files)
        if listed := _manifest(folder):
            _write_manifest(folder, list(dict.fromkeys([*listed, *files])))
        for name in files:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (scratch / "new" / name).replace(folder / name)


def _write_beside(folder: Path, kind: str, fill: Callable[[Path], object]) -> None:
    """Fill a scratch folder beside `folder`, and then swap it in or keep it under another name."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    put_back = partial(_put_back, folder)
    with scratch_folder(folder.parent, f".{folder.name}-", rescue=put_back) as scratch:
        new = scratch / "new"
        obstacle = _fill(new, kind, fill) or _swap(folder, kind, scratch)
        if obstacle is None:
            return
        kept = _unused_name(folder)
        try:
            new.rename(kept)
        except OSError:  # A virus scanner may hold one of the new files open.
            shutil.copytree(new, kept)
        raise SaveError(f"The new {kind} are in {kept}, and not in {folder}. {obstacle}", kept)


def _fill(new: Path, kind: str, fill: Callable[[Path], object]) -> str | None:
    """Fill a folder and list its files. Return what it lacks, or None if it is complete."""
    lack = None
    try:
        fill(new)
    except Incomplete as error:
        lack = str(error)
    _write_manifest(new, [kind, *_files(new)])
    return lack


def _swap(folder: Path, kind: str, scratch: Path) -> str | None:
    """Put the scratch folder's new files in the place of `folder`, or return what prevents that."""
    try:
        ensure_replaceable(folder, kind)
        if folder.exists():
            folder.rename(scratch / "old")
        (scratch / "new").rename(folder)
    except InputError as error:
        return str(error)
    except OSError as error:
        return (
            f"That folder could not be replaced ({describe(error)}). Close any of its files that "
            "another program has open, and move the new folder into its place."
        )
    return None


def _put_back(folder: Path, scratch: Path) -> None:
    """Return the earlier files to `folder`, if a swap moved them away and went no further."""
    if (scratch / "old").exists() and (scratch / "new").exists() and not folder.exists():
        (scratch / "old").rename(folder)


def _unused_name(folder: Path) -> Path:
    """Return the first of NAME-new, NAME-new-2 and so on that does not exist beside `folder`."""
    endings = chain(["new"], (f"new-{number}" for number in count(2)))
    paths = (folder.with_name(f"{folder.name}-{ending}") for ending in endings)
    return next(path for path in paths if not os.path.lexists(path))


def _write_among_temporary_files(kind: str, fill: Callable[[Path], object]) -> Path | None:
    """Fill a lasting folder among the system's temporary files. Return None if that fails."""
    with suppress(OSError), temporary_folder() as new:
        _fill(new, kind, fill)
        # Other users share that place, so the folder goes inside a private one.
        return new.rename(Path(tempfile.mkdtemp(prefix="cosim-kept-"), "output"))
    return None


def _files(folder: Path) -> Iterator[str]:
    for path in folder.rglob("*"):
        name = path.relative_to(folder)
        is_file = path.is_symlink() or not path.is_dir()
        is_scratch = is_scratch_name(name.parts[0], _UPDATE_PREFIX)
        if is_file and not is_scratch and path.name not in _IGNORED:
            yield name.as_posix()


def _manifest(folder: Path) -> list[str]:
    path = folder / MANIFEST
    return path.read_text("utf-8", errors="replace").splitlines() if path.is_file() else []


def _write_manifest(folder: Path, lines: list[str]) -> None:
    (folder / MANIFEST).write_text("".join(f"{line}\n" for line in lines), "utf-8")
