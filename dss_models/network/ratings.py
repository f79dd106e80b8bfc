"""Apply the setting `feeder.ratings`, and find the transformers whose rating nobody states."""

import json
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any

from dss_models.errors import FeederError
from dss_models.network.model import Names
from dss_models.syntax import quote

# OpenDSS gives a transformer this multiple of its nameplate as its normal rating, unless the
# circuit states `normhkva`.
DEFAULT_RATING_PER_NAMEPLATE = 1.1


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


def default_rated_transformers(circuit: Any, branches: Iterable[str]) -> Names:
    """Return the transformers among `branches` for which no command has stated `normhkva`."""
    circuit.SetActiveClass("xfmrcode")
    codes = json.loads(circuit.ActiveClass.ToJSON()) if circuit.ActiveClass.Count else []
    rated_codes = {code["Name"].lower() for code in codes if "NormHkVA" in code}
    found = []
    for name in branches:
        if name.startswith(("transformer.", "autotrans.")):
            circuit.SetActiveElement(name)
            # OpenDSS's JSON holds only the properties that a command has set.
            stated = json.loads(circuit.ActiveDSSElement.ToJSON())
            if "NormHkVA" not in stated and stated.get("XfmrCode", "").lower() not in rated_codes:
                found.append(name)
    return tuple(found)
