"""The settings of a comparison, which are saved as the study.toml of its results folder."""

import tomllib
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Self

import tomli_w
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from cosim.config.nesting import shallow_toml
from cosim.config.paths import path_from, storable
from cosim.config.stored_study import ensure_readable, is_stored_study
from cosim.errors import InputError
from scenarios.readers.text import read_text

Tolerance = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1)]

_PATH_KEYS = ("a", "b", "circuit")


class Settings(BaseModel):
    """What to compare, and the tolerances. docs/compare.md explains each setting.

    `a` and `b` are the two sides: each is a results folder, a master file, or OpenDSS's exports.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    a: str
    b: str
    case_a: str | None = None
    case_b: str | None = None
    time: str | None = None
    step: Count | None = None
    start: str | None = None
    master_steps: Count | None = None
    circuit: str | None = None
    monitors: dict[str, str] = {}
    # The default is about twice the error from the rounded angles of Export Voltages.
    tolerance_pu: Tolerance = 0.001
    # A current may differ by the larger of these two. The tolerance in amps keeps currents near
    # zero from failing on a large percentage of almost nothing.
    tolerance_percent: Tolerance = 0.5
    tolerance_amps: Tolerance = 0.05
    match_all: bool = False

    @classmethod
    def checked(cls, values: dict[str, Any]) -> Self:
        """Build the settings from `values`, and report the first mistake as an InputError."""
        try:
            settings = cls(**values)
        except ValidationError as error:
            mistake = error.errors()[0]
            key = str(mistake["loc"][0])
            if mistake["type"] == "extra_forbidden":
                nearest = get_close_matches(key, cls.model_fields, 1, 0)[0]
                raise InputError(f"There is no compare.{key}. Did you mean {nearest}?") from None
            if mistake["type"] == "missing":
                raise InputError(f"compare.{key} is missing. Name both sides.") from None
            raise InputError(
                f"{key} = {mistake['input']} cannot be used. {mistake['msg']}."
            ) from None
        if settings.time is not None and settings.step is not None:
            raise InputError("--time and --step each choose a step. Give only one of them.")
        return settings

    def toml(self) -> str:
        """Return the settings as the text of a study.toml, with absolute paths."""
        values = _with_paths_from(Path.cwd(), self.model_dump(exclude_none=True))
        values |= {key: storable(values[key]) for key in _PATH_KEYS if key in values}
        return tomli_w.dumps({"compare": values})


def stored_settings(path: Path) -> dict[str, Any]:
    """Return the settings in an earlier comparison's study.toml."""
    text = read_text(path) if path.is_file() else ""
    if is_stored_study(path) and "[compare]" in text:
        ensure_readable(path.parent, text, of_comparison=True)
    try:
        values = shallow_toml(text, path.name).get("compare")
    except tomllib.TOMLDecodeError:
        values = None
    if not isinstance(values, dict):
        raise InputError(
            f"There is nothing to compare {path} with. Give a second side, or the study.toml of "
            "an earlier comparison."
        )
    return _with_paths_from(path.parent, values)


def _with_paths_from(folder: Path, values: dict[str, Any]) -> dict[str, Any]:
    """Return `values` with each path made absolute, if it exists relative to `folder`."""
    paths = {key: path_from(str(values[key]), folder) for key in _PATH_KEYS if key in values}
    return values | {key: str(path.resolve()) for key, path in paths.items() if path.exists()}
