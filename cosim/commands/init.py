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
    """Write every setting, with its meaning, to a new study file."""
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
