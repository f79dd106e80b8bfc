"""`cosim init`: a study file to start from."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cosim.config.loading import Location, load_study
from cosim.config.writing import study_text
from cosim.errors import InputError, as_input_errors


def init(
    path: Location = "study.toml",
    *,
    example: Location | None = None,
    feeder: Location | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Path:
    """Write every setting, with its meaning, to a new study file.

    Args:
        path: The file to write, or a folder in which to write study.toml. It must not exist yet.
        example: A bundled example, or another study, whose settings are the starting point.
        feeder: "ieee123", "tiny" or an OpenDSS master file, in place of the example's feeder.
        settings: Keys that override the example's, as in `{"fleet.pv_percent": 80}`.

    Returns:
        The path of the new file.

    Raises:
        InputError: A setting cannot be used, or the file cannot be written.
    """
    with as_input_errors():
        study = load_study(example, feeder, settings, resolve_start=False)
    path = Path(path) / "study.toml" if Path(path).is_dir() else Path(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(study_text(study))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Give another name.") from None
    return path
