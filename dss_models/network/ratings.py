"""Override the ratings of a circuit's branches with those of the setting `feeder.ratings`."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

from dss_models.errors import FeederError
from dss_models.syntax import quote


def rating_commands(circuit: Any, ratings: Mapping[str, float]) -> list[str]:
    """Return the commands that apply `ratings` to OpenDSS's active circuit.

    A key names an element, a line code or a line geometry, and may contain wildcards. A value is in
    amperes for lines and reactors, and in kVA for transformers. A later entry overrides an earlier
    one.
    """
    if not ratings:
        return []
    aliases_of = {name.lower(): [name.lower()] for name in circuit.PDElements.AllNames}
    for line in circuit.Lines:
        for kind, code in (("linecode", line.LineCode), ("linegeometry", line.Geometry)):
            if code:
                aliases_of[f"line.{line.Name.lower()}"].append(f"{kind}.{code.lower()}")
    by_alias: dict[str, list[str]] = {}
    for element, aliases in aliases_of.items():
        for alias in aliases:
            by_alias.setdefault(alias, []).append(element)

    chosen: dict[str, float] = {}
    for pattern, rating in ratings.items():
        key = pattern.strip().lower()
        matched = (
            by_alias.get(key) or by_alias.get(f"line.{key}") or by_alias.get(f"transformer.{key}")
        )
        matched = matched or [
            e for alias in by_alias if fnmatchcase(alias, key) for e in by_alias[alias]
        ]
        if not matched:
            raise FeederError(
                f"feeder.ratings names {pattern}, which the feeder does not have. Write line.NAME, "
                "linecode.NAME, linegeometry.NAME or transformer.NAME, with * as a wildcard."
            )
        chosen.update(dict.fromkeys(matched, rating))
    commands = []
    for element, rating in chosen.items():
        key = "normhkva" if element.startswith(("transformer.", "autotrans.")) else "normamps"
        commands.append(f"edit {quote(element)} {key}={rating!r}")
    return commands
