"""Give a voltage base to each bus that the circuit leaves without one, or with a wrong one.

This needs no power flow, and must come before the first one. OpenDSS judges the convergence of a
node with no base against the node's own voltage, which never settles on a floating conductor.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dss_models.network.bus_wiring import BusWiring
from dss_models.network.elements import Element
from dss_models.network.model import FloatArray, Names
from dss_models.network.topology import ROOT3, islands
from dss_models.syntax import quote

# A base within this fraction of the rated voltage is that voltage, rounded, as 0.208 kV is for
# 120 V a phase.
_ROUNDING = 0.01
# A base within this fraction of the rated voltage can be the same voltage level. A 13.2 kV winding
# on a 12.47 kV base differs by 6 % and is. A 0.24 kV winding on a 0.208 kV base differs by 13 % and
# is not.
_SAME_LEVEL = 0.1
# Single-phase windings below this voltage supply customers directly.
_MOST_SERVICE_KV = 1.0
# ANSI C84.1 makes this both the rating of a service's winding and its nominal voltage. Other
# ratings may include a margin for the voltage drop, as 250 V does for a 230 V service.
_NOMINAL_SERVICE_KV = 0.12
_SERVICES = ("single-phase", "split-phase", "four-wire delta")


def base_commands(
    circuit: Any, buses: Names, wiring: Mapping[int, BusWiring], elements: Sequence[Element]
) -> list[str]:
    """Return the commands that correct the voltage bases of OpenDSS's active circuit.

    A live bus whose base is missing or wrong gets the rated voltage of the source or winding that
    supplies it. Any other bus without a base gets that of the buses or windings around it.
    """
    given_kv = np.array([_base_kv(circuit, bus) for bus in range(len(buses))])
    listed_kv = (np.asarray(circuit.Settings.VoltageBases) / ROOT3).tolist()
    base_kv = given_kv.copy()
    for bus, supply in wiring.items():
        if _is_wrong(float(given_kv[bus]), supply, listed_kv):
            base_kv[bus] = supply.phase_v / 1e3
    if not base_kv.all():
        base_kv = np.where(base_kv, base_kv, _surrounding_kv(buses, base_kv, wiring, elements))
    return [
        f"setkvbase bus={quote(buses[bus])} kvln={base_kv[bus]:.8g}"
        for bus in np.flatnonzero(base_kv != given_kv)
    ]


def _is_wrong(base_kv: float, supply: BusWiring, listed_kv: list[float]) -> bool:
    """Return whether a bus's base should give way to the rated voltage of its supply.

    `listed_kv` holds the circuit's `VoltageBases`, per phase. `CalcVoltageBases` gives each bus the
    one that is nearest to its first node's voltage, which may belong to another voltage level.
    """
    if not base_kv:
        return True
    rated_kv = supply.phase_v / 1e3
    excess = base_kv / rated_kv - 1
    if abs(excess) < _ROUNDING:
        return False
    is_service = supply.system in _SERVICES and rated_kv < _MOST_SERVICE_KV
    if abs(excess) >= _SAME_LEVEL:
        # The rating may be the mistake, as when it is a line-to-line value for a single phase.
        no_load_kv = supply.no_load_pu * rated_kv
        fits_rating = abs(supply.no_load_pu - 1) < abs(no_load_kv / base_kv - 1)
        return fits_rating or (is_service and abs(supply.no_load_pu - 1) < _SAME_LEVEL)
    if not any(abs(base_kv / kv - 1) < 1e-6 for kv in listed_kv if kv):
        return False  # The circuit gives this bus a base of its own, with SetkVBase.
    if excess < 0:  # Windings are often rated a little above the level that they supply.
        return is_service and abs(rated_kv / _NOMINAL_SERVICE_KV - 1) < _ROUNDING
    return is_service or any(abs(kv / rated_kv - 1) < _ROUNDING for kv in listed_kv)


def _surrounding_kv(
    buses: Names, base_kv: FloatArray, wiring: Mapping[int, BusWiring], elements: Sequence[Element]
) -> FloatArray:
    """Return for each bus the base of a live bus of its island, or else a winding's rating."""
    index = {name: bus for bus, name in enumerate(buses)}
    island = islands(index, elements)
    island_kv = np.zeros(len(buses))
    for element in reversed(elements):
        for bus, kv in zip(element.buses, element.rated_kv, strict=False):
            island_kv[island[index[bus]]] = kv / (ROOT3 if element.phases > 1 else 1)
    live = list(reversed(list(wiring)))
    island_kv[island[live]] = base_kv[live]
    return island_kv[island]


def _base_kv(circuit: Any, bus: int) -> float:
    circuit.SetActiveBusi(bus)
    return float(circuit.ActiveBus.kVBase)
