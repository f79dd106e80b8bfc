"""The inputs that have no lasting file of their own, and so travel with a study's results.

They are the Series and DataFrames in `settings`, and the files that an earlier results folder keeps
for them. While a study runs, each is a temporary file that is named after its setting. A reader's
message then begins as in "inputs.load, row 3".
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cosim.config.frames import TABLE_SETTINGS, as_parquet, is_frame
from cosim.config.loading import Location, unchecked_settings
from cosim.config.stored_study import is_results_folder
from cosim.config.writing import toml_value
from cosim.errors import InputError, as_input_errors
from cosim.scratch import temporary_folder
from scenarios.readers.text import read_bytes

INPUTS_FOLDER = "inputs"  # where a results folder keeps the files
FILE_NAMES = {setting: f"{setting.partition('.')[2]}.parquet" for setting in TABLE_SETTINGS}


@dataclass(frozen=True)
class CarriedInputs:
    """A study's carried inputs, and the settings with which it reads them."""

    settings: Mapping[str, Any] | None  # the caller's, with a temporary path for each input
    files: Mapping[str, bytes] = field(default_factory=dict)  # by the name that each is stored as
    temporary_paths: Mapping[str, str] = field(default_factory=dict)  # by the same names

    def with_relative_paths(self, study_toml: str, folder: str = INPUTS_FOLDER) -> str:
        """Return a study's text, with the files in `folder` in place of the temporary ones."""
        for name, path in self.temporary_paths.items():
            study_toml = study_toml.replace(toml_value(path), toml_value(f"{folder}/{name}"))
        return study_toml


@contextmanager
def carrying_inputs(
    study: Location | None, settings: Mapping[str, Any] | None, out: Location | None = None
) -> Iterator[CarriedInputs]:
    """Keep a study's carried inputs in temporary files, which last while the block runs.

    `out` is the results folder that the study will replace. A table that is read from there is
    carried too, because it would otherwise be gone when the stored study runs again.
    """
    with as_input_errors():
        contents = dict(_contents(unchecked_settings(study, None, settings), out))
    if not contents:
        yield CarriedInputs(settings)
        return
    with temporary_folder() as folder:
        paths = {setting: str(folder / setting) for setting in contents}
        for setting, content in contents.items():
            (folder / setting).write_bytes(content)
        others = {key: value for key, value in (settings or {}).items() if key not in paths}
        try:
            yield CarriedInputs(
                others | paths,
                {FILE_NAMES[setting]: content for setting, content in contents.items()},
                {FILE_NAMES[setting]: path for setting, path in paths.items()},
            )
        except InputError as error:
            error.args = (str(error).replace(f"{folder}{os.sep}", ""),)
            raise


def _contents(tree: Mapping[str, Any], out: Location | None) -> Iterator[tuple[str, bytes]]:
    """Yield each setting whose input is carried, with the content of its Parquet file."""
    for setting in TABLE_SETTINGS:
        section, _, key = setting.partition(".")
        value = tree[section].get(key) if isinstance(tree.get(section), dict) else None
        if is_frame(value):
            yield setting, as_parquet(setting, value)
        elif isinstance(value, str) and value.endswith(".parquet") and os.path.lexists(value):
            path = Path(value).resolve()
            is_stored = path.parent.name == INPUTS_FOLDER and is_results_folder(path.parent.parent)
            if is_stored or (out is not None and path.is_relative_to(Path(out).resolve())):
                yield setting, read_bytes(path)
