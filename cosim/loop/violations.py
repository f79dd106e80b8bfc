"""Judge a run: every limit that it broke, and every service that it missed."""

from typing import Any

import numpy as np
import pandas as pd

from cosim.prepare.context import StudyContext
from dss_models.limits.bounds import Limits
from dss_models.network.model import FloatArray, IntArray, Network
from dss_models.network.readings import Readings
from dss_models.spooling import pieces
from scenarios.devices.base import Envelope
from scenarios.fleet import Fleet

COLUMNS = ("kind", "element", "phase", "bus", "time", "value", "limit", "unit", "severity")
UNSETTLED = "unsettled_control"
_UNMEASURED = (np.nan, np.nan, "", np.inf)  # the value, limit, unit and severity of such a step
_PUSHED = 1.0  # in the gauges' scale


def find_violations(
    context: StudyContext,
    steps: IntArray,
    readings: Readings,
    fleet: Fleet,
    level: FloatArray,
    service: Envelope,
) -> pd.DataFrame:
    """One row an element and step, worst first. Divergence and unmet service outrank any limit.

    `readings` and `level` have a row for each of the period's `steps`.
    """
    times = context.scenario.timeline.times[steps]
    rows: list[tuple[Any, ...]] = [
        (*failure(context, int(readings.unsettled[row])), 0, "", times[row], *_UNMEASURED)
        for row in np.flatnonzero(~readings.converged).tolist()
    ]
    for part in pieces(level):
        promised = np.clip(level[part], service.low[steps[part]], service.high[steps[part]])
        for row, device in np.argwhere(np.abs(level[part] - promised) > fleet.level_tolerance):
            group = next(group for group in fleet.groups if group.kind == fleet.kind[device])
            where = (fleet.name[device], 0, context.premises.bus[fleet.site[device]])
            figures = (level[part][row, device], promised[row, device], group.level_unit, np.inf)
            rows.append(("unmet_service", *where, times[part][row], *figures))
    limits = broken_limits(context.network, context.limits, readings, times, steps)
    if not rows:
        return limits
    return pd.concat([pd.DataFrame(rows, columns=COLUMNS), limits], ignore_index=True)


def failure(context: StudyContext, unsettled: int) -> tuple[str, str]:
    """The kind of violation and the element, for a step that has no solution."""
    if unsettled < 0:
        return "no_convergence", context.network.name
    return UNSETTLED, context.feeder.opened.control_names[unsettled]


def broken_limits(
    network: Network,
    limits: Limits,
    readings: Readings,
    times: pd.DatetimeIndex,
    steps: IntArray | None = None,
) -> pd.DataFrame:
    """`steps` are the limits' rows to which the readings belong, if not all of them."""
    steps, found = np.arange(len(times)) if steps is None else steps, []
    for part, read in readings.pieces():
        severity = limits.during(steps[part]).severity(read)
        at = np.nonzero(severity > 0)
        found.append((part.start + at[0], at[1], severity[at], read.quantities[at]))
    row, quantity, severity, value = map(np.concatenate, zip(*found, strict=True))
    # Elements in series differ by rounding alone, which must not decide the one that is named.
    worst_first = np.argsort(-severity.round(4), kind="stable")
    row, quantity = row[worst_first].astype(np.int64), quantity[worst_first].astype(np.int64)
    severity, value = severity[worst_first], value[worst_first]
    step = steps[row]
    above = value > limits.high[step, quantity]
    distinct, which = np.unique(quantity, return_inverse=True)
    labels = np.array([quantity_label(network, limits, g) for g in distinct], dtype=object).reshape(
        -1, 6
    )
    over, under, element, phase, bus, unit = labels[which].T
    # An export is told as a positive figure, like its limit.
    sign = np.where((quantity >= limits.quantities.source.start) & ~above, -1, 1)
    columns = (
        pd.Series(np.where(above, over, under), dtype="string"),
        pd.array(element, dtype="string"),
        phase.astype(int),
        pd.array(bus, dtype="string"),
        times[row],
        sign * value,
        sign * np.where(above, limits.high[step, quantity], limits.low[step, quantity]),
        pd.array(unit, dtype="string"),
        severity,
    )
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def nearest_limit(context: StudyContext, readings: Readings) -> dict[str, Any]:
    """The reading with the least room, among those that the devices have pushed outward."""
    limits = context.limits
    severity = limits.severity(readings)
    pushed = severity > limits.severity(context.base) + _PUSHED
    ranked = np.where(pushed, severity, -np.inf) if pushed.any() else severity
    step, quantity = map(int, np.unravel_index(ranked.round(4).argmax(), ranked.shape))
    value, low, high = (
        each[step, quantity] for each in (readings.quantities, limits.low, limits.high)
    )
    over, under, element, phase, bus, unit = quantity_label(context.network, limits, quantity)
    above = high - value < value - low
    sign = -1 if quantity >= limits.quantities.source.start and not above else 1
    place = (over if above else under, element, phase, bus, context.scenario.timeline.times[step])
    found = (*place, sign * value, sign * (high if above else low), unit)
    return dict(zip(COLUMNS, found, strict=False))


def quantity_label(
    network: Network, limits: Limits, quantity: int
) -> tuple[str, str, str, int, str, str]:
    """The kind of violation above and below the gauge's limits, its place, and its unit."""
    quantities, buses = limits.quantities, network.buses.name
    if quantity < quantities.voltage.stop:
        node, bus = network.voltmeters.name[quantity], buses[network.voltmeters.bus[quantity]]
        return "overvoltage", "undervoltage", node, int(node[len(bus) :].split(".")[1]), bus, "pu"
    if quantity < quantities.loading.stop:
        ammeter = quantity - quantities.loading.start
        branch = network.ammeters.branch[ammeter]
        name, bus = network.branches.name[branch], buses[network.branches.to_bus[branch]]
        kind = "transformer_loading" if name.startswith("transformer.") else "line_loading"
        return kind, kind, name, network.ammeters.phase[ammeter], bus, "%"
    unit = "kW" if quantity == quantities.source.start else "kvar"
    return "import", "export", "vsource.source", 0, buses[network.source_bus], unit
