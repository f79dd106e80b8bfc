"""Keep from OpenDSS the properties that are known to corrupt its memory, apart from a fuse's.

Where another way of writing them has the same meaning, they are rewritten. Otherwise the circuit is
refused.
"""

from dss_models.errors import FeederError
from dss_models.parsing.catalogue import Catalogue, class_of
from dss_models.syntax import Parameter, parameters

TRANSFORMER_CLASSES = ("transformer", "autotrans")
_READINGS = ("kvs", "currents", "kws", "kvars")


def without_points(given: list[Parameter]) -> list[Parameter]:
    """Return an XY curve's properties with `xarray` and `yarray` in place of `points`.

    OpenDSS crashes on any value of `points`.
    """
    safe: list[Parameter] = []
    for parameter in given:
        if parameter.name != "points":
            safe.append(parameter)
            continue
        items = list(parameters(parameter.value))
        if len(items) % 2 or not items or any(item.name for item in items):
            raise FeederError(
                "points should be a list of pairs of x and y. Correct it, or give a csvfile."
            )
        if not any(earlier.name == "npts" for earlier in safe):
            safe.append(Parameter("npts", str(len(items) // 2)))
        for name, values in (("xarray", items[0::2]), ("yarray", items[1::2])):
            safe.append(Parameter(name, " ".join(map(str, values)), quoted=True))
    return safe


def postponed_readings(given: list[Parameter]) -> tuple[list[Parameter], list[Parameter]]:
    """Split a new sensor's properties into those to send at once, and those for a later edit.

    OpenDSS makes room for the readings only at the end of the first command, and crashes if it is
    given powers before then.
    """
    if not any(parameter.name in ("kws", "kvars") for parameter in given):
        return given, []
    return [p for p in given if p.name not in _READINGS], [p for p in given if p.name in _READINGS]


class TransformerPhases:
    """Refuses a transformer that has more phases than OpenDSS has made room for.

    OpenDSS sizes a transformer's table of terminals when its windings are set, and does not enlarge
    the table if phases are added later.
    """

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._room: dict[str, int] = {}

    def check(self, name: str, given: list[Parameter]) -> None:
        """Check an edit of the transformer `name`, before the catalogue has recorded it."""
        phases = self._catalogue.phases_of(name)
        room = self._room.get(name, 3)  # a new transformer has three phases
        for parameter in given:
            if parameter.name == "phases":
                phases = int(parameter.value)
            elif parameter.name == "windings":
                room = phases
            elif parameter.name in ("like", "xfmrcode"):
                kind = class_of(name) if parameter.name == "like" else parameter.name
                room = phases = self._catalogue.phases_of(f"{kind}.{parameter.value.lower()}")
        self._room[name] = room
        if phases > room:
            raise FeederError(
                f"{name} is given phases={phases} after its windings were set up for {room}, which "
                "corrupts OpenDSS's memory. Write phases, then windings, then the windings' data."
            )
