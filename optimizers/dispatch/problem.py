"""The inputs and the result of one horizon's dispatch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dss_models.limits.bounds import Limits
from dss_models.network.equivalent import Equivalent
from dss_models.network.model import IntArray, Network
from dss_models.network.readings import OperatingPoint
from optimizers.dispatch.distributed import Consensus, Residuals
from optimizers.dispatch.exact import Certificate
from optimizers.dispatch.obstacles import Obstacle
from optimizers.networks.base import ModelPrediction, Prices
from optimizers.solvers.selection import SolverOptions
from scenarios.fleet import Schedule


@dataclass(frozen=True)
class FeederAccess:
    """What the dispatch knows of the feeder, and its way of trying a schedule in OpenDSS."""

    network: Network
    limits: Limits  # over the horizon
    trial_power_flow: Callable[[Schedule], Sequence[OperatingPoint]]  # solves each step
    equivalent: Equivalent | None = None  # if given, the network model is `branch-flow`
    # Solves only some rows of a schedule. It is given if no step depends on the one before it.
    trial_of_steps: Callable[[Schedule, IntArray], Sequence[OperatingPoint]] | None = None


@dataclass(frozen=True)
class DispatchOptions:
    """How the dispatch is to be solved."""

    solver: SolverOptions
    exact: bool  # also search for the devices' best modes by branch and bound
    loss_cost_per_kwh: float
    consensus: Consensus | None = None  # if given, coordination is distributed
    only_if_needed: bool = False  # depart from the devices' own rules only to keep a limit
    may_reduce: bool = True  # a large program may be made smaller, as `network_models.py` says


@dataclass(frozen=True)
class DispatchResult:
    """A horizon's schedule, with its prices and a record of how it was found."""

    schedule: Schedule
    solvers: frozenset[str] = frozenset()  # the names of those that were used
    relaxation_gap: float = 0.0  # the dollars that fixed modes cost more than relaxed ones
    fell_back: bool = False  # the uncoordinated schedule did better than any optimised one
    prices: Prices | None = None
    prediction: ModelPrediction | None = None  # from the branch-flow model
    obstacles: Sequence[Obstacle] = ()  # why no schedule keeps the limits, if none does
    certificate: Certificate | None = None  # from branch and bound
    residuals: Sequence[Residuals] = ()  # from distributed coordination, one for each round
    converged: bool = True  # False if the distributed agents did not agree on the schedule

    def during(self, rows: slice) -> "DispatchResult":
        """Return the result for some of the steps.

        The certificate and the residuals stay only with a part that starts at the first step, so
        that they are counted once.
        """
        schedule = _during(self.schedule, rows)
        part = replace(
            self,
            schedule=schedule,
            relaxation_gap=self.relaxation_gap * len(schedule.p_kw) / len(self.schedule.p_kw),
            prices=self.prices and replace(_during(self.prices, rows), sites=self.prices.sites),
            prediction=self.prediction and _during(self.prediction, rows),
        )
        return replace(part, certificate=None, residuals=()) if rows.start else part

    def record(self, steps: int) -> "DispatchResult":
        """Return the result for the first `steps` without the setpoints, which the run stores."""
        first = self.during(slice(steps))
        return replace(first, schedule=_during(first.schedule, slice(0)))


def _during(record: Any, rows: slice) -> Any:
    """Copy some rows of each of a dataclass's arrays. Views would keep the whole in memory."""
    arrays = {name: a for name, a in vars(record).items() if isinstance(a, np.ndarray)}
    return replace(record, **{name: array[rows].copy() for name, array in arrays.items()})
