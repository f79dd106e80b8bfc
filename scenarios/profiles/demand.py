"""Allocate the time series of a load file to the feeder's loads, as per-unit profiles."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from scenarios.arrays import BoolArray, FloatArray, IntArray
from scenarios.errors import ScenarioError
from scenarios.messages import listed
from scenarios.placement import Premises
from scenarios.random_streams import stream
from scenarios.readers.load import Load
from scenarios.readers.placement_table import look_up, sites_by_name
from scenarios.series import Series

LoadOf: TypeAlias = Literal["homes", "meters", "feeder"]

# A file whose mean power is above this is not assumed to hold homes. Even an all-electric home
# averages only about a third of it.
MAX_HOME_KW = 15


@dataclass(frozen=True)
class Allocation:
    """The weights that turn a file's series into load profiles: load_pu = series @ weights."""

    series: Series
    weights: FloatArray  # [series, load]
    from_file: BoolArray  # which loads take their profile from the file
    description: str  # describes the allocation, for the study's summary


def deal(profiles: int, homes: IntArray, seed: int) -> FloatArray:
    """Assign a profile to each home at random, and return each profile's share of each load.

    `profiles` is the number of profiles, and `homes` the number of homes at each load. Every
    profile is used once before any is used again. The result is [profile, load], and each of its
    columns adds up to 1.
    """
    counts = np.maximum(homes, 1)
    repeats = math.ceil(counts.sum() / profiles)
    unshuffled = np.tile(np.arange(profiles), (repeats, 1))
    profile_of_home = stream(seed, "homes").permuted(unshuffled, axis=1).ravel()[: counts.sum()]
    home_counts = np.zeros((profiles, len(counts)))
    np.add.at(home_counts, (profile_of_home, np.repeat(np.arange(len(counts)), counts)), 1)
    return home_counts / counts


def allocate(
    load: Load,
    load_of: LoadOf | None,
    premises: Premises,
    homes_per_kw: FloatArray,
    seed: int,
    warnings: list[str],
) -> Allocation:
    """Decide which of the file's series each of the feeder's loads follows.

    `load_of` says whether the series are sample homes, meters at named loads or buses, or the total
    of the feeder. If it is None, that is inferred from the series' names and size. `homes_per_kw`
    has an entry for each load, and the loads are the first sites in `premises`.
    """
    series, count = load.series, len(homes_per_kw)
    nameplate_kw, all_loads = premises.nameplate_kw[:count], np.ones(count, dtype=bool)
    if load_of == "meters" or (load_of is None and load.naming != "home"):
        metered = _allocate_meters(load, premises, count, load_of == "meters", warnings)
        if metered:
            return metered
    if load.per_unit:
        weights = deal(len(series.names), premises.homes[:count], seed)
        return Allocation(series, weights, all_loads, "multiplies each load's nameplate")
    if load_of == "feeder":
        weights = np.full((len(series.names), count), 1 / (nameplate_kw.sum() or 1))
        return Allocation(series, weights, all_loads, "shared among the loads by nameplate")
    series = series.only(np.flatnonzero(~np.isnan(series.values).all(axis=0)).tolist())
    mean_kw = np.nanmean(series.values)
    if load_of is None and mean_kw > MAX_HOME_KW:
        raise ScenarioError(
            f"{series.source} names no load or bus of the feeder ({listed(series.names, 4)}), and "
            f"its mean of {mean_kw:,.0f} kW is too much for a home. If it is the whole feeder's "
            'load, set inputs.load_of = "feeder"; if it is not in kW, set inputs.load_unit.'
        )
    profiles = len(series.names)
    if profiles == 1 and premises.homes.sum() > 1:
        warnings.append(
            f"Every home follows the one home in {series.source}, so all their peaks coincide, "
            "which overstates the feeder's peak."
        )
    elif load_of is None and load.naming != "home" and not _named_as_homes(series):
        warnings.append(
            f"{series.source} names no load or bus of the feeder ({listed(series.names, 4)}), so "
            'each series is read as one home. Set inputs.load_of = "homes" if that is meant.'
        )
    weights = deal(profiles, premises.homes[:count], seed) * homes_per_kw
    description = (
        "one home, for every home" if profiles == 1 else f"{profiles} homes, dealt to the loads"
    )
    return Allocation(series, weights, homes_per_kw > 0, description)


def _named_as_homes(series: Series) -> bool:
    return all(name.lower().startswith(("home", "house", "bldg", "build")) for name in series.names)


def _allocate_meters(
    load: Load, premises: Premises, count: int, required: bool, warnings: list[str]
) -> Allocation | None:
    """Match each series by name to a load or a bus, among the first `count` sites.

    A bus's series is shared among its loads by nameplate. If no name matches, return None, unless
    meters are `required` or the file says that its names are loads or buses.
    """
    series, nameplate_kw = load.series, premises.nameplate_kw[:count]
    by_load, by_bus = (
        [
            [s for s in look_up(name, sites_of_name) if s < count and nameplate_kw[s]]
            for name in series.names
        ]
        for sites_of_name in sites_by_name(premises)
    )
    # One name may belong both to a load and to an unrelated bus. Unless the file says which it
    # lists, prefer whichever of the two matches more of its names.
    buses_first = load.naming == "bus" or (
        load.naming != "load" and sum(map(bool, by_bus)) > sum(map(bool, by_load))
    )
    sites = [(b or a) if buses_first else (a or b) for a, b in zip(by_load, by_bus, strict=True)]
    matched = [index for index, found in enumerate(sites) if found]
    if not matched:
        if required or load.naming in ("load", "bus"):
            raise ScenarioError(
                f"{series.source} names no load of the feeder, and no bus that has one: it has "
                f"{listed(series.names, 4)}, and the feeder has {listed(premises.name[:count], 4)}."
                " Check that the file belongs to this feeder."
            )
        return None
    weights = np.zeros((len(matched), count))
    individually_metered = {sites[index][0] for index in matched if len(sites[index]) == 1}
    for row, index in enumerate(matched):
        found = sites[index]
        if len(found) > 1 and individually_metered & set(found):
            raise ScenarioError(
                f"{series.source} meters both bus {series.names[index]} and a load at it, which "
                "would count that load twice. Keep one of them."
            )
        weights[row, found] = 1 if load.per_unit else 1 / nameplate_kw[found].sum()
    from_file = np.count_nonzero(weights, axis=0) > 0
    if unmatched := [name for name, found in zip(series.names, sites, strict=True) if not found]:
        warnings.append(
            f"{series.source}: {len(unmatched):,} of {len(sites):,} meters are left out, because "
            f"the feeder has no load with kW by that name or at that bus: {listed(unmatched)}."
        )
    if unmetered := [premises.name[s] for s in np.flatnonzero(~from_file & (nameplate_kw != 0))]:
        warnings.append(
            f"{len(unmetered):,} of {count:,} loads have no meter in {series.source}, and follow "
            f"the bundled homes: {listed(unmetered)}."
        )
    description = f"{len(matched):,} meters, for {from_file.sum():,} of {count:,} loads"
    return Allocation(series.only(matched), weights, from_file, description)
