"""Accept shorter ways of writing a setting's value.

These functions run before pydantic's own validation. Most return a value that they do not recognise
unchanged, so that pydantic reports it.
"""

import math
from datetime import date, datetime
from typing import Annotated, Any, TypeAlias

from pydantic import BeforeValidator


def as_list(value: Any) -> Any:
    """Turn a single number, or text with items separated by commas, into a list."""
    if isinstance(value, str):
        return [item.strip(" \"'") for item in value.strip("[]").split(",") if item.strip()]
    return [value] if isinstance(value, int | float) else value


def as_words(value: Any) -> Any:
    """Turn a value into a list of lower-case names. Numbers, such as bus 83, become text."""
    items = as_list(value)
    return [str(item).lower() for item in items] if isinstance(items, list | tuple) else items


Words: TypeAlias = Annotated[tuple[str, ...], BeforeValidator(as_words)]


def as_lines(value: Any) -> Any:
    """Turn a single string into a list of one, without splitting it at commas."""
    return [value] if isinstance(value, str) else value


def flattened(value: Any) -> Any:
    """Flatten nested tables into one table with dotted keys.

    TOML reads an unquoted key such as line.l1 as a table inside a table, and this undoes that.
    """
    if not isinstance(value, dict):
        return value
    flat = {}
    for key, item in value.items():
        inner = flattened(item) if isinstance(item, dict) else {"": item}
        flat.update({f"{key}.{name}" if name else key: entry for name, entry in inner.items()})
    return flat


def by_kv(value: Any) -> Any:
    """Normalise the keys of a table by voltage level, so that "4.160 kV" becomes "4.16"."""
    value = flattened(value)
    if not isinstance(value, dict):
        return value
    by_voltage_level = {}
    for key, item in value.items():
        try:
            kv = float(str(key).lower().removesuffix("kv"))
        except ValueError:
            kv = 0.0
        if not 0 < kv < math.inf:
            raise ValueError(f'{key} is no voltage level. Give its kV, as in {{"4.16" = 0.975}}')
        by_voltage_level[f"{kv:g}"] = item
    return by_voltage_level


def as_timestamp(value: Any) -> Any:
    """Turn a date, or text in ISO 8601 form, into a datetime."""
    if isinstance(value, datetime) or value is None:
        return value
    try:
        return datetime.fromisoformat(value.isoformat() if isinstance(value, date) else value)
    except (TypeError, ValueError):
        raise ValueError("write it as 2021-05-15 or 2021-05-15T12:00") from None
