"""Choose the network model of a dispatch, and what a large program holds in order to be smaller.

A program that is *reduced* has reactive power as a variable only at the steps that have a limit in
their working set. At the others it is worked out directly. Devices with no choice of active power,
such as PV that may not be curtailed, share their variables by zone. Each such restriction can only
raise the cost, and leaves every device within its own constraints.
"""

from dataclasses import replace

import numpy as np

from optimizers.dispatch.problem import DispatchOptions, FeederAccess
from optimizers.horizon import Horizon, Reduction
from optimizers.networks.base import NetworkModel
from optimizers.networks.branch_flow import BranchFlow
from optimizers.networks.three_phase import ThreePhase
from scenarios.arrays import BoolArray, FloatArray
from scenarios.fleet import Fleet, Schedule

# A program with no more devices times steps than this is solved whole. It takes no longer than the
# trial power flows that a reduction would add.
_LARGEST_WHOLE_PROGRAM = 3000


def network_model(
    fleet: Fleet,
    horizon: Horizon,
    grid: FeederAccess,
    loss_cost_per_kwh: float,
    cautious: bool = False,
) -> NetworkModel:
    """Return the three-phase model, or the branch-flow model if there is a balanced equivalent."""
    if grid.equivalent is None:
        return three_phase_model(fleet, horizon, grid, loss_cost_per_kwh, cautious)
    arguments = (horizon, _connected_kw(fleet, grid), loss_cost_per_kwh, cautious)
    return BranchFlow(grid.equivalent, grid.network, grid.limits, *arguments)


def three_phase_model(
    fleet: Fleet,
    horizon: Horizon,
    grid: FeederAccess,
    loss_cost_per_kwh: float,
    cautious: bool = False,
) -> ThreePhase:
    arguments = (horizon, _connected_kw(fleet, grid), loss_cost_per_kwh, cautious)
    return ThreePhase(grid.network, grid.limits, *arguments)


def is_reduced(
    fleet: Fleet, horizon: Horizon, grid: FeederAccess, options: DispatchOptions
) -> bool:
    """Return whether a dispatch is large, and is not asked to solve the paper's whole program."""
    whole = options.exact or options.consensus or grid.equivalent or not options.may_reduce
    return not whole and len(fleet.name) * len(horizon) > _LARGEST_WHOLE_PROGRAM


def reduction_of(
    model: ThreePhase, fleet: Fleet, latest: Schedule, only_kvar_at: BoolArray | None = None
) -> Reduction:
    """Return the reduction for a model that is linearised at `latest`.

    If `only_kvar_at` is given, all active power is held, and reactive power is free at those steps.
    """
    kvar_is_free = model.steps_with_limits() if only_kvar_at is None else only_kvar_at
    return Reduction(
        latest, model.zones(fleet.site, kvar_is_free), kvar_is_free, kw_is_free=only_kvar_at is None
    )


def with_least_losses(reduction: Reduction, model: ThreePhase, fleet: Fleet) -> Reduction:
    """Let each device's reactive power lower the losses in the steps that have no limit.

    With no limit to couple the sites, the best change is known without a solver.
    """
    is_storage = np.isfinite(fleet.storage_kwh)  # whose active power is still to be chosen
    range_kvar = fleet.kvar_per_kw * np.where(
        is_storage, fleet.rating_kw, abs(reduction.latest.p_kw)
    )
    range_kvar *= ~reduction.kvar_is_free[:, None]
    shares = model.least_loss_shares(fleet.site, range_kvar)
    return replace(reduction, kvar_step=(shares * range_kvar, range_kvar))


def _connected_kw(fleet: Fleet, grid: FeederAccess) -> FloatArray:
    """Return the sum of the devices' ratings at each of the network's sites."""
    connected_kw = np.zeros(len(grid.network.sites.name))
    np.add.at(connected_kw, fleet.site, fleet.rating_kw)
    return connected_kw
