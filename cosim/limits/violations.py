"""List the limits that some readings break."""

from typing import Any

import numpy as np
import pandas as pd

from dss_models.limits.bounds import Limits
from dss_models.limits.quantities import MonitoredQuantities
from dss_models.network.model import IntArray
from dss_models.network.readings import Readings

COLUMNS = ("kind", "element", "phase", "bus", "time", "value", "limit", "unit", "severity")
# Elements in series differ only by rounding, which must not decide the one that is named. So
# severities are compared to this many decimals.
SEVERITY_DECIMALS = 4


def broken_limits(
    limits: Limits, readings: Readings, times: pd.DatetimeIndex, steps: IntArray | None = None
) -> pd.DataFrame:
    """Return a row for each quantity and step outside its limits, worst first.

    `steps` are the rows of the limits to which the readings belong. The default is all of them.
    """
    steps, found = np.arange(len(times)) if steps is None else steps, []
    for part, read in readings.pieces():
        severity = limits.during(steps[part]).severity(read)
        at = np.nonzero(severity > 0)
        found.append((part.start + at[0], at[1], severity[at], read.quantities[at]))
    row, quantity, severity, value = map(np.concatenate, zip(*found, strict=True))
    worst_first = np.argsort(-severity.round(SEVERITY_DECIMALS), kind="stable")
    row, quantity = row[worst_first].astype(np.int64), quantity[worst_first].astype(np.int64)
    severity, value = severity[worst_first], value[worst_first]
    low, high = limits.low[steps[row], quantity], limits.high[steps[row], quantity]
    too_high = value > high

    distinct, which = np.unique(quantity, return_inverse=True)
    places = [limits.quantities.locate(each)[1] for each in distinct]
    element, phase, bus, unit, above, below = np.array(places, dtype=object).reshape(-1, 6)[which].T
    sign = reported_sign(limits.quantities, quantity, too_high)
    columns = (
        pd.Series(np.where(too_high, above, below), dtype="string"),
        pd.array(element, dtype="string"),
        phase.astype(int),
        pd.array(bus, dtype="string"),
        times[row],
        sign * value,
        sign * np.where(too_high, high, low),
        pd.array(unit, dtype="string"),
        severity,
    )
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def reported_sign(quantities: MonitoredQuantities, quantity: Any, too_high: Any) -> Any:
    """Return -1 for an export, which is reported as a positive figure, and 1 otherwise."""
    unsigned = quantities.spread(kind.reports_low_side_unsigned for kind, _ in quantities)
    return np.where(unsigned[quantity] & np.logical_not(too_high), -1, 1)
