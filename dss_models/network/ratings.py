"""Apply the setting `feeder.ratings`, and find the transformers whose rating nobody states."""

import json
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from math import isclose
from typing import Any

from dss_models.errors import FeederError
from dss_models.network.elements import array_property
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
    """Return the transformers among `branches` whose normal rating is OpenDSS's default."""
    found = []
    for name in branches:
        if name.startswith(("transformer.", "autotrans.")):
            circuit.SetActiveElement(name)
            element = circuit.ActiveCktElement
            default_kva = DEFAULT_RATING_PER_NAMEPLATE * float(array_property(element, "kvas")[0])
            is_default = isclose(float(element.Properties("normhkva").Val), default_kva)
            if is_default and not _states_rating(circuit):
                found.append(name)
    return tuple(found)


def _states_rating(circuit: Any) -> bool:
    """Return whether the active transformer, or its code, has a `normhkva` that still holds.

    A later `kva` or `xfmrcode` replaces it. OpenDSS's JSON lists the properties that commands have
    set, in the order in which they were set.
    """
    stated = json.loads(circuit.ActiveDSSElement.ToJSON())
    last = next((key for key in reversed(stated) if key in ("NormHkVA", "kVA", "XfmrCode")), "")
    if last == "XfmrCode":
        circuit.SetActiveClass("xfmrcode")
        circuit.ActiveClass.Name = stated[last]
        return _states_rating(circuit)
    return last == "NormHkVA"
