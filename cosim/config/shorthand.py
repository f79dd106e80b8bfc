"""Shorter ways of writing a setting's value."""

import math
from datetime import date, datetime
from typing import Annotated, Any, TypeAlias

from pydantic import BeforeValidator


def as_list(value: Any) -> Any:
    if isinstance(value, str):
        return [item.strip(" \"'") for item in value.strip("[]").split(",") if item.strip()]
    return [value] if isinstance(value, int | float) else value


def as_words(value: Any) -> Any:
    """A bus may be called 83."""
    items = as_list(value)
    return [str(item).lower() for item in items] if isinstance(items, list | tuple) else items


Words: TypeAlias = Annotated[tuple[str, ...], BeforeValidator(as_words)]


def as_lines(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def flattened(value: Any) -> Any:
    """TOML reads the unquoted key line.l1 as a table inside a table."""
    if not isinstance(value, dict):
        return value
    flat = {}
    for key, item in value.items():
        inner = flattened(item) if isinstance(item, dict) else {"": item}
        flat.update({f"{key}.{name}" if name else key: entry for name, entry in inner.items()})
    return flat


def by_kv(value: Any) -> Any:
    """A table whose keys are voltage levels, each written in one way: "4.160 kV" becomes "4.16"."""
    if not isinstance(value := flattened(value), dict):
        return value
    levels = {}
    for key, item in value.items():
        try:
            kv = float(str(key).lower().removesuffix("kv"))
        except ValueError:
            kv = 0.0
        if not 0 < kv < math.inf:
            raise ValueError(f'{key} is no voltage level. Give its kV, as in {{"4.16" = 0.975}}')
        levels[f"{kv:g}"] = item
    return levels


def as_timestamp(value: Any) -> Any:
    if isinstance(value, datetime) or value is None:
        return value
    try:
        return datetime.fromisoformat(value.isoformat() if isinstance(value, date) else value)
    except (TypeError, ValueError):
        raise ValueError("write it as 2021-05-15 or 2021-05-15T12:00") from None
