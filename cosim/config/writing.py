"""Write a study as TOML, each key under a comment that says what it means."""

import inspect
import textwrap
from datetime import datetime
from functools import cache
from typing import Any

import tomli_w
from pydantic import BaseModel

from cosim.config.paths import storable
from cosim.config.schema import Study

_HEADING = """\
# A dss-cosim study. Run it with: cosim hca THIS_FILE
# Paths are relative to this file. A key that is left out takes its default.
# Where a value is [lowest, highest], each device draws its own; one number sets them all.
"""


def study_text(study: Study) -> str:
    """Return the text of a study file that lists every setting of `study`."""
    lines = [_HEADING, *_setting_lines(study)]
    for name, section in study:
        if isinstance(section, BaseModel):
            lines += [
                "",
                f"[{name}]",
                *_comment(inspect.getdoc(section) or ""),
                "",
                *_setting_lines(section),
            ]
    return "\n".join(lines) + "\n"


def toml_value(value: Any) -> str:
    """Return a value as TOML on one line."""
    if isinstance(value, datetime):
        value = value.isoformat()
    if isinstance(value, dict):
        pairs = (f"{toml_value(key)} = {toml_value(item)}" for key, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(toml_value(item) for item in value) + "]"
    text = tomli_w.dumps({"value": storable(value) if isinstance(value, str) else value})
    return text.partition(" = ")[2].rstrip("\n")


def _setting_lines(section: BaseModel) -> list[str]:
    """Return the lines for a section's settings. A setting that is unset is commented out."""
    lines: list[str] = []
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        if isinstance(value, BaseModel):
            continue
        lines += _comment(field.description or "")
        if value is None:
            lines.append(f"# {name} = {toml_value((field.examples or [''])[0])}")
        elif name == "zone" and _zone_is_undecided(section):
            lines.append(f"# {name} = {toml_value(value)}")
        else:
            lines.append(f"{name} = {toml_value(value)}")
    return lines


def _zone_is_undecided(time: BaseModel) -> bool:
    """Return whether `time.zone` is unset in a study that has not yet been run.

    Such a zone is written as a comment, so that a weather file can still decide it.
    """
    start = getattr(time, "start", None)
    return "zone" not in time.model_fields_set and (start is None or start.tzinfo is None)


@cache
def _comment(text: str) -> tuple[str, ...]:
    return tuple(textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="# "))
