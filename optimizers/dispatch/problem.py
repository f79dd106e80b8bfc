"""What the dispatch is asked, and what it answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dss_models.limits.bounds import Limits
from dss_models.network.equivalent import Equivalent
from dss_models.network.model import Network
from dss_models.network.readings import OperatingPoint
from optimizers.dispatch.distributed import Consensus, Residuals
from optimizers.dispatch.exact import Certificate
from optimizers.dispatch.obstacles import Obstacle
from optimizers.networks.base import ModelPrediction, Prices
from optimizers.solvers.selection import SolverOptions
from scenarios.fleet import Schedule


@dataclass(frozen=True)
class FeederAccess:
    """The feeder as a plan meets it."""

    network: Network
    limits: Limits  # over the horizon
    trial_power_flow: Callable[[Schedule], Sequence[OperatingPoint]]  # a power flow of each step
    equivalent: Equivalent | None = None  # with one, the network model is `branch-flow`


@dataclass(frozen=True)
class DispatchOptions:
    solver: SolverOptions
    exact: bool  # go on to branch and bound, from the modes that the relaxation suggests
    loss_cost_per_kwh: float
    consensus: Consensus | None = None  # with one, coordination is distributed
    only_if_needed: bool = False  # leave the devices' own rules only for a limit, not for money


@dataclass(frozen=True)
class DispatchResult:
    schedule: Schedule
    solvers: frozenset[str] = frozenset()
    relaxation_gap: float = 0.0  # dollars that real modes cost over relaxed ones
    fell_back: bool = False  # the uncoordinated schedule did better than any optimised one
    prices: Prices | None = None
    prediction: ModelPrediction | None = None
    obstacles: Sequence[Obstacle] = ()  # if no plan holds
    certificate: Certificate | None = None
    residuals: Sequence[Residuals] = ()  # one a round
    converged: bool = True  # the agents agreed on the schedule

    def during(self, rows: slice) -> "DispatchResult":
        """Some of its steps alone. How it was found goes with its first."""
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
        """How its first steps were planned. The run keeps their setpoints, so those go."""
        first = self.during(slice(steps))
        return replace(first, schedule=_during(first.schedule, slice(0)))


def _during(record: Any, rows: slice) -> Any:
    """Copies, so that a long run does not keep every horizon."""
    arrays = {name: a for name, a in vars(record).items() if isinstance(a, np.ndarray)}
    return replace(record, **{name: array[rows].copy() for name, array in arrays.items()})
