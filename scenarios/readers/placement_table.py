"""Read a table that says where devices are, with the columns `kind`, `bus` or `site`, and `kw`."""

import re
from collections import defaultdict
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from scenarios.arrays import FloatArray
from scenarios.devices import KINDS
from scenarios.errors import ScenarioError
from scenarios.placement import Premises
from scenarios.readers import column_units
from scenarios.readers.tabular import Table, normalised_name

_KIND = ("kind", "type", "der", "der type", "technology", "device type")
_SITE = ("site", "load", "load name")
_BUS = ("bus", "bus name", "bus1", "bus id", "node")
# Matches the heading of a column of ratings, without its unit.
_SIZE = "((installed|system|ac)?(size|rating|rated|capacity|power|p|nameplate))*(ac|in)?"
_KW = {"kW": 1.0, "MW": 1e3, "W": 1e-3}
_COUNT = ("units", "count", "quantity", "qty")


def read_placement(
    path: Path, premises: Premises, cases: Sequence[str] = ()
) -> dict[str, FloatArray]:
    """Return the kW at each site, for each kind of device that the table lists.

    A row that names a bus is shared among the loads there in proportion to their nameplate kW.
    `cases` are the study's cases, which select the rows if the table has a `case` column.
    """
    table, columns = column_units.read_table_of_quantities(
        path, [_KIND, _BUS + _SITE], _SIZE, ("kw", "mw", "size")
    )
    # A column in kW is preferred to any in another unit, such as a battery's kWh.
    columns = [c for c in columns if set(column_units.split_heading(c)[1]) & set(_KW)] or [
        min(columns, key=lambda column: len(column_units.split_heading(column)[1]))
    ]
    table = _one_case(table, columns, cases)
    if not len(table):
        raise ScenarioError(f"{table.source} lists no device. Add rows of kind, bus and kw.")
    kw = _ratings_kw(table, columns)
    placed: dict[str, FloatArray] = {}
    for kind, sites, rating in zip(_kinds(table), _sites(table, premises), kw, strict=True):
        weights = np.maximum(premises.nameplate_kw[sites], 1e-9)
        sizes = placed.setdefault(kind, np.zeros(len(premises.name)))
        sizes[sites] += rating * weights / weights.sum()
    return placed


def sites_by_name(premises: Premises) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
    """Return the site numbers by load name and by bus name, with the names in lower case."""
    by_site, by_bus = defaultdict(list), defaultdict(list)
    for site, (name, bus) in enumerate(zip(premises.name, premises.bus, strict=True)):
        by_site[name.lower()].append(site)
        by_bus[bus.lower()].append(site)
    return dict(by_site), dict(by_bus)


def look_up(name: str, known: dict[str, list[int]]) -> list[int]:
    """Return the sites that `name` refers to in `known`, or an empty list.

    Other spellings are accepted: `Load.S1a` finds s1a, and `65.1.2` finds bus 65. `7` finds bus
    007, because spreadsheets drop leading zeros.
    """
    name = name.lower().strip("'\" ")
    bare = re.sub(r"^(load|bus)[.:_ ]\s*", "", name)
    for spelling in (name, bare, re.sub(r"(\.\d+)+$", "", bare)):
        if spelling in known:
            return known[spelling]
    padded = [k for k in known if k.lstrip("0") == bare] if bare.isdigit() else []
    return known[padded[0]] if len(padded) == 1 else []


def _ratings_kw(table: Table, columns: Sequence[str]) -> FloatArray:
    """Return each row's rating in kW, from whichever of these columns gives it."""
    kw = column_units.merged(table, {c: column_units.converted(table, c, _KW) for c in columns})
    table.refuse(np.isnan(kw), columns[0], "holds no number. Fill it in, or delete the row.")
    table.refuse(kw < 0, columns[0], "cannot be used: a rating cannot be negative. Give 0 or more.")
    if (count := table.find(*_COUNT)) and table.holds_numbers(count):
        table.refuse(
            np.abs(table.numbers(count) - 1) > 0,
            count,
            f"leaves open whether {columns[0]} is for one device or for all. Give the total, and "
            "delete this column.",
        )
    return kw


def _one_case(table: Table, sizes: Sequence[str], cases: Sequence[str]) -> Table:
    """Return the rows of one case, since a results folder's devices table repeats the fleet.

    It is an error if the cases that could be meant have different fleets.
    """
    column = table.find("case")
    if column is None or not len(table):
        return table
    case = table.text(column)
    names = [name for name in case.unique() if name in cases] or list(case.unique())
    parts = [table.rows(np.asarray(case == name, dtype=bool)) for name in names]
    compared = [table.need(*_KIND), table.need(*_BUS, *_SITE), *sizes]
    if len({tuple(map(tuple, part.cells[compared].to_numpy())) for part in parts}) > 1:
        raise ScenarioError(
            f"{table.source} holds a different fleet for each of the cases "
            f"{', '.join(names)}. Keep the rows of one, or name one in dispatch.cases."
        )
    return parts[0]


def _kinds(table: Table) -> list[str]:
    """Return the kind of device in each row, accepting aliases and plurals."""
    names = [kind.kind for kind in KINDS]
    known = {
        normalised_name(spelling) + plural: kind.kind
        for kind in KINDS
        for spelling in (kind.kind, *kind.aliases)
        for plural in ("", "s")
    }
    column = table.need(*_KIND)
    kinds = [known.get(normalised_name(cell), "") for cell in table.text(column)]
    table.refuse(np.array(kinds) == "", column, f"should be one of {', '.join(names)}.")
    return kinds


def _sites(table: Table, premises: Premises) -> list[list[int]]:
    """Return the sites that each row refers to by its load or bus."""
    by_site, by_bus = sites_by_name(premises)
    site_names, bus_names = (
        list(table.text(column)) if column else [""] * len(table)
        for column in (table.find(*_SITE), table.find(*_BUS))
    )
    found = []
    for row, (site, bus) in enumerate(zip(site_names, bus_names, strict=True)):
        named, at_bus = look_up(site, by_site), look_up(bus or site, by_bus)
        # If a row also names a bus, its `site` may be the planner's own label rather than a load of
        # the circuit. The loads at the bus are then used.
        sites = [s for s in named if not bus or s in at_bus] or at_bus
        if not sites:
            name = bus or site
            near = get_close_matches(name.lower(), by_bus if bus else by_site, 1)
            raise ScenarioError(
                f"{table.where(row)}: the feeder has no live {'bus' if bus else 'load or bus'} "
                f"{name or 'with an empty name'}. "
                + (f"Did you mean {near[0]}?" if near else "Check it against the circuit.")
            )
        found.append(sites)
    return found
