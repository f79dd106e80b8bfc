"""Where devices go. Placement is nested: a higher level keeps every device of a lower one.

Each rule puts the feeder's homes in a queue that depends on the seed alone. A level hands units
to the homes at the front of it, one each, and goes round again if there are more units than homes.
"""

import re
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
    """The feeder's sites as placement sees them."""

    name: Names
    bus: Names
    nameplate_kw: FloatArray
    homes: IntArray
    distance: FloatArray  # from the source, in any unit
    homes_per_device: int
    three_phase: BoolArray
    phase: Names = ()  # the nodes of each site, as in `1.2`; empty if they are not known

    @cached_property
    def labels(self) -> Names:
        """Names that are distinct and safe in an OpenDSS command."""
        taken: dict[str, None] = {}
        for name in self.name:
            label = re.sub(r"[^a-z0-9_]", "_", name.lower())
            while label in taken:
                label += "_"
            taken[label] = None
        return tuple(taken)


def whole_homes(nameplate_kw: FloatArray, kw_per_home: float) -> IntArray:
    """Homes at each load, rounded so that the feeder's total is right."""
    running = np.floor(np.cumsum(nameplate_kw) / kw_per_home + 0.5).astype(np.int64)
    return np.diff(running, prepend=0)


def units_at(percent: float, kind: type[Devices], unit_kw: float, premises: Premises) -> float:
    """How many units a penetration comes to."""
    if kind.counted_in_homes:
        return float(np.floor(percent / 100 * premises.homes.sum() + 0.5))
    return float(percent / 100 * premises.nameplate_kw.sum() / unit_kw)


def by_rule(
    rule: PlacementRule, units: float, kind: type[Devices], premises: Premises, seed: int
) -> FloatArray:
    """Units at each site."""
    if kind.three_phase and (kw := premises.nameplate_kw * premises.three_phase).any():
        premises = replace(premises, nameplate_kw=kw, homes=premises.homes * premises.three_phase)
    if (rule == "proportional" and kind.divisible) or not premises.homes.any():
        return units * premises.nameplate_kw / max(premises.nameplate_kw.sum(), 1e-12)
    site = np.repeat(np.arange(len(premises.homes)), premises.homes)
    random = stream(seed, f"{kind.kind}.placement")
    if rule == "proportional":
        turn = _position_within(premises.homes) + random.random(len(premises.homes))[site]
        rank = turn / premises.homes[site]
    elif rule == "random":
        rank = random.random(len(site))
    else:
        rank = premises.distance[site] * (1 if rule == "near" else -1)
    queue = site[np.lexsort((random.random(len(site)), rank))]
    rounds, rest = divmod(units, len(queue))
    given = rounds + np.clip(rest - np.arange(len(queue)), 0, 1)
    return np.bincount(queue, given, len(premises.homes)).astype(float)


def by_weight(weights: FloatArray, units: float, kind: type[Devices]) -> FloatArray:
    """Units at each site, in proportion to the weights; whole ones go by highest averages."""
    if not weights.any() or not kind.counted_in_homes:
        return units * weights / max(weights.sum(), 1e-12)
    most = np.where(weights > 0, np.ceil(units * weights / weights.sum()) + units // 4 + 1, 0)
    most = most.astype(np.int64)
    site = np.repeat(np.arange(len(weights)), most)
    queue = site[np.argsort((_position_within(most) + 0.5) / weights[site], kind="stable")]
    return np.bincount(queue[: int(units)], minlength=len(weights)).astype(float)


def siting(units: FloatArray, kind: type[Devices], premises: Premises, seed: int) -> Siting:
    """Form devices: one a site or, for those counted in homes, one a group of homes."""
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
    lot = group * len(units) + site
    return Siting(
        kind.kind, names, site, size, lot, seed, grouping if kind.counted_in_homes else None
    )


def _position_within(counts: IntArray) -> IntArray:
    """0, 1, ... for each run of `np.repeat(..., counts)`."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
