"""Turn a study's [limits] into a bound on every monitored quantity at every step."""

from typing import Any

import numpy as np

from cosim.config.schema import Study
from cosim.errors import InputError
from cosim.limits import LIMIT_KINDS
from cosim.limits.lookup import OPTIONAL
from dss_models.engine.opening import OpenedCircuit
from dss_models.limits.bounds import Limits
from dss_models.limits.quantities import MonitoredQuantities
from dss_models.network.readings import Readings


def monitored_quantities(study: Study, circuit: OpenedCircuit) -> MonitoredQuantities:
    """Return what the study's limits apply to. An optional kind that is not set is left out."""
    classes: Any = LIMIT_KINDS
    kinds = [kind(study.limits, circuit) for kind in classes]
    quantities = MonitoredQuantities([k for k in kinds if k.name not in OPTIONAL or k.is_stated])
    if quantities.further and study.dispatch.network == "branch-flow":
        kind = OPTIONAL[quantities.further[0].name]
        raise InputError(
            f"The branch-flow model is balanced, so it cannot keep a limit on {kind.quantity}. Set "
            f'dispatch.network = "three-phase", or leave out limits.{kind.setting}.'
        )
    return quantities


def study_limits(
    quantities: MonitoredQuantities, base: Readings, strict: bool, resolution_pu: float
) -> tuple[Limits, Limits]:
    """Return the limits as they are stated, and as they apply beside the base case.

    A regulator holds its set point only to within `resolution_pu`. Where that set point lies on a
    voltage limit, the limit is moved outward so that this error is not a violation.
    """
    low = np.concatenate([kind.low for kind, _ in quantities])
    high = np.concatenate([kind.high for kind, _ in quantities])
    if resolution_pu:
        for limit, outward in ((low[quantities.voltage], -1), (high[quantities.voltage], 1)):
            held = np.abs(base.voltage_pu[[0, -1]] - limit).max(axis=0) < resolution_pu
            limit[held] += 2 * outward * resolution_pu
    shape = (len(base.converged), len(low))
    stated = Limits(quantities, np.broadcast_to(low, shape), np.broadcast_to(high, shape))
    return stated, stated if strict else stated.no_worse_than(base)
