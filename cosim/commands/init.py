"""`cosim init`: a study file to start from."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cosim.config.carried_inputs import carrying_inputs
from cosim.config.loading import Location, load_study
from cosim.config.writing import study_text
from cosim.errors import InputError, as_input_errors
from cosim.results.folder import write_files


def init(
    path: Location = "study.toml",
    *,
    example: Location | None = None,
    feeder: Location | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Path:
    """Write every setting, with its meaning, to a new study file.

    A Series or DataFrame in `settings` is written to the folder NAME-inputs, beside NAME.toml.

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
    with carrying_inputs(example, settings) as carried, as_input_errors():
        study = load_study(example, feeder, carried.settings, resolve_start=False)
    path = Path(path) / "study.toml" if Path(path).is_dir() else Path(path)
    inputs = path.with_name(f"{path.stem}-inputs")
    if carried.files and inputs.exists():
        raise InputError(f"Cannot write {inputs}: it exists. Give the study file another name.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(carried.with_relative_paths(study_text(study), inputs.name))
        write_files(inputs, carried.files)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Give another name.") from None
    return path
