"""Each home's charging habit, and that of a group of homes whose cars act as one device.

The draws are stratified: the homes at a site are spread evenly over the habits in order of arrival,
starting from a random one. They do not depend on how the homes are grouped.

The cars of one device come and go together, so a device of several takes the mean energy of its
homes, and the hours of one of them. It takes the hours that keep the demand of all the devices on
its phase nearest to that of all their homes, so that grouping adds no coincidence.
"""

import numpy as np

from scenarios.arrays import FloatArray, IntArray
from scenarios.devices.base import Grouping, Siting
from scenarios.random_streams import uniform
from scenarios.scenario import EvHabits

# Steps of this share of a circle spread any number of points evenly around it.
_GOLDEN_SECTION = (np.sqrt(5) - 1) / 2


def device_habits(siting: Siting, habits: EvHabits, charger_kw: float) -> EvHabits:
    """One habit for each device."""
    if (grouping := siting.grouping) is None:
        return habits.only(_home_habits(siting, habits, siting.lot, np.zeros(1, dtype=np.int64)))
    sites, size = len(grouping.homes), grouping.homes_per_device
    # Every home has a part in the choice, so that it is the same at every level. A device beyond
    # the homes of its site stands for one more home.
    first_homes = np.arange(0, grouping.homes.max(), size)
    lots = np.union1d(np.flatnonzero(first_homes[:, None] < grouping.homes), siting.lot)
    group, site = np.divmod(lots, sites)
    count = np.clip(grouping.homes[site] - group * size, 1, size)
    homes = group[:, None] * size + np.arange(count.max())
    drawn = _home_habits(siting, habits, site[:, None], homes)
    present = np.arange(count.max()) < count[:, None]
    mean_kwh = (habits.energy_kwh[drawn] * present).sum(axis=1) / count
    shared = _shared_hours(habits, grouping, lots, drawn, count, mean_kwh, charger_kw)

    own, alone = np.searchsorted(lots, siting.lot), siting.units <= 1
    chosen = habits.only(np.where(alone, drawn[own, 0], shared[own]))
    energy_kwh = np.where(alone, chosen.energy_kwh, mean_kwh[own])
    return EvHabits(chosen.arrival_hour, chosen.departure_hour, energy_kwh)


def _home_habits(siting: Siting, habits: EvHabits, site: IntArray, home: IntArray) -> IntArray:
    """Which habit each home has. Homes are numbered from 0 at each site."""
    count, by_arrival = len(habits.energy_kwh), np.argsort(habits.arrival_hour, kind="stable")
    first = (count * uniform(siting.seed, f"{siting.kind}.habit", site)).astype(np.int64)
    onward = (count * (home * _GOLDEN_SECTION % 1)).astype(np.int64)
    return by_arrival[(np.argsort(by_arrival)[first] + onward) % count]


def _shared_hours(
    habits: EvHabits,
    grouping: Grouping,
    lots: IntArray,
    drawn: IntArray,
    count: IntArray,
    mean_kwh: FloatArray,
    charger_kw: float,
) -> IntArray:
    """For each lot, the habit whose hours it takes. `drawn` is [lot, home], for `count` homes."""
    group, site = np.divmod(lots, len(grouping.homes))
    own_kw = _charging_kw(habits.arrival_hour, habits.energy_kwh, charger_kw)
    chosen, unmet_kw = drawn[:, 0].copy(), dict[str, FloatArray]()
    order = np.lexsort((site, group, -count))  # the small groups come last, and even out the rest
    for lot in order[count[order] > 1]:
        homes, phase = drawn[lot, : count[lot]], grouping.phase[site[lot]]
        wanted_kw = unmet_kw.get(phase, 0.0) + own_kw[homes].sum(axis=0)
        offered_kw = count[lot] * _charging_kw(
            habits.arrival_hour[homes], mean_kwh[lot], charger_kw
        )
        best = np.square(wanted_kw - offered_kw).sum(axis=1).argmin()
        chosen[lot], unmet_kw[phase] = homes[best], wanted_kw - offered_kw[best]
    return chosen


def _charging_kw(
    arrival_hour: FloatArray, energy_kwh: FloatArray | float, charger_kw: float
) -> FloatArray:
    """[habit, hour of the clock], for a car that charges on arrival."""
    since_h = (np.arange(24) - np.ceil(arrival_hour - 0.5)[:, None]) % 24
    return np.clip(np.reshape(energy_kwh, (-1, 1)) - charger_kw * since_h, 0, charger_kw)
