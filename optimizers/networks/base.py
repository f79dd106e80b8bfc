"""The interface between the dispatch and a model of the feeder.

A network model is given the devices' injections at each site, as expressions in the program's
variables. The model returns the constraints that keep the feeder's limits, and the cost of imports
and losses. Each round updates the model from a trial power flow, which tries a schedule in OpenDSS
without applying it.

Limits are elastic: a program may exceed one at a high penalty, so that it always has a solution.
The amount by which it does so is the *excess*. Excesses, margins and severities (how far a reading
lies beyond its limit) are in the scale of the monitored quantities, where 1 is 0.001 pu or 1 % of a
rating.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from dss_models.limits.bounds import Limits
from dss_models.network.model import Network
from dss_models.network.readings import OperatingPoint
from optimizers.horizon import Horizon
from optimizers.modelling.affine import FREE, Affine, Cost, squares
from optimizers.modelling.blocks import Block
from scenarios.arrays import BoolArray, FloatArray, IntArray

PRICE_PARTS = ("energy", "losses", "congestion", "voltage")

# The part of a margin that a schedule always keeps. It covers the error of a converged model.
FIRM_MARGIN = 0.01
# A limit counts as binding this close to its bound, because a solver never lands exactly on it.
BINDS_WITHIN = 0.01
# A floor on the price of losses, which keeps the program convex when energy prices are negative.
LEAST_LOSS_PRICE_PER_KWH = 0.01
# One unit of excess costs as much as buying the loads' whole nameplate kW at this price. That is
# far above any saving, so a schedule never breaks a limit to save money.
_PENALTY_PER_KWH = 0.3
# The squared term spreads an unavoidable excess over the steps, rather than heaping it on one.
_SQUARED_EXCESS_WEIGHT = 0.02
# What a cautious model pays to move a site across its whole range. It is far above any saving.
_MOVEMENT_COST_PER_KWH = 10.0


@dataclass(frozen=True)
class Injections:
    """The total injection of the devices at each of `sites`, as [step, site].

    `p_range_kw` and `q_range_kvar` say how far it can move. They are 0 where it is fixed.
    """

    sites: IntArray
    p: Affine
    q: Affine
    p_range_kw: FloatArray
    q_range_kvar: FloatArray


@dataclass(frozen=True)
class Prices:
    """The marginal cost of demand at each site, in dollars per kWh or per kvarh."""

    sites: IntArray
    parts: FloatArray  # [step, part, kW or kvar, site], in the order of PRICE_PARTS
    # For each step, whether no limit or margin used slack, so that its duals are true prices.
    cleared: BoolArray

    def payable(self, trusted: bool = True) -> "Prices":
        """Return the prices at which the market can be settled.

        If any limit used slack, its dual is a penalty, so congestion and voltage prices are set to
        zero. Storage couples the steps, so this applies to the whole horizon. The same is done if
        the duals are not `trusted`.
        """
        if trusted and self.cleared.all():
            return self
        from_limits = np.isin(PRICE_PARTS, ("congestion", "voltage"))[:, None, None]
        return Prices(self.sites, np.where(from_limits, 0, self.parts), np.zeros_like(self.cleared))


@dataclass(frozen=True)
class ModelPrediction:
    """What the branch-flow model expects a schedule to do to the feeder, at each step.

    These figures only show how accurate the model is. A study's results come from OpenDSS.
    """

    voltage_pu: FloatArray  # [step, voltmeter]
    losses_kw: FloatArray
    # The losses that the cone relaxation adds to the physical ones, before the model is tightened.
    cone_gap_kva: FloatArray
    # Whether the relaxation was inexact, so that the flows use a linearised current.
    inexact: bool
    # Whether the limits were shifted by the difference between OpenDSS and the model.
    corrected: bool


@dataclass(frozen=True)
class NetworkTerms:
    """The network's part of one dispatch program: its constraints and its costs."""

    blocks: Sequence[Block]
    cost: Cost  # the cost of imports and losses
    penalty: Cost  # terms that steer the solution, such as the penalty on excess
    # Call these after the solve. They return the largest excess, whether any limit binds, the
    # prices, and the model's prediction if it makes one.
    excess: Callable[[], float]
    binds: Callable[[], bool]
    prices: Callable[[], Prices]
    prediction: Callable[[], ModelPrediction | None] = lambda: None


class NetworkModel(ABC):
    """A model of the feeder, which knows where the devices connect but not what they are.

    `connected_kw` is the total rating of the devices at each of the network's sites. A `cautious`
    model moves the devices no more than the limits demand, so that it avoids moving a regulator's
    tap. The model covers the sites that have a live load or a device.
    """

    def __init__(
        self,
        network: Network,
        limits: Limits,
        horizon: Horizon,
        connected_kw: FloatArray,
        loss_cost_per_kwh: float,
        cautious: bool,
    ) -> None:
        self.network, self.limits, self.observations = network, limits, 0
        self.price_per_kwh, self.step_h = horizon.price_per_kwh, horizon.step_h
        self.loss_cost_per_kwh, self.cautious = loss_cost_per_kwh, cautious
        loaded = np.arange(len(connected_kw)) < len(network.loads.name)
        self.sites = np.flatnonzero((loaded & network.sites.live) | (connected_kw > 0))
        self.connected_kw = connected_kw[self.sites]

    def observe(self, points: Sequence[OperatingPoint], widen_margins: bool = False) -> None:
        """Update the model from a trial power flow, which has an operating point for each step.

        `widen_margins` says that the schedule was expected to keep the limits. Any limit that it
        broke then gets a wider margin.
        """
        self.points = points
        self.observations += 1

    @contextmanager
    def cautiously(self) -> Iterator[None]:
        """Make the programs that are built within the block cautious."""
        before, self.cautious = self.cautious, True
        try:
            yield
        finally:
            self.cautious = before

    @abstractmethod
    def terms(self, injections: Injections) -> NetworkTerms:
        """Return the network's constraints and costs for these injections. Call `observe` first."""

    @property
    def excess_price(self) -> float:
        """The penalty, in dollars, for one unit of excess in one step."""
        return _PENALTY_PER_KWH * self.step_h * max(self.network.nameplate_kw.sum(), 1.0)

    def excess_penalty(self, excess: Affine) -> Cost:
        """Return excess_price Σ (excess + w excess²), where w is a small weight."""
        return self.excess_price * excess.sum() + squares(
            self.excess_price * _SQUARED_EXCESS_WEIGHT, excess
        )

    def movement_penalty(self, change: Affine, range_kva: FloatArray) -> Cost:
        """Return Σ cost Δ change² / range for a cautious model, and no cost for any other.

        The change is in kW or kvar since the trial power flow, and Δ is the step in hours.
        """
        return (
            squares(_MOVEMENT_COST_PER_KWH * self.step_h / range_kva, change)
            if self.cautious
            else FREE
        )

    def wholesale_parts(self) -> FloatArray:
        """Return an array like `Prices.parts` that holds the energy price and is otherwise 0."""
        parts = np.zeros((len(self.price_per_kwh), len(PRICE_PARTS), 2, len(self.sites)))
        parts[:, 0, 0] = self.price_per_kwh[:, None]
        return parts


def extra_margin(severity: FloatArray) -> FloatArray:
    """Return how much to widen each margin after a schedule unexpectedly broke its limit.

    A broken limit gets half of its violation, plus 0.1 so that a tiny violation also has an effect.
    """
    return np.where(severity > 0, severity / 2 + 0.1, 0)
