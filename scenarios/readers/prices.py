"""Read energy prices from a CAISO OASIS report, an EIA wholesale file or a plain table."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

from scenarios.arrays import FloatArray
from scenarios.errors import ScenarioError
from scenarios.messages import listed
from scenarios.readers.clock_changes import rows_that_happen
from scenarios.readers.hints import Hints
from scenarios.readers.intervals import read_intervals
from scenarios.readers.layout import READING, by_interval
from scenarios.readers.numerals import matches
from scenarios.readers.statements import description_of, notes_of
from scenarios.readers.tabular import Table, normalised_name
from scenarios.readers.time_columns import (
    distinguishing_column,
    refuse_several_series,
    time_columns,
)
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
_PRICE_PART = r"lb?mp(_\w+)?|mc[celg]|mlc|mghg|total|energy|congestion|loss(es)?"


@dataclass(frozen=True)
class MarketPrices:
    """The prices at one node, as read from a price file."""

    series: Series  # one column, the price per MWh
    facts: dict[str, Any]  # how the file was read, for the study's summary
    warnings: tuple[str, ...]


def read_prices(
    path: Path,
    hints: Hints,
    node: str | None = None,
    unit: PriceUnit | None = None,
    column: str | None = None,
) -> MarketPrices:
    """Read the prices of one node, and convert them to prices per MWh.

    `node`, `unit` and `column` are the settings inputs.price_node, inputs.price_unit and
    inputs.price_column. Where they are None, they are inferred from the file.
    """
    table = by_interval(hints.table(path))
    rows, form = len(table), "price table"
    table, has_components = _without_component_rows(table)
    if has_components and table.find("lmp_type", "xml_data_item"):
        form, column = "CAISO OASIS LMP", column or table.need("prc", "mw", "value", "price")
    elif any(re.search(r"\bEIA\b", note) for note in notes_of(table)):
        form = "EIA wholesale prices"
    columns = [table.need(column)] if column else _price_columns(table)
    node_column = _node_column(table, hints, node, len(columns) == 1)
    if node_column and len(columns) > 1:
        raise ScenarioError(
            f"{table.source} has several columns of prices ({listed(columns)}). Choose one: set "
            f'inputs.price_column = "{columns[0]}", or another of those.'
        )
    if node_column:
        nodes = table.text(node_column).str.upper()
        chosen = _choose_node(table, sorted(set(nodes) - {""}), node)
        table, column = table.rows(np.asarray(nodes == chosen, dtype=bool)), columns[0]
    else:
        # Each column is a node. A single column with a generic heading, such as `price`, is
        # accepted whichever node the user names.
        is_any_node = column or _is_lone_generic_column(columns)
        chosen = column = _choose_node(table, columns, None if is_any_node else node)
    refuse_several_series(table, "prices")
    table = table.rows(rows_that_happen(table, hints, np.isnan(table.numbers(column))))
    values = table.numbers(column)
    if np.isnan(values).all():
        raise ScenarioError(f"{table.source} holds no price for {chosen}. Check the file.")
    intervals = read_intervals(table, hints)
    warnings = list(intervals.warnings)
    unit = unit or ("per_mwh" if has_components else _find_unit(table, column, values, warnings))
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


def _without_component_rows(table: Table) -> tuple[Table, bool]:
    """Return the rows of whole prices, and whether a column says which part of a price a row is."""
    for column in table.columns[:30]:
        if column in table.repeated or table.holds_numbers(column):
            continue
        cells = table.text(column)
        parts = cells.unique()[:10].tolist()
        is_part = [bool(re.fullmatch(_PRICE_PART, part.lower())) for part in parts]
        if all(is_part) or normalised_name(column) in ("lmptype", "xmldataitem"):
            totals = matches(cells, "lb?mp(_prc)?|total")
            if not totals.any():
                raise ScenarioError(
                    f"{table.source} has no LMP rows, only {listed(parts)}. Download a report of "
                    "the whole LMP."
                )
            return table.rows(totals), True
    return table, False


def _node_column(table: Table, hints: Hints, node: str | None, one_price: bool) -> str | None:
    """Return the column that names each row's node, or None if the table has none.

    Where several do, as an id and a name may, it is the one that holds the user's `node`. Unless
    the table has `one_price` in each row, its columns may be the nodes.
    """
    if hints.id_column:
        return table.need(hints.id_column)
    named = [c for c in map(table.find, _NODE) if c and (table.text(c) != "").any()]
    for column in (*named, *table.columns[:30]) if node else ():
        may_name_nodes = (
            column in named or re.search("(?i)id$", column) or not table.holds_numbers(column)
        )
        if may_name_nodes and (table.text(column).str.lower() == (node or "").lower()).any():
            return column
    return (named[0] if named else distinguishing_column(table)) if one_price else None


def _price_columns(table: Table) -> list[str]:
    """Return the numeric columns that may hold prices, preferring totals to components."""
    if table.had_hours_across:
        return [column for column in table.columns if column.startswith(READING)]
    others = {*time_columns(table), table.find(*_NODE)}
    numeric = [c for c in table.columns if c not in others and table.holds_numbers(c)]
    totals = [c for c in numeric if not re.search(_COMPONENT, c.lower())] or numeric
    named = [c for c in totals if re.search(_PRICE, c.lower())]
    if not totals:
        raise ScenarioError(
            f"{table.source} has no column of prices among {listed(table.columns)}."
        )
    if not named and (wrong := [c for c in totals if re.search(r"(\b|_)([km]w|ghi)\b", c.lower())]):
        raise ScenarioError(
            f"{table.source} holds {listed(wrong)}, which is not a price. Check inputs.prices."
        )
    return named or totals


def _is_lone_generic_column(columns: list[str]) -> bool:
    """Return whether there is only one column, and its heading names no node."""
    plain = rf"({_PRICE}|per|usd|eur|cents?|value|reading|energy|dayahead)*"
    return len(columns) == 1 and bool(re.fullmatch(plain, normalised_name(columns[0])))


def _choose_node(table: Table, nodes: list[str], wanted: str | None) -> str:
    """Return the one node that matches `wanted`, or the only node if `wanted` is None.

    Part of a name is enough if it is unique: `NP15` finds `NP-15 LMP` or `TH_NP15_GEN-APND`.
    """
    if wanted is None:
        if len(nodes) == 1:
            return nodes[0]
        raise ScenarioError(
            f"{table.source} holds {len(nodes)} nodes ({listed(nodes)}). Choose one: set "
            f'inputs.price_node = "{nodes[0]}", or another of those.'
        )
    key = normalised_name(wanted)
    found = [n for n in nodes if normalised_name(n) in (key, key + "lmp")]
    found = found or [n for n in nodes if re.search(rf"{key}(?!\d)", normalised_name(n))]
    if len(found) != 1:
        raise ScenarioError(
            f"{table.source} has {'several nodes like' if found else 'no node'} {wanted}. Set "
            f'inputs.price_node = "{(found or nodes)[0]}", or another of {listed(found or nodes)}.'
        )
    return found[0]


def _find_unit(table: Table, column: str, values: FloatArray, warnings: list[str]) -> PriceUnit:
    """Infer the prices' unit from the heading, a column of units, or the title rows."""
    units = table.find("unit", "units", "uom")
    in_column, notes = table.text(units).iloc[0] if units else "", " ".join(notes_of(table))
    for text in map(str.lower, (column, in_column, description_of(table, column), notes)):
        if re.search("mwh|megawatt", text):
            return "per_mwh"
        if re.search("kwh|kilowatt", text):
            cents = re.search(r"cents?(?![a-z])|¢|øre|öre|pence|(?<![a-z])(c|ct|p)[ _/]", text)
            return "cents_per_kwh" if cents else "per_kwh"
    if re.search("lb?mp|spp|rrp|settlement|locational", column.lower()):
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
