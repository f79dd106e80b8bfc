"""Tell whether the study.toml of a results folder is whole.

Any key may be left out of a study file, so one that is cut short is often valid. It would then run
with defaults in place of the settings that were lost.
"""

import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from cosim.config.nesting import shallow_toml
from cosim.config.schema import Study
from cosim.errors import InputError

STUDY_NAME = "study.toml"

_OPENING_LINE = "# These are the settings with which the results in this folder were made.\n"
_CLOSING_LINE = "# This line shows that the file is whole. Leave it in place.\n"
# Every version has stored these settings, and the report and the exports rely on them.
_ALWAYS_STORED = (
    "seed",
    "feeder.source",
    "time.hours",
    *("inputs.weather", "inputs.prices", "inputs.load", "inputs.ev_sessions"),
    "fleet.placement",
    *("limits.v_min_pu", "limits.v_max_pu", "limits.loading_percent", "limits.strict"),
    "dispatch.cases",
    "hca.step_percent",
    # Earlier versions wrote no closing line, and each ended its files with one of these.
    *("heat_pump.cycling_cost", "battery.solar_credit"),
)
_STORED_BY_COMPARISONS = ("compare.a", "compare.b", "compare.match_all")


def with_closing_line(study_toml: str) -> str:
    """Return a study's text between the two lines by which a cut is noticed."""
    return f"{_OPENING_LINE}{study_toml}\n{_CLOSING_LINE}"


def is_results_folder(folder: Path) -> bool:
    return (folder / "summary.json").is_file() and (folder / "tables").is_dir()


def is_stored_study(path: Path) -> bool:
    """Return whether a file is the study.toml of a results folder."""
    return path.name == STUDY_NAME and is_results_folder(path.parent)


def ensure_whole(folder: Path, text: str, settings: dict[str, Any]) -> None:
    """Raise an InputError if a stored study has lost a part. `settings` is its parsed `text`."""
    required = _STORED_BY_COMPARISONS if "compare" in settings else _ALWAYS_STORED
    for key in required:
        section, _, name = key.rpartition(".")
        table = settings.get(section) if section else settings
        if not (isinstance(table, dict) and name in table):
            raise _damaged(folder, f"lacks {key}")
    if text.startswith(_OPENING_LINE) and _CLOSING_LINE.strip() not in text:
        raise _damaged(folder, "is cut short")


def ensure_readable(folder: Path, text: str, of_comparison: bool) -> None:
    """Raise an InputError unless a stored study is whole, and each of its values can be used.

    A setting that this version does not know is accepted, because a later one may have written it.
    """
    try:
        settings = shallow_toml(text, str(folder / STUDY_NAME))
    except tomllib.TOMLDecodeError as error:
        raise _damaged(folder, f"is not valid TOML: {error}") from None
    if of_comparison != ("compare" in settings):
        raise _damaged(folder, "does not hold the settings of these results")
    ensure_whole(folder, text, settings)
    try:
        Study.model_validate(settings)
    except ValidationError as error:
        # A later version may allow more keywords and wider ranges, but it keeps each value's type.
        for mistake in error.errors():
            if mistake["type"].endswith(("_type", "_parsing")):
                key = ".".join(map(str, mistake["loc"][:2]))
                raise _damaged(folder, f"has a wrong value for {key}") from None


def _damaged(folder: Path, cause: str) -> InputError:
    return InputError(
        f"{folder} is damaged (its {STUDY_NAME} {cause}). Restore that file, or run the original "
        "study again."
    )
