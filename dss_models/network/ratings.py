"""Ratings that a study gives in place of the circuit's."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

from dss_models.errors import FeederError
from dss_models.syntax import quote


def rating_commands(circuit: Any, ratings: Mapping[str, float]) -> list[str]:
    """Amperes for lines and reactors, kVA for transformers. A later entry wins over an earlier."""
    if not ratings:
        return []
    known = {name.lower(): [name.lower()] for name in circuit.PDElements.AllNames}
    for line in circuit.Lines:
        for kind, code in (("linecode", line.LineCode), ("linegeometry", line.Geometry)):
            if code:
                known[f"line.{line.Name.lower()}"].append(f"{kind}.{code.lower()}")
    by_alias: dict[str, list[str]] = {}
    for element, aliases in known.items():
        for alias in aliases:
            by_alias.setdefault(alias, []).append(element)

    chosen: dict[str, float] = {}
    for pattern, rating in ratings.items():
        key = pattern.strip().lower()
        named = (
            by_alias.get(key) or by_alias.get(f"line.{key}") or by_alias.get(f"transformer.{key}")
        )
        named = named or [
            e for alias in by_alias if fnmatchcase(alias, key) for e in by_alias[alias]
        ]
        if not named:
            raise FeederError(
                f"feeder.ratings names {pattern}, which the feeder does not have. Write line.NAME, "
                "linecode.NAME, linegeometry.NAME or transformer.NAME, with * for any letters."
            )
        chosen.update(dict.fromkeys(named, rating))
    commands = []
    for element, rating in chosen.items():
        key = "normhkva" if element.startswith(("transformer.", "autotrans.")) else "normamps"
        commands.append(f"edit {quote(element)} {key}={rating!r}")
    return commands
