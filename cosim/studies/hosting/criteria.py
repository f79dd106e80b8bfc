"""The kinds of limit, and whether a feeder has reached one before any device is added."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cosim.prepare.context import StudyContext
from dss_models.network.model import IntArray

# By kind of violation. A step that has no solution is in none of them, and fails them all.
CRITERION = {
    "overvoltage": "voltage",
    "undervoltage": "voltage",
    "line_loading": "thermal",
    "transformer_loading": "thermal",
    "import": "substation",
    "export": "substation",
    "unmet_service": "service",
}
_BELOW = ("undervoltage", "export")
# In the gauges' scale, so 0.001 pu or 1 % of a rating: this near to a limit is at the limit.
_AT_LIMIT = 1.0


def worst_by_criterion(violations: pd.DataFrame) -> pd.DataFrame:
    """The first row of each criterion, from violations that are in order of severity."""
    return violations[~violations["kind"].map(CRITERION).duplicated()]


def under(violations: pd.DataFrame, criterion: str) -> pd.DataFrame:
    """Those that count when only one criterion is judged."""
    own = violations["kind"].map(CRITERION)
    return violations[(own.isna() | (own == criterion)).to_numpy(bool)]


def stated_criteria(context: StudyContext) -> list[str]:
    limits = context.stated_limits
    at_source = np.isfinite(
        [side[0, limits.quantities.source] for side in (limits.low, limits.high)]
    )
    return ["voltage", "thermal", *["substation"] * bool(at_source.any())]


def existing_condition(context: StudyContext, limit: Mapping[str, Any]) -> dict[str, Any]:
    """Whether the limiting element is at or beyond its limit with no new DER, and its value."""
    quantities, stated = _quantities_of(context, limit), context.stated_limits
    if not len(quantities):
        return {"existing": False}
    sign, bound = (-1, stated.low) if limit["kind"] in _BELOW else (1, stated.high)
    extreme = max(
        (sign * read.quantities[:, quantities]).max() for _, read in context.base.pieces()
    )
    room = (sign * bound[0, quantities[0]] - extreme) / stated.quantities.scale[quantities[0]]
    # An export is told as a positive figure, like its limit.
    value = -extreme if limit["kind"] == "undervoltage" else extreme
    return {"existing": bool(room < _AT_LIMIT), "base_value": value}


def _quantities_of(context: StudyContext, limit: Mapping[str, Any]) -> IntArray:
    network, quantities = context.network, context.limits.quantities
    match CRITERION.get(limit["kind"]):
        case "voltage":
            return np.array([network.voltmeters.name.index(limit["element"])])
        case "thermal":
            own = network.ammeters.branch == network.branches.name.index(limit["element"])
            return quantities.loading.start + np.flatnonzero(own)
        case "substation":
            return np.array([quantities.source.start + (limit["unit"] == "kvar")])
    return np.zeros(0, dtype=np.int64)
