"""What a network model is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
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

# Excesses and margins are in the gauges' scale, where 1 is 0.001 pu or 1 % of a rating.
FIRM_MARGIN = 0.01  # it covers the error of a converged model
BINDS_WITHIN = 0.01
LEAST_LOSS_PRICE_PER_KWH = 0.01  # keeps the program convex when prices are negative
_PENALTY_PER_KWH = 0.3  # of the loads' nameplate, for a unit of excess: far above any real cost
_SPREADING = 0.02  # so that an excess which cannot be avoided is not heaped on one step
_CAUTION_PER_KWH = 10.0  # for a move across a site's whole range: far above any real saving


@dataclass(frozen=True)
class Injections:
    """What the devices at each of `sites` add up to, as [step, site]."""

    sites: IntArray
    p: Affine
    q: Affine
    p_range_kw: FloatArray
    q_range_kvar: FloatArray


@dataclass(frozen=True)
class Prices:
    """What one more kW, or kvar, of demand costs: dollars a kWh, or a kvarh."""

    sites: IntArray
    parts: FloatArray  # [step, part, kW or kvar, site], in the order of PRICE_PARTS
    cleared: BoolArray  # each step: no limit or margin was bought off at its penalty

    def payable(self, trusted: bool = True) -> "Prices":
        """A penalty is no price, and storage carries one into every step of the plan."""
        if trusted and self.cleared.all():
            return self
        scarce = np.isin(PRICE_PARTS, ("congestion", "voltage"))[:, None, None]
        return Prices(self.sites, np.where(scarce, 0, self.parts), np.zeros_like(self.cleared))


@dataclass(frozen=True)
class ModelPrediction:
    """The model's own idea of the feeder under a plan, at each step. It is never a result."""

    voltage_pu: FloatArray  # [step, voltmeter]
    losses_kw: FloatArray
    cone_gap_kva: FloatArray  # the losses that the relaxation invented, before any tightening
    inexact: bool  # so the flows were put on their tangents
    corrected: bool  # the limits were moved by the model's error


@dataclass(frozen=True)
class NetworkTerms:
    blocks: Sequence[Block]
    cost: Cost  # of imports and losses
    penalty: Cost  # of missing limits
    # Once solved: the most by which a limit is missed, whether any binds, and the prices.
    excess: Callable[[], float]
    binds: Callable[[], bool]
    prices: Callable[[], Prices]
    prediction: Callable[[], ModelPrediction | None] = lambda: None


class NetworkModel(ABC):
    """It knows the feeder and where the devices connect, and nothing of what they are."""

    def __init__(
        self,
        network: Network,
        limits: Limits,
        horizon: Horizon,
        connected_kw: FloatArray,  # the devices' ratings at each of the network's sites
        loss_cost_per_kwh: float,
        cautious: bool,  # moves no more than the limits demand, so that it disturbs no tap
    ) -> None:
        self.network, self.limits, self.observations = network, limits, 0
        self.price_per_kwh, self.step_h = horizon.price_per_kwh, horizon.step_h
        self.loss_cost_per_kwh, self.cautious = loss_cost_per_kwh, cautious
        loaded = np.arange(len(connected_kw)) < len(network.loads.name)
        self.sites = np.flatnonzero((loaded & network.sites.live) | (connected_kw > 0))
        self.connected_kw = connected_kw[self.sites]

    def observe(self, points: Sequence[OperatingPoint], surprised: bool = False) -> None:
        """Move to a rehearsal's operating points. `surprised` says that it was meant to hold."""
        self.points = points
        self.observations += 1

    @abstractmethod
    def terms(self, injections: Injections) -> NetworkTerms: ...

    @property
    def excess_price(self) -> float:
        """Dollars for a unit of excess in one step."""
        return _PENALTY_PER_KWH * self.step_h * max(self.network.nameplate_kw.sum(), 1.0)

    def excess_penalty(self, excess: Affine) -> Cost:
        return self.excess_price * excess.sum() + squares(self.excess_price * _SPREADING, excess)

    def caution(self, change: Affine, reach: FloatArray) -> Cost:
        return squares(_CAUTION_PER_KWH * self.step_h / reach, change) if self.cautious else FREE

    def wholesale_parts(self) -> FloatArray:
        """Price parts in which only the energy is filled in."""
        parts = np.zeros((len(self.price_per_kwh), len(PRICE_PARTS), 2, len(self.sites)))
        parts[:, 0, 0] = self.price_per_kwh[:, None]
        return parts


def widening(severity: FloatArray) -> FloatArray:
    """What a limit adds to its margin, after a plan that was meant to hold has broken it."""
    return np.where(severity > 0, severity / 2 + 0.1, 0)
