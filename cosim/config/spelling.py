"""Study files and settings as people type them, brought to the spelling that the schema has."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel

from cosim.config.schema import Study
from cosim.errors import InputError
from scenarios.readers.text import read_text

_TYPOGRAPHY = str.maketrans("“”„\u2018\u2019−–\u00a0\u202f", '"""\'\'--  ', "\u200b")


def parse_toml(path: Path, path_keys: set[str]) -> dict[str, Any]:
    """What a word processor or a habit from another language changes is put right, if need be."""
    text = read_text(path)
    # In "data\new.csv" TOML sees a new line. In a path, a lone backslash is never an escape.
    quoted = rf'(?im)^(\s*(?:\w+\.)?(?:{"|".join(path_keys)})\s*=\s*)("[^"\n]*")'
    lone = r"\\\\|\\(?!u[0-9a-fA-F]{4})"
    text = re.sub(quoted, lambda match: match[1] + re.sub(lone, r"\\\\", match[2]), text)
    mended = text.translate(_TYPOGRAPHY)
    mended = re.sub(r"(?im)(?<==)\s*(true|false)(?=\s*(#|$))", lambda m: m[0].lower(), mended)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        pass
    try:
        return tomllib.loads(mended)
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:80] if number else ""
        remedy = "Put text in quotes, and give each key and section once."
        if re.search(r"=\s*-?\d+,\d", line):
            remedy = "Write numbers with a decimal point, and no thousands mark."
        raise InputError(
            f"{path.name} is not valid TOML: {error}{f' in {line!r}' if line else ''}. {remedy}"
        ) from None


def respelled(tree: dict[str, Any], section: type[BaseModel] = Study) -> dict[str, Any]:
    """Keys and fixed words in the schema's letter case. What it does not know is left as it is."""
    found: dict[str, Any] = {}
    for written, value in tree.items():
        key = _key(written) if _key(written) in section.model_fields else written
        if key in found:
            raise InputError(f"{key} is given twice, once as {written}. Delete one.")
        field = section.model_fields.get(key)
        if field and isinstance(field.default, BaseModel) and isinstance(value, dict):
            value = respelled(value, type(field.default))
        elif field:
            value = _value(value, field.annotation)
        found[key] = value
    return found


def takes_text(key: str) -> bool:
    """Whether a setting is free text, such as a path or a name, which may look like a number."""
    section, _, name = key.rpartition(".")
    outer = Study.model_fields.get(_key(section))
    fields = (
        type(outer.default).model_fields if outer and isinstance(outer.default, BaseModel) else {}
    )
    return _key(name) in fields and str in _choices(fields[_key(name)].annotation)


def _key(written: str) -> str:
    return re.sub(r"[-\s]+", "_", written.strip().lower())


def _choices(annotation: Any) -> Iterator[Any]:
    """The types and the fixed words that an annotation allows; not those of a list's items."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        yield from arguments
    elif origin is None or origin in (dict, list, tuple):
        yield annotation
    else:
        for argument in arguments[:1] if origin is Annotated else arguments:
            yield from _choices(argument)


def _value(value: Any, annotation: Any) -> Any:
    choices = list(_choices(annotation))
    if type(value) is int and str in choices and int not in choices:
        return str(value)
    if isinstance(value, list) and get_origin(annotation) is tuple:
        return [_value(item, get_args(annotation)[0]) for item in value]
    if isinstance(value, str):
        words = (word for word in choices if isinstance(word, str) and _key(word) == _key(value))
        return next(words, value.strip())
    return value
