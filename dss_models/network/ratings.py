"""Apply the setting `feeder.ratings`, and find the transformers whose rating nobody states."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from math import isclose, sqrt
from typing import Any, TypeAlias

from dss_models.errors import FeederError
from dss_models.network.elements import activated, array_property
from dss_models.network.model import Names
from dss_models.syntax import quote

# OpenDSS gives a transformer this multiple of its nameplate as its normal rating, unless the
# circuit states `normhkva`.
DEFAULT_RATING_PER_NAMEPLATE = 1.1


@dataclass(frozen=True)
class TableRating:
    """The ratings that one row of a table gives, of which at least one is not None."""

    place: str  # the file and line, for messages
    amperes: float | None
    kva: float | None
    unitless: float | None


Ratings: TypeAlias = Mapping[str, float | TableRating]


def rating_commands(circuit: Any, ratings: Ratings) -> list[str]:
    """Return the commands that apply `ratings` to OpenDSS's active circuit.

    A key names an element, a line code or a line geometry, and may contain wildcards. A number with
    no unit is in amperes for lines and reactors, and in kVA for transformers. A later entry
    overrides an earlier one.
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

    chosen: dict[str, float | TableRating] = {}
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
        is_transformer = element.startswith(("transformer.", "autotrans."))
        if isinstance(rating, TableRating):
            rating = _in_own_unit(circuit, element, is_transformer, rating)
        key = "normhkva" if is_transformer else "normamps"
        commands.append(f"edit {quote(element)} {key}={rating!r}")
    return commands


def _in_own_unit(circuit: Any, name: str, is_transformer: bool, rating: TableRating) -> float:
    """Return a table's rating in kVA for a transformer, and in amperes for any other branch."""
    own = rating.kva if is_transformer else rating.amperes
    if (
        own is not None
        and rating.unitless is not None
        and not isclose(own, rating.unitless, rel_tol=0.01)
    ):
        raise FeederError(
            f"{rating.place} rates {name} at both {own:g} and {rating.unitless:g} "
            f"{'kVA' if is_transformer else 'A'}. Keep the column that applies."
        )
    for value in (own, rating.unitless):
        if value is not None:
            return value
    other = rating.amperes if is_transformer else rating.kva
    circuit.SetActiveElement(name)
    if not other or not circuit.ActiveCktElement.Enabled:
        return 0.0
    if is_transformer:
        return other * _transformer_kva_per_ampere(circuit, name, rating.place)
    return other / _line_kva_per_ampere(circuit, name, rating.place)


def _transformer_kva_per_ampere(circuit: Any, name: str, place: str) -> float:
    """S = √3 kV I for three phases, and kV I for one, where kV is a winding's rated voltage.

    The current differs from winding to winding, unless they have one voltage as in a regulator.
    """
    element = circuit.ActiveCktElement
    kv = sorted({float(value) for value in array_property(element, "kvs")}, reverse=True)
    if len(kv) > 1:
        raise FeederError(
            f"{place} rates {name} in amperes, which could be those at "
            f"{' or at '.join(f'{each:g} kV' for each in kv)}. Give its rating in kVA."
        )
    return kv[0] if element.NumPhases == 1 else kv[0] * int(element.NumPhases) / sqrt(3)


def _line_kva_per_ampere(circuit: Any, name: str, place: str) -> float:
    """S = 3 kV I, where kV is the voltage base of the line's bus, from phase to neutral.

    A line of fewer phases may serve its loads between phases or to neutral, so its kVA is refused.
    """
    element = circuit.ActiveCktElement
    nodes = set(element.NodeOrder[: element.NumPhases])
    circuit.SetActiveBus(element.BusNames[0].partition(".")[0])
    base_kv = float(circuit.ActiveBus.kVBase)
    if not {1, 2, 3} <= nodes or not base_kv:
        cause = "is not a three-phase line" if base_kv else "has no voltage base"
        raise FeederError(
            f"{place} rates {name} in kVA, but it {cause}, so its current is not certain. Give its "
            "rating in amperes."
        )
    return 3 * base_kv


def default_rated_transformers(circuit: Any, branches: Iterable[str]) -> Names:
    """Return the transformers among `branches` whose normal rating is OpenDSS's default."""
    found = []
    transformers = (name for name in branches if name.startswith(("transformer.", "autotrans.")))
    for name in activated(circuit, transformers):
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
