"""Choose a charging habit for each home, and for each group of homes that acts as one device.

A habit is a time of arrival, a time of departure and a daily energy. The draws are stratified: the
homes at a site are spread evenly over the habits in order of arrival, starting from a random one. A
home's habit does not depend on how the homes are grouped.

The cars of one device come and go together. A device of several cars therefore takes the mean
energy of its homes, and the hours of one of them. The hours are chosen to keep the demand of all
the devices on a phase nearest to that of all their homes, so that grouping does not make the
charging more coincident.
"""

import numpy as np

from scenarios.arrays import FloatArray, IntArray
from scenarios.devices.base import Grouping, Siting
from scenarios.random_streams import uniform
from scenarios.scenario import EvHabits

# Steps of this share of a circle spread any number of points evenly around it.
_GOLDEN_SECTION = (np.sqrt(5) - 1) / 2


def device_habits(siting: Siting, habits: EvHabits, charger_kw: float) -> EvHabits:
    """Return one habit for each device of `siting`, chosen from `habits`."""
    if (grouping := siting.grouping) is None:
        return habits.only(_home_habits(siting, habits, siting.lot, np.zeros(1, dtype=np.int64)))
    sites, size = len(grouping.homes), grouping.homes_per_device
    # All homes take part in the choice, with a car or not, so that it is the same at every
    # penetration. A device beyond the last home of its site counts as one more home.
    first_homes = np.arange(0, grouping.homes.max(), size)
    lots = np.union1d(np.flatnonzero(first_homes[:, None] < grouping.homes), siting.lot)
    group, site = np.divmod(lots, sites)
    count = np.clip(grouping.homes[site] - group * size, 1, size)
    homes = group[:, None] * size + np.arange(count.max())
    drawn = _home_habits(siting, habits, site[:, None], homes)
    present = np.arange(count.max()) < count[:, None]
    mean_kwh = (habits.energy_kwh[drawn] * present).sum(axis=1) / count
    shared = _shared_hours(habits, grouping, lots, drawn, count, mean_kwh, charger_kw)

    row, single_car = np.searchsorted(lots, siting.lot), siting.units <= 1
    chosen = habits.only(np.where(single_car, drawn[row, 0], shared[row]))
    energy_kwh = np.where(single_car, chosen.energy_kwh, mean_kwh[row])
    return EvHabits(chosen.arrival_hour, chosen.departure_hour, energy_kwh)


def _home_habits(siting: Siting, habits: EvHabits, site: IntArray, home: IntArray) -> IntArray:
    """Return the index of each home's habit. Homes are numbered from 0 at each site."""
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
    """Return, for each group of homes, the index of the habit whose hours the group takes.

    `lots` identifies the groups. `drawn` holds their homes' habits as [group, home], of which the
    first `count` in each row are used. Each group in turn takes the hours that best match its
    homes' demand plus the residual that earlier groups left on its phase.
    """
    group, site = np.divmod(lots, len(grouping.homes))
    habit_kw = _charging_kw(habits.arrival_hour, habits.energy_kwh, charger_kw)
    chosen, residual_kw = drawn[:, 0].copy(), dict[str, FloatArray]()
    # The small groups come last, so that they can even out what the large ones leave.
    order = np.lexsort((site, group, -count))
    order, most = order[count[order] > 1], drawn.shape[1]
    arrival_hour, energy_kwh = habits.arrival_hour[drawn[order]], np.repeat(mean_kwh[order], most)
    one_car_kw = _charging_kw(arrival_hour.ravel(), energy_kwh, charger_kw).reshape(-1, most, 24)
    for lot, cars, car_kw in zip(order.tolist(), count[order].tolist(), one_car_kw, strict=True):
        homes, phase = drawn[lot, :cars], grouping.phase[site[lot]]
        wanted_kw = residual_kw.get(phase, 0.0) + habit_kw[homes].sum(axis=0)
        candidate_kw = cars * car_kw[:cars]
        best = np.square(wanted_kw - candidate_kw).sum(axis=1).argmin()
        chosen[lot], residual_kw[phase] = homes[best], wanted_kw - candidate_kw[best]
    return chosen


def _charging_kw(
    arrival_hour: FloatArray, energy_kwh: FloatArray | float, charger_kw: float
) -> FloatArray:
    """Return the demand of a car that charges on arrival, as [habit, hour of the day]."""
    since_h = (np.arange(24) - np.ceil(arrival_hour - 0.5)[:, None]) % 24
    return np.clip(np.reshape(energy_kwh, (-1, 1)) - charger_kw * since_h, 0, charger_kw)
