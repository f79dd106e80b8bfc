"""Read energy prices from a CAISO OASIS report, an EIA wholesale file or a plain table."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

from scenarios.arrays import FloatArray
from scenarios.errors import ScenarioError
from scenarios.messages import listed
from scenarios.readers.hints import Hints
from scenarios.readers.intervals import read_intervals
from scenarios.readers.stamps import time_columns
from scenarios.readers.tabular import Table, normalised_name
from scenarios.series import Series

PriceUnit: TypeAlias = Literal["per_mwh", "per_kwh", "cents_per_kwh"]

_TO_MWH: dict[PriceUnit, float] = {"per_mwh": 1, "per_kwh": 1e3, "cents_per_kwh": 10}
# The headings that a column of pricing nodes may have.
_NODE = (
    *("node", "node id", "pnode name", "location", "location name", "settlement point"),
    *("settlement point name", "zone", "hub", "region", "area", "name"),
)
_PRICE = r"lb?mp|price|prc|spp|rrp|tariff|preis|prix|[mk]wh"
# Matches the headings of a locational marginal price's components, as opposed to its total.
_COMPONENT = r"congest|loss|ghg|^mc[cel]$|\(energy\)|^energy$|energy.?(comp|price)|^system.?energy"


@dataclass(frozen=True)
class MarketPrices:
    """The prices at one node, as read from a price file."""

    series: Series  # one column, the price per MWh
    facts: dict[str, Any]  # how the file was read, for the study's summary
    warnings: tuple[str, ...]


def read_prices(
    path: Path, hints: Hints, node: str | None = None, unit: PriceUnit | None = None
) -> MarketPrices:
    """Read the prices of one node, and convert them to prices per MWh.

    `node` and `unit` are the settings inputs.price_node and inputs.price_unit. Where they are None,
    they are inferred from the file.
    """
    table = hints.table(path)
    rows, form = len(table), "price table"
    if oasis_type_column := table.find("lmp_type", "xml_data_item"):
        totals = table.text(oasis_type_column).str.upper().isin(["LMP", "LMP_PRC"]).to_numpy(bool)
        if not totals.any():
            raise ScenarioError(
                f"{table.source} is an OASIS report with no LMP rows, only "
                f"{listed(table.text(oasis_type_column).unique().tolist())}. Download one of the "
                "LMP reports."
            )
        table, form = table.rows(totals), "CAISO OASIS LMP"
        columns = [table.need("prc", "mw", "value", "price")]
    else:
        columns = _price_columns(table)
        if any(re.search(r"\bEIA\b", cell) for row in table.titles for cell in row):
            form = "EIA wholesale prices"
    node_column = table.find(*_NODE)
    if node_column and len(columns) == 1 and (table.text(node_column) != "").any():
        nodes = table.text(node_column).str.upper()
        chosen = _choose_node(table, sorted(set(nodes) - {""}), node)
        table, column = table.rows(np.asarray(nodes == chosen, dtype=bool)), columns[0]
    else:
        # Each column is a node. A single column with a generic heading, such as `price`, is
        # accepted whichever node the user names.
        chosen = column = _choose_node(
            table, columns, None if _is_lone_generic_column(columns) else node
        )
    values = table.numbers(column)
    if np.isnan(values).all():
        raise ScenarioError(f"{table.source} holds no price for {chosen}. Check the file.")
    intervals = read_intervals(table, hints)
    warnings = list(intervals.warnings)
    unit = unit or ("per_mwh" if oasis_type_column else _find_unit(table, column, values, warnings))
    series = intervals.series(("price",), values * _TO_MWH[unit])
    price = series.values[:, 0]
    known = ~np.isnan(price)
    mean = float(np.average(price[known], weights=series.hours[known]))
    facts = intervals.facts(
        series,
        f"{form}, {chosen}",
        f"{unit.replace('_', ' ').replace('mwh', 'MWh').replace('kwh', 'kWh')}; "
        f"mean {mean:,.4f} per MWh",
        rows=rows,
        node=chosen,
        mean_per_mwh=mean,
        lowest_per_mwh=float(price[known].min()),
        highest_per_mwh=float(price[known].max()),
        negative_intervals=int((price < 0).sum()),
    )
    return MarketPrices(series, facts, tuple(warnings))


def _price_columns(table: Table) -> list[str]:
    """Return the numeric columns that may hold prices, preferring totals to components."""
    others = {*time_columns(table), table.find(*_NODE)}
    numeric = [c for c in table.columns if c not in others and table.holds_numbers(c)]
    totals = [c for c in numeric if not re.search(_COMPONENT, c.lower())] or numeric
    named = [c for c in totals if re.search(_PRICE, c.lower())]
    if not totals:
        raise ScenarioError(
            f"{table.source} has no column of prices among {listed(table.columns)}. Add one named "
            "price_per_mwh."
        )
    if not named and (wrong := [c for c in totals if re.search(r"(\b|_)([km]w|ghi)\b", c.lower())]):
        raise ScenarioError(
            f"{table.source} holds {listed(wrong)}, which is not a price. Check inputs.prices."
        )
    return named or totals


def _is_lone_generic_column(columns: list[str]) -> bool:
    """Return whether there is only one column, and its heading names no node."""
    plain = rf"({_PRICE}|per|usd|eur|cents?|value|energy|dayahead)*"
    return len(columns) == 1 and bool(re.fullmatch(plain, normalised_name(columns[0])))


def _choose_node(table: Table, nodes: list[str], wanted: str | None) -> str:
    """Return the one node that matches `wanted`, or the only node if `wanted` is None.

    Part of a name is enough if it is unique: `NP15` finds `NP-15 LMP` or `TH_NP15_GEN-APND`.
    """
    if wanted is None:
        if len(nodes) == 1:
            return nodes[0]
        raise ScenarioError(
            f"{table.source} holds {len(nodes)} nodes ({listed(nodes)}). Choose one with "
            "inputs.price_node."
        )
    key = normalised_name(wanted)
    found = [n for n in nodes if normalised_name(n) in (key, key + "lmp")]
    found = found or [n for n in nodes if re.search(rf"{key}(?!\d)", normalised_name(n))]
    if len(found) != 1:
        raise ScenarioError(
            f"{table.source} has {'several nodes like' if found else 'no node'} {wanted}. Set "
            f"inputs.price_node to one of {listed(found or nodes)}."
        )
    return found[0]


def _find_unit(table: Table, column: str, values: FloatArray, warnings: list[str]) -> PriceUnit:
    """Infer the prices' unit from the heading, a column of units, or the title rows."""
    units = table.find("unit", "units", "uom")
    titles = " ".join(cell for row in table.titles for cell in row)
    for text in map(str.lower, (column, table.text(units).iloc[0] if units else "", titles)):
        if re.search("mwh|megawatt", text):
            return "per_mwh"
        if re.search("kwh|kilowatt", text):
            cents = re.search(r"cents?(?![a-z])|¢|øre|öre|pence|(?<![a-z])(c|ct|p)[ _/]", text)
            return "cents_per_kwh" if cents else "per_kwh"
    if re.search("lb?mp|spp|rrp|settlement", column.lower()):
        return "per_mwh"
    remedy = 'Set inputs.price_unit = "per_mwh", "per_kwh" or "cents_per_kwh".'
    # Prices that never reach 3 are almost certainly per kWh, so they are not assumed to be per MWh.
    if 0 < np.nanmax(np.abs(values)) < 3:
        raise ScenarioError(
            f"{table.source}: {column} has no unit, and is too low for a price per MWh. {remedy}"
        )
    warnings.append(
        f"{table.source}: {column} has no unit, and is read as a price per MWh. {remedy}"
    )
    return "per_mwh"
