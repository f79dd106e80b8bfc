"""Judge a run: every limit that it broke, and every service that it missed."""

from typing import Any

import numpy as np
import pandas as pd

from cosim.loop.testbed import Testbed
from dss_models.limits import Limits
from dss_models.network import FloatArray, Network
from dss_models.readings import Readings
from scenarios.devices.base import Envelope
from scenarios.fleet import Fleet

COLUMNS = ("kind", "element", "phase", "bus", "time", "value", "limit", "unit", "severity")
_PUSHED = 1.0  # in the gauges' scale


def find_violations(
    testbed: Testbed, readings: Readings, fleet: Fleet, level: FloatArray, service: Envelope
) -> pd.DataFrame:
    """One row an element and step, worst first. Divergence and unmet service outrank any limit."""
    times = testbed.scenario.timeline.times
    rows: list[tuple[Any, ...]] = [
        ("no_convergence", testbed.network.name, 0, "", times[step], np.nan, np.nan, "", np.inf)
        for step in np.flatnonzero(~readings.converged).tolist()
    ]
    for step, device in np.argwhere(service.shortfall(level) > fleet.level_tolerance):
        value = level[step, device]
        promised = np.clip(value, service.low[step, device], service.high[step, device])
        group = next(group for group in fleet.groups if group.kind == fleet.kind[device])
        where = (fleet.name[device], 0, testbed.premises.bus[fleet.site[device]], times[step])
        rows.append(("unmet_service", *where, value, promised, group.level_unit, np.inf))
    limits = broken_limits(testbed.network, testbed.limits, readings, times)
    if not rows:
        return limits
    return pd.concat([pd.DataFrame(rows, columns=COLUMNS), limits], ignore_index=True)


def broken_limits(
    network: Network, limits: Limits, readings: Readings, times: pd.DatetimeIndex
) -> pd.DataFrame:
    severity = limits.severity(readings)
    step, gauge = np.nonzero(severity > 0)
    # Elements in series differ by rounding alone, which must not decide the one that is named.
    worst_first = np.argsort(-severity[step, gauge].round(4), kind="stable")
    step, gauge = step[worst_first], gauge[worst_first]
    value = readings.gauges[step, gauge]
    above = value > limits.high[step, gauge]
    distinct, which = np.unique(gauge, return_inverse=True)
    labels = np.array([gauge_label(network, limits, g) for g in distinct], dtype=object).reshape(
        -1, 6
    )
    over, under, element, phase, bus, unit = labels[which].T
    # An export is told as a positive figure, like its limit.
    sign = np.where((gauge >= limits.gauges.source.start) & ~above, -1, 1)
    columns = (
        pd.Series(np.where(above, over, under), dtype="string"),
        pd.array(element, dtype="string"),
        phase.astype(int),
        pd.array(bus, dtype="string"),
        times[step],
        sign * value,
        sign * np.where(above, limits.high[step, gauge], limits.low[step, gauge]),
        pd.array(unit, dtype="string"),
        severity[step, gauge],
    )
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def nearest_limit(testbed: Testbed, readings: Readings) -> dict[str, Any]:
    """The reading with the least room, among those that the devices have pushed outward."""
    limits = testbed.limits
    severity = limits.severity(readings)
    pushed = severity > limits.severity(testbed.base) + _PUSHED
    ranked = np.where(pushed, severity, -np.inf) if pushed.any() else severity
    step, gauge = map(int, np.unravel_index(ranked.round(4).argmax(), ranked.shape))
    value, low, high = (each[step, gauge] for each in (readings.gauges, limits.low, limits.high))
    over, under, element, phase, bus, unit = gauge_label(testbed.network, limits, gauge)
    above = high - value < value - low
    sign = -1 if gauge >= limits.gauges.source.start and not above else 1
    place = (over if above else under, element, phase, bus, testbed.scenario.timeline.times[step])
    found = (*place, sign * value, sign * (high if above else low), unit)
    return dict(zip(COLUMNS, found, strict=False))


def gauge_label(
    network: Network, limits: Limits, gauge: int
) -> tuple[str, str, str, int, str, str]:
    """The kind of violation above and below the gauge's limits, its place, and its unit."""
    gauges, buses = limits.gauges, network.buses.name
    if gauge < gauges.voltage.stop:
        node, bus = network.voltmeters.name[gauge], buses[network.voltmeters.bus[gauge]]
        return "overvoltage", "undervoltage", node, int(node[len(bus) :].split(".")[1]), bus, "pu"
    if gauge < gauges.loading.stop:
        ammeter = gauge - gauges.loading.start
        branch = network.ammeters.branch[ammeter]
        name, bus = network.branches.name[branch], buses[network.branches.to_bus[branch]]
        kind = "transformer_loading" if name.startswith("transformer.") else "line_loading"
        return kind, kind, name, network.ammeters.phase[ammeter], bus, "%"
    unit = "kW" if gauge == gauges.source.start else "kvar"
    return "import", "export", "vsource.source", 0, buses[network.source_bus], unit
