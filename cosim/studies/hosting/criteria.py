"""Group violations by criterion, and tell whether a limit is reached before any DER is added.

A criterion is a kind of limit, such as voltage or thermal, or else the service that the devices owe
their users.
"""

import numpy as np
import pandas as pd

from cosim.limits.lookup import BY_VIOLATION
from cosim.limits.violations import reported_sign
from cosim.prepare.context import StudyContext
from cosim.summary.violations import Ceiling, Limit

# The criterion of each kind of violation. A step with no solution has none, and fails them all.
CRITERION = {violation: kind.name for violation, kind in BY_VIOLATION.items()}
CRITERION["unmet_service"] = "service"
# A value with less room than this counts as at its limit, because it leaves new DER only about one
# step of the search. The unit is severity, in which 1 is 0.001 pu or 1 % of a rating.
_AT_LIMIT = 1.0


def worst_by_criterion(violations: pd.DataFrame) -> pd.DataFrame:
    """Return the first row of each criterion, from violations that are in order of severity."""
    return violations[~violations["kind"].map(CRITERION).duplicated()]


def under(violations: pd.DataFrame, criterion: str) -> pd.DataFrame:
    """Return the violations that count when only this criterion is judged."""
    criteria = violations["kind"].map(CRITERION)
    return violations[(criteria.isna() | (criteria == criterion)).to_numpy(bool)]


def stated_criteria(context: StudyContext) -> list[str]:
    """Return the names of the kinds of limit that the study sets."""
    return [kind.name for kind, _ in context.limits.quantities if kind.is_stated]


def with_existing_condition(context: StudyContext, limit: Limit | Ceiling) -> Limit | Ceiling:
    """Return the limit with its `existing` and `base_value`.

    They say whether the limiting element is at its limit with no new DER, and what it reads then.
    """
    stated = context.stated_limits
    if isinstance(limit, Ceiling) or limit.kind not in BY_VIOLATION:
        return limit.model_copy(update={"existing": False})
    name = BY_VIOLATION[limit.kind].name
    kind, part = stated.quantities.kinds[name], stated.quantities.parts[name]
    places = {part.start + index: kind.place(index) for index in range(len(kind))}
    wanted = (limit.element, limit.unit)
    of_element = [index for index, p in places.items() if (p.element, p.unit) == wanted]
    first = of_element[0]
    too_high = limit.kind == places[first].above
    outward, bound = (1, stated.high) if too_high else (-1, stated.low)
    # Multiplying by `outward` lets the same maximum serve an upper and a lower limit.
    furthest = max(
        np.max(outward * read.quantities[:, of_element]) for _, read in context.base.pieces()
    )
    room = (outward * bound[0, first] - furthest) / kind.scale
    value = reported_sign(stated.quantities, first, too_high) * outward * furthest
    return Limit(**limit.given_fields(), existing=room < _AT_LIMIT, base_value=value)
