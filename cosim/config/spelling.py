"""Bring study files and settings, as people type them, to the spelling of the schema."""

import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel

from cosim.config.nesting import shallow_toml
from cosim.config.schema import Study
from cosim.errors import InputError

# This turns a word processor's quotes, dashes and spaces into plain ones.
_TYPOGRAPHY = str.maketrans("“”„\u2018\u2019−–\u00a0\u202f", '"""\'\'--  ', "\u200b")


def parse_toml(path: Path, text: str, path_keys: set[str]) -> dict[str, Any]:
    """Parse the text of the TOML file at `path`, tolerating some common mistakes.

    The values of `path_keys` may be Windows paths with single backslashes. If the text is not valid
    TOML, it is tried again with plain punctuation, and with `True` and `False` in lower case.
    """
    # The first form of the value is a whole string of TOML, which may hold an escaped quote. The
    # second also matches a Windows folder that ends in a backslash.
    quoted = r'''"(?:[^"\\\n]|\\.)*+"(?=[ \t]*(?:#|$))|"[^"\n]*"'''
    path_setting = rf"(?im)^([ \t]*(?:\w+\.)?(?:{'|'.join(path_keys)})\s*=\s*)({quoted})"
    text = re.sub(path_setting, lambda match: match[1] + _escaped(match[2], path.parent), text)
    corrected = text.translate(_TYPOGRAPHY)
    corrected = re.sub(r"(?im)(?<==)\s*(true|false)(?=\s*(#|$))", lambda m: m[0].lower(), corrected)
    try:
        return shallow_toml(text, path.name)
    except tomllib.TOMLDecodeError:
        pass
    try:
        return shallow_toml(corrected, path.name)
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:80] if number else ""
        remedy = "Put text in quotes, and give each key and section once."
        if re.search(r"=\s*-?\d+,\d", line):
            remedy = "Write numbers with a decimal point, and no thousands mark."
        raise InputError(
            f"{path.name} is not valid TOML: {error}{f' in {line!r}' if line else ''}. {remedy}"
        ) from None


def _escaped(quoted: str, folder: Path) -> str:
    r"""Return a quoted path with its single backslashes doubled, unless they are TOML's escapes.

    TOML would read the \n in "data\new.csv" as a line break. That is what is meant only if there is
    such a file. An escaped quote and a Unicode escape are always left alone.
    """
    with suppress(tomllib.TOMLDecodeError):
        if os.path.lexists(folder / tomllib.loads(f"path = {quoted}")["path"]):
            return quoted
    return '"' + re.sub(r'\\\\|\\(?!"|u[0-9a-fA-F]{4})', r"\\\\", quoted[1:-1]) + '"'


def respelled(tree: dict[str, Any], section: type[BaseModel] = Study) -> dict[str, Any]:
    """Return `tree` with its keys and keyword values spelt as the schema spells them.

    Letter case is ignored, and hyphens, spaces and underscores are treated alike. Anything that the
    schema does not know is left as it is, for validation to report.
    """
    result: dict[str, Any] = {}
    for written, value in tree.items():
        key = _normalised(written) if _normalised(written) in section.model_fields else written
        if key in result:
            raise InputError(f"{key} is given twice, once as {written}. Delete one.")
        field = section.model_fields.get(key)
        if field and isinstance(field.default, BaseModel) and isinstance(value, dict):
            value = respelled(value, type(field.default))
        elif field:
            value = _respelled_value(value, field.annotation)
        result[key] = value
    return result


def takes_text(key: str) -> bool:
    """Return whether a setting is free text, such as a path or a name."""
    section, _, name = key.rpartition(".")
    outer = Study.model_fields.get(_normalised(section))
    fields = (
        type(outer.default).model_fields if outer and isinstance(outer.default, BaseModel) else {}
    )
    return _normalised(name) in fields and str in _choices(fields[_normalised(name)].annotation)


def _normalised(written: str) -> str:
    return re.sub(r"[-\s]+", "_", written.strip().lower())


def _choices(annotation: Any) -> Iterator[Any]:
    """Yield the types and keywords that an annotation allows, without looking inside lists."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        yield from arguments
    elif origin is None or origin in (dict, list, tuple):
        yield annotation
    else:
        for argument in arguments[:1] if origin is Annotated else arguments:
            yield from _choices(argument)


def _respelled_value(value: Any, annotation: Any) -> Any:
    """Return a value with its keywords respelt. An integer becomes text where text is needed."""
    choices = list(_choices(annotation))
    if type(value) is int and str in choices and int not in choices:
        return str(value)
    if isinstance(value, list) and get_origin(annotation) is tuple:
        return [_respelled_value(item, get_args(annotation)[0]) for item in value]
    if isinstance(value, str):
        words = (
            word
            for word in choices
            if isinstance(word, str) and _normalised(word) == _normalised(value)
        )
        return next(words, value.strip())
    return value
