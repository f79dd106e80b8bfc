"""Decide where on the feeder the devices go.

Placement is nested: a higher penetration keeps every device of a lower one. Each rule sorts the
feeder's homes into a queue whose order does not depend on the penetration. Units are handed to the
homes from the front of the queue, one each, and the queue starts again if there are more units than
homes.

A site is a place where devices can connect, such as one of the feeder's loads. A unit is one device
of the standard size for its kind, such as one car.
"""

import re
import unicodedata
from collections.abc import Container
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from scenarios.arrays import BoolArray, FloatArray, IntArray, Names
from scenarios.devices.base import Devices, Grouping, Siting
from scenarios.random_streams import stream

PlacementRule: TypeAlias = Literal["proportional", "random", "near", "far"]


@dataclass(frozen=True)
class Premises:
    """The facts about the feeder's sites that placement needs, with an entry for each site."""

    name: Names
    bus: Names
    nameplate_kw: FloatArray
    homes: IntArray
    distance: FloatArray  # from the source, in any unit
    homes_per_device: int  # the most homes that one simulated device represents
    three_phase: BoolArray
    phase: Names = ()  # the nodes of each site, such as `1.2`; empty if they are not known

    @cached_property
    def labels(self) -> Names:
        """The sites' names, changed so that each is unique and safe in an OpenDSS command.

        A name keeps its letters and digits in any script. Names in ASCII are settled first, against
        the ASCII forms of all the names, because stored studies refer to their devices by them.
        """
        ascii_labels: dict[str, None] = {}
        for name in self.name:
            ascii_labels[_unused(re.sub(r"[^a-z0-9_]", "_", name.lower()), ascii_labels)] = None
        labels = list(ascii_labels)
        taken = {label for label, name in zip(labels, self.name, strict=True) if name.isascii()}
        for site, name in enumerate(self.name):
            if not name.isascii():
                labels[site] = _unused("".join(map(_letter_or_underscore, name.lower())), taken)
                taken.add(labels[site])
        return tuple(labels)


def _letter_or_underscore(character: str) -> str:
    """Keep a letter, a digit, or a mark such as an accent or a vowel sign."""
    return character if unicodedata.category(character)[0] in "LNM" else "_"


def _unused(label: str, taken: Container[str]) -> str:
    while label in taken:
        label += "_"
    return label


def whole_homes(nameplate_kw: FloatArray, kw_per_home: float) -> IntArray:
    """Return the number of homes at each load.

    The running total is rounded, rather than each load, so that the feeder's total is right.
    """
    running = np.floor(np.cumsum(nameplate_kw) / kw_per_home + 0.5).astype(np.int64)
    return np.diff(running, prepend=0)


def units_at(percent: float, kind: type[Devices], unit_kw: float, premises: Premises) -> float:
    """Return the number of units at a penetration of `percent`.

    For a kind that is counted in homes, the penetration is a share of the feeder's homes. For any
    other kind it is a share of the loads' nameplate kW, and `unit_kw` is one unit's rating.
    """
    if kind.counted_in_homes:
        return float(np.floor(percent / 100 * premises.homes.sum() + 0.5))
    return float(percent / 100 * premises.nameplate_kw.sum() / unit_kw)


def by_rule(
    rule: PlacementRule, units: float, kind: type[Devices], premises: Premises, seed: int
) -> FloatArray:
    """Share `units` among the sites by a placement rule, and return the units at each site.

    `proportional` follows the size of each site, `random` takes the homes in random order, and
    `near` and `far` take them in order of distance from the source. A three-phase kind goes only to
    three-phase sites, if any of those has load.
    """
    if kind.three_phase and (kw := premises.nameplate_kw * premises.three_phase).any():
        premises = replace(premises, nameplate_kw=kw, homes=premises.homes * premises.three_phase)
    if (rule == "proportional" and kind.divisible) or not premises.homes.any():
        return units * premises.nameplate_kw / max(premises.nameplate_kw.sum(), 1e-12)
    site = np.repeat(np.arange(len(premises.homes)), premises.homes)
    rng = stream(seed, f"{kind.kind}.placement")
    if rule == "proportional":
        # Each site's homes are spaced evenly along the queue, so any front part of the queue holds
        # about the same share of every site.
        turn = _position_within(premises.homes) + rng.random(len(premises.homes))[site]
        rank = turn / premises.homes[site]
    elif rule == "random":
        rank = rng.random(len(site))
    else:
        rank = premises.distance[site] * (1 if rule == "near" else -1)
    queue = site[np.lexsort((rng.random(len(site)), rank))]
    rounds, remainder = divmod(units, len(queue))
    units_per_home = rounds + np.clip(remainder - np.arange(len(queue)), 0, 1)
    return np.bincount(queue, units_per_home, len(premises.homes)).astype(float)


def by_weight(weights: FloatArray, units: float, kind: type[Devices]) -> FloatArray:
    """Share `units` among the sites in proportion to `weights`, and return the units at each.

    Kinds that are counted in homes need whole numbers. These are apportioned by the Sainte-Laguë
    method of highest averages, which never takes a unit from a site when the total grows.
    """
    if not weights.any() or not kind.counted_in_homes:
        return units * weights / max(weights.sum(), 1e-12)
    # The queue needs only as many entries for a site as that site could possibly receive.
    upper_bound = np.where(
        weights > 0, np.ceil(units * weights / weights.sum()) + units // 4 + 1, 0
    )
    upper_bound = upper_bound.astype(np.int64)
    site = np.repeat(np.arange(len(weights)), upper_bound)
    queue = site[np.argsort((_position_within(upper_bound) + 0.5) / weights[site], kind="stable")]
    return np.bincount(queue[: int(units)], minlength=len(weights)).astype(float)


def siting(units: FloatArray, kind: type[Devices], premises: Premises, seed: int) -> Siting:
    """Turn the units at each site into named devices.

    Each site with units gets one device. For a kind that is counted in homes, the site instead gets
    one device for each group of up to `premises.homes_per_device` homes.
    """
    site = np.flatnonzero(units > 1e-9)
    size, group = units[site], np.zeros(len(site), dtype=np.int64)
    if kind.counted_in_homes:
        groups = np.ceil(size / premises.homes_per_device - 1e-9).astype(np.int64)
        site, group = np.repeat(site, groups), _position_within(groups)
        size = np.minimum(
            units[site] - group * premises.homes_per_device, premises.homes_per_device
        )
    names = tuple(
        f"{kind.kind}{number + 1 if number else ''}_{premises.labels[at]}"
        for at, number in zip(site, group, strict=True)
    )
    phase = premises.phase or ("",) * len(units)
    grouping = Grouping(premises.homes, phase, premises.homes_per_device)
    # This number identifies a device at every penetration, so it keys the device's random draws.
    lot = group * len(units) + site
    return Siting(
        kind.kind, names, site, size, lot, seed, grouping if kind.counted_in_homes else None
    )


def _position_within(counts: IntArray) -> IntArray:
    """Number the items of each group from 0: counts of [2, 3] give [0, 1, 0, 1, 2]."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
