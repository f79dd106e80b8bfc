"""Say what is wrong with a study's settings, in the study file's own terms."""

from difflib import get_close_matches
from typing import Any

from pydantic import BaseModel, ValidationError

from cosim.config.frames import TABLE_SETTINGS, is_frame
from cosim.config.schema import Study


def explain(error: ValidationError) -> str:
    """Return a message with one line for each mistake that pydantic found."""
    return "\n".join(dict.fromkeys(_describe_mistake(mistake) for mistake in error.errors()))


def _describe_mistake(mistake: Any) -> str:
    key = ".".join(part for part in mistake["loc"] if isinstance(part, str))
    if mistake["type"] == "extra_forbidden":
        value = mistake["input"]
        return _describe_unknown_key(key, next(iter(value), "") if isinstance(value, dict) else "")
    if mistake["type"] == "model_type":
        return f"{key} is a section, not a setting. Give one of its keys, as in {_keys(key)[0]}."
    if is_frame(mistake["input"]):
        setting = ".".join(key.split(".")[:2])
        return f"{setting} takes no Series or DataFrame. Only {', '.join(TABLE_SETTINGS)} do."
    reason = mistake["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if not key:
        return f"{reason}."
    if isinstance(mistake["input"], dict) and _keys(key):
        return f"In [{key}], {reason}."
    return f"{key} = {mistake['input']!r} cannot be used: {reason}."


def _describe_unknown_key(key: str, inner: str) -> str:
    """Say that `key` is not a setting, and suggest the closest one that is.

    If `key` was written as a table, `inner` is the first key inside it.
    """
    key = f"{key}.{inner}" if inner else key
    known = _keys("")
    section, _, name = key.rpartition(".")
    nearest = (
        [k for k in known if k.rpartition(".")[2] == name and not _keys(section)]
        or get_close_matches(key, known, 1, cutoff=0.85)
        or [k for k in known if k.rpartition(".")[2] == name]
        or get_close_matches(key, _keys(section) or known, 1, cutoff=0)
    )
    return f"{key} is not a setting. Did you mean {nearest[0]}? 'cosim init' lists them all."


def _keys(section: str) -> list[str]:
    """Return the full names of a section's keys, or of all keys if `section` is empty."""
    keys = []
    for name, field in Study.model_fields.items():
        if isinstance(field.default, BaseModel):
            keys += [f"{name}.{key}" for key in type(field.default).model_fields]
        else:
            keys.append(name)
    return [key for key in keys if not section or key.startswith(f"{section}.")]
