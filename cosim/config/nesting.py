"""Refuse settings and summaries that are nested too deeply for the code that walks them."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from cosim.errors import InputError

# A study needs four levels and a summary about seven. Python's recursion ends at a few hundred.
MOST_LEVELS = 32
# The time that `tomllib` takes grows with the square of the number of parts in a dotted key, so a
# key with too many is found in the text, before it is parsed.
_LONG_DOTTED_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{8 * MOST_LEVELS}}}"""
)


def is_too_deep(content: Any) -> bool:
    """Return whether tables and lists lie within each other more than `MOST_LEVELS` deep."""
    level = [content]
    for _ in range(MOST_LEVELS):
        # Each is kept once, because a dictionary from Python can hold itself.
        containers = {id(each): each for each in level if isinstance(each, Mapping | list | tuple)}
        level = [
            item
            for each in containers.values()
            for item in (each.values() if isinstance(each, Mapping) else each)
        ]
    return bool(level)


def nesting_error(source: str) -> InputError:
    """Return the error for settings that are nested too deeply. `source` says where they are."""
    return InputError(
        f"{source} is nested too deeply: it has more than {MOST_LEVELS} levels of lists or tables. "
        "Write each setting as key = value in its section."
    )


def shallow_toml(text: str, source: str) -> dict[str, Any]:
    """Parse TOML as `tomllib.loads` does, but raise an InputError if it is nested too deeply."""
    if _LONG_DOTTED_KEY.search(text):
        raise nesting_error(source)
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise nesting_error(source) from None
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:  # Python refuses to convert an integer of thousands of digits.
        raise InputError(f"{source} holds a number with too many digits. Correct it.") from None
    if is_too_deep(content):
        raise nesting_error(source)
    return content
