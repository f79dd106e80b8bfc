"""Turn a study file, a bundled example and `--set` options into one checked `Study`."""

import tomllib
from collections.abc import Mapping
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, get_args
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from cosim.errors import InputError
from cosim.study.mistakes import explain
from cosim.study.schema import Study
from dss_models.script import bundled_feeders
from scenarios.placement import Rule
from scenarios.readers.text import read_text

Location: TypeAlias = str | PathLike[str]

EXAMPLES = Path(__file__).parents[1] / "examples"
_DESIGN_STARTS = {
    "pv": datetime(2021, 5, 15),
    "heat_pump": datetime(2021, 1, 15),
    "ev": datetime(2021, 1, 15, 12),
}


def bundled_examples() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def load_study(
    study: Location | None = None,
    feeder: Location | None = None,
    settings: Mapping[str, Any] | None = None,
    resolve_start: bool = True,
) -> Study:
    """Settings win over the file, and `feeder` over both. Paths come out absolute."""
    tree: dict[str, Any] = {}
    if study is not None:
        path = _find(study)
        tree = _parse(path)
        _anchor_paths(tree, path.parent)
    given = {**(settings or {}), **({} if feeder is None else {"feeder.source": feeder})}
    for key, value in given.items():
        _assign(tree, key, value)
    _anchor_paths(tree, Path.cwd())
    try:
        checked = Study.model_validate(tree)
    except ValidationError as error:
        raise InputError(explain(error)) from None
    return _with_start(checked) if resolve_start else checked


def parse_setting(option: str) -> tuple[str, Any]:
    """`section.key=value`, where a value that is not TOML is text and needs no quotes."""
    key, equals, value = (part.strip() for part in option.partition("="))
    if not equals or not key:
        raise InputError(f"--set {option} has no value. Write it as --set section.key=value.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value


def _find(study: Location) -> Path:
    path = Path(study)
    if path.is_file():
        return path.resolve()
    if str(study) in bundled_examples():
        return EXAMPLES / f"{study}.toml"
    if (path / "study.toml").is_file():
        return path.resolve() / "study.toml"
    raise InputError(
        f"There is no study file {study}. Write one with 'cosim init', or name a bundled example: "
        f"{', '.join(bundled_examples())}."
    )


def _parse(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".dss":
        raise InputError(f"{path.name} is a circuit, not a study file. Give it with --feeder.")
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path.name} is not valid TOML: {error}. Put text in quotes, and Windows paths in "
            "single quotes."
        ) from None


def _assign(tree: dict[str, Any], key: str, value: Any) -> None:
    *sections, last = key.split(".")
    for section in sections:
        if not isinstance(tree.get(section), dict):
            tree[section] = {}
        tree = tree[section]
    if isinstance(value, Mapping):
        for inner, item in value.items():
            _assign(tree, f"{last}.{inner}", item)
    else:
        tree[last] = str(value) if isinstance(value, PathLike) else value


def _anchor_paths(tree: dict[str, Any], folder: Path) -> None:
    """Make paths absolute. A value that is one of its key's own words is no path."""
    words = {("feeder", "source"): bundled_feeders(), ("fleet", "placement"): get_args(Rule)}
    for (section, key), reserved in words.items():
        value = tree[section].get(key) if isinstance(tree.get(section), dict) else None
        if isinstance(value, str) and value not in reserved:
            tree[section][key] = str(folder / Path(value.replace("\\", "/")).expanduser())


def _with_start(study: Study) -> Study:
    zone = ZoneInfo(study.time.zone)
    start = study.time.start or _DESIGN_STARTS[study.hca.der]
    start = start.astimezone(zone) if start.tzinfo else start.replace(tzinfo=zone)
    return study.model_copy(update={"time": study.time.model_copy(update={"start": start})})
