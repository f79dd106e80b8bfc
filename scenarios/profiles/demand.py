"""From a load file's series to the per-unit profile of each of the feeder's loads."""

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

MAX_HOME_KW = 15  # as a mean; the most electric of homes takes a third of this


@dataclass(frozen=True)
class Allocation:
    """load_pu = series @ weights, for the loads that the file reaches."""

    series: Series
    weights: FloatArray  # [series, load]
    reached: BoolArray
    said: str


def deal(profiles: int, homes: IntArray, seed: int) -> FloatArray:
    """Each profile's share of each load, whose homes are dealt from a shuffled deck."""
    counts = np.maximum(homes, 1)
    decks = np.tile(np.arange(profiles), (-(-int(counts.sum()) // profiles), 1))
    dealt = stream(seed, "homes").permuted(decks, axis=1).ravel()[: counts.sum()]
    mix = np.zeros((profiles, len(counts)))
    np.add.at(mix, (dealt, np.repeat(np.arange(len(counts)), counts)), 1)
    return mix / counts


def allocate(
    load: Load,
    load_of: LoadOf | None,
    premises: Premises,
    homes_per_kw: FloatArray,
    seed: int,
    warnings: list[str],
) -> Allocation:
    """`homes_per_kw` has an entry for each load; the loads are the first of the premises."""
    series, count = load.series, len(homes_per_kw)
    nameplate_kw, everywhere = premises.nameplate_kw[:count], np.ones(count, dtype=bool)
    if load_of == "meters" or (load_of is None and load.naming != "home"):
        metered = _meters(load, premises, count, load_of == "meters", warnings)
        if metered:
            return metered
    if load.per_unit:
        weights = deal(len(series.names), premises.homes[:count], seed)
        return Allocation(series, weights, everywhere, "multiplies each load's nameplate")
    if load_of == "feeder":
        weights = np.full((len(series.names), count), 1 / (nameplate_kw.sum() or 1))
        return Allocation(series, weights, everywhere, "shared among the loads by nameplate")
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
    said = "one home, for every home" if profiles == 1 else f"{profiles} homes, dealt to the loads"
    return Allocation(series, weights, homes_per_kw > 0, said)


def _named_as_homes(series: Series) -> bool:
    return all(name.lower().startswith(("home", "house", "bldg", "build")) for name in series.names)


def _meters(
    load: Load, premises: Premises, count: int, required: bool, warnings: list[str]
) -> Allocation | None:
    series, nameplate_kw = load.series, premises.nameplate_kw[:count]
    by_load, by_bus = (
        [
            [s for s in look_up(name, known) if s < count and nameplate_kw[s]]
            for name in series.names
        ]
        for known in sites_by_name(premises)
    )
    # A name may be both a load's and another bus's; the table means the kind it mostly names.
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
    alone = {sites[index][0] for index in matched if len(sites[index]) == 1}
    for row, index in enumerate(matched):
        found = sites[index]
        if len(found) > 1 and alone & set(found):
            raise ScenarioError(
                f"{series.source} meters both bus {series.names[index]} and a load at it, which "
                "would count that load twice. Keep one of them."
            )
        weights[row, found] = 1 if load.per_unit else 1 / nameplate_kw[found].sum()
    reached = np.count_nonzero(weights, axis=0) > 0
    if strays := [name for name, found in zip(series.names, sites, strict=True) if not found]:
        warnings.append(
            f"{series.source}: {len(strays):,} of {len(sites):,} meters are left out, because the "
            f"feeder has no load with kW by that name or at that bus: {listed(strays)}."
        )
    if unmetered := [premises.name[s] for s in np.flatnonzero(~reached & (nameplate_kw != 0))]:
        warnings.append(
            f"{len(unmetered):,} of {count:,} loads have no meter in {series.source}, and follow "
            f"the bundled homes: {listed(unmetered)}."
        )
    said = f"{len(matched):,} meters, for {reached.sum():,} of {count:,} loads"
    return Allocation(series.only(matched), weights, reached, said)
