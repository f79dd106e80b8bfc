"""Distributed coordination, by the alternating direction method of multipliers (ADMM).

Each site has an agent that knows only its own devices. The network has an agent that knows only
the feeder and the size of each connection. They exchange nothing but prices and net powers:

1. Each site is offered a price for each step's kW and kvar, which falls as the site injects more.
   The site answers with the net power that suits it best.
2. The network's agent chooses the injections that it wants, given those answers and the limits.
3. A price rises where the network wants more than the site offers, and falls where it wants less.

These steps repeat until the powers agree and the prices have settled.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optimizers.devices.base import Modes
from optimizers.dispatch.dispatch_program import FleetModel, Solution, with_leeway
from optimizers.horizon import Horizon
from optimizers.modelling.affine import Affine, Cost, joined, squares
from optimizers.modelling.blocks import Block, Program
from optimizers.networks.base import Injections, NetworkModel
from optimizers.solvers.conic import Conic
from optimizers.solvers.selection import SolverOptions
from scenarios.arrays import FloatArray, IntArray
from scenarios.fleet import Fleet, Schedule

# A price's stiffness is the $ a kWh by which it falls when a site injects its whole rating more.
# It is ADMM's penalty parameter. If it is too low the powers are slow to agree, and if it is too
# high the prices are slow to settle. It starts at about the price of energy.
_FIRST_STIFFNESS = 0.05
_STIFFNESS_RANGE = (0.002, 1e4)  # keeps the agents' programs well scaled
# Residual balancing (Boyd and others, 2011, section 3.4.1): a stiffness is doubled or halved when
# one residual is this many times the other, unless it is already a small share of its tolerance.
_IMBALANCE, _SMALL_RESIDUAL = 3.0, 0.3
_ADAPTING_SHARE = 0.7  # of the iterations; ADMM is sure to converge only once the stiffness is held


@dataclass(frozen=True)
class Consensus:
    """The conditions under which the agents stop iterating."""

    most_iterations: int
    tolerance_kw: float  # the largest mismatch at a site
    tolerance_per_kwh: float  # the largest error in a price


@dataclass(frozen=True)
class Residuals:
    """How far the agents were from agreeing, after each iteration of one round."""

    mismatch_kw: list[float]
    price_error_per_kwh: list[float]


@dataclass(frozen=True)
class Offer:
    """Prices that fall with the injection y: the last unit earns at_zero - slope y.

    Arrays are [kW or kvar, step], with a last axis of sites if the offer covers several.
    """

    at_zero: FloatArray
    slope: FloatArray


class _Agent:
    """An agent minimises its own cost, less what its net power earns."""

    def __init__(
        self, cost: Cost, blocks: Sequence[Block], meter: Block, power: Affine, time_limit_s: float
    ) -> None:
        """`power` is the net power, and must be the only variable of the block `meter`."""
        self._power, self._time_limit_s, self.solvers = power, time_limit_s, set[str]()
        # `power` takes the first columns, and its squares reserve the diagonal entries of P that
        # `answer` overwrites. Their placeholder weight of 1 puts a 2 there, which is taken off.
        self._conic = conic = Conic(Program(cost + squares(1.0, power), [meter, *blocks]))
        self._diagonal = conic.p.indptr[1 : power.size + 1] - 1
        self._p, self._q = conic.p.data[self._diagonal] - 2, conic.q[: power.size].copy()

    def answer(self, offer: Offer) -> FloatArray:
        """Return the best net power at these prices. Only the objective is rebuilt."""
        self._conic.p.data[self._diagonal] = self._p + offer.slope.ravel()
        self._conic.q[: self._power.size] = self._q - offer.at_zero.ravel()
        self.solvers.add(self._conic.solve(self._time_limit_s))
        return self._power.value.reshape(offer.slope.shape)


class SiteAgent(_Agent):
    """The agent of one site's devices."""

    def __init__(
        self, fleet: Fleet, horizon: Horizon, modes: Sequence[Modes], time_limit_s: float
    ) -> None:
        self.devices, meter = FleetModel(fleet, horizon, modes), Block(["site"])
        injections = self.devices.injections()
        power = meter.variable("power", np.ones((2 * len(horizon), 1), bool))
        meter.require("net_power", power == joined([injections.p, injections.q]))
        super().__init__(self.devices.cost, self.devices.models, meter, power, time_limit_s)


class NetworkAgent(_Agent):
    """The network's agent. It buys what the sites sell, so its net power is minus theirs."""

    def __init__(
        self, network: NetworkModel, sites: IntArray, size_kw: FloatArray, time_limit_s: float
    ) -> None:
        steps, meters = len(network.price_per_kwh), Block([str(site) for site in sites])
        power = meters.variable("power", np.ones((2 * steps, len(sites)), bool))
        range_kw = np.tile(size_kw, (steps, 1))
        injections = Injections(sites, -power[:steps], -power[steps:], range_kw, range_kw)
        self.terms = network.terms(injections)
        cost = self.terms.cost + self.terms.penalty
        super().__init__(cost, self.terms.blocks, meters, power, time_limit_s)


class DistributedSolver:
    """Solves one horizon's programs by ADMM. Prices carry over from each round to the next."""

    def __init__(
        self, fleet: Fleet, horizon: Horizon, options: SolverOptions, consensus: Consensus
    ) -> None:
        self._fleet, self._horizon = fleet, horizon
        self._time_limit_s, self._consensus = options.time_limit_s, consensus
        self._sites, column = np.unique(fleet.site, return_inverse=True)
        self._members = [np.flatnonzero(column == site) for site in range(len(self._sites))]
        self._size_kw = np.bincount(column, fleet.rating_kw).astype(float)
        shape = (2, len(horizon), len(self._sites))
        self._unit_slope = np.broadcast_to(horizon.step_h / self._size_kw, shape)
        self._price, self._stiffness = np.zeros(shape), np.full(shape, _FIRST_STIFFNESS)
        self._price[0] = horizon.step_h * horizon.price_per_kwh[:, None]
        self._agents: list[SiteAgent] = []
        self._modes: Sequence[Modes] | None = None
        self.residuals: list[Residuals] = []

    def solve(self, network: NetworkModel, modes: Sequence[Modes]) -> Solution:
        """Iterate until the agents agree, or until the iterations run out."""
        network_agent = NetworkAgent(network, self._sites, self._size_kw, self._time_limit_s)
        now = np.array([point.site_kva[self._sites] for point in network.points])
        # `wanted` is what the network asks each site to inject, and `offered` is the answer.
        wanted, stop = np.stack([now.real, now.imag]), self._consensus
        residuals = Residuals([], [])
        self.residuals.append(residuals)
        if self._modes is not modes:
            self._agents, self._modes = [], modes
        for iteration in range(stop.most_iterations):
            slope = self._stiffness * self._unit_slope
            offered = self._ask_sites(Offer(self._price + slope * wanted, slope))
            before, wanted = (
                wanted,
                -network_agent.answer(Offer(self._price - slope * offered, slope)),
            )
            self._price += slope * (wanted - offered)
            mismatch, moved = np.abs(wanted - offered), np.abs(wanted - before)
            residuals.mismatch_kw.append(float(mismatch.max()))
            residuals.price_error_per_kwh.append(
                float((slope * moved).max() / self._horizon.step_h)
            )
            converged = (
                residuals.mismatch_kw[-1] <= stop.tolerance_kw
                and residuals.price_error_per_kwh[-1] <= stop.tolerance_per_kwh
            )
            if converged:
                break
            if iteration < _ADAPTING_SHARE * stop.most_iterations:
                self._adapt_stiffness(
                    mismatch / stop.tolerance_kw,
                    slope * moved / self._horizon.step_h / stop.tolerance_per_kwh,
                )
        return self._solution(network_agent, converged)

    def _adapt_stiffness(self, mismatch: FloatArray, price_error: FloatArray) -> None:
        """Steepen the price of a site that does not respond, and flatten that of one that swings.

        Both residuals are given as multiples of their tolerances.
        """
        steeper = mismatch > np.maximum(_IMBALANCE * price_error, _SMALL_RESIDUAL)
        flatter = price_error > np.maximum(_IMBALANCE * mismatch, _SMALL_RESIDUAL)
        factor = np.select([steeper, flatter], [2.0, 0.5], 1.0)
        self._stiffness = np.clip(self._stiffness * factor, *_STIFFNESS_RANGE)

    def _ask_sites(self, offer: Offer) -> FloatArray:
        """Return each site's answer to its part of the offer, making its agent on first use."""
        answers = []
        for site in range(len(self._sites)):
            site_offer = Offer(offer.at_zero[..., site], offer.slope[..., site])
            if site == len(self._agents):
                self._agents.append(self._new_agent(self._members[site], site_offer))
            answers.append(self._agents[site].answer(site_offer))
        return np.stack(answers, axis=-1)

    def _new_agent(self, members: IntArray, offer: Offer) -> SiteAgent:
        """Make the agent of the devices `members`, with the least leeway that lets it answer."""
        modes = [
            mode if isinstance(mode, str) else mode[:, chosen]
            for mode, (_, chosen) in zip(self._modes or (), self._fleet.split(members), strict=True)
            if chosen.size
        ]

        def attempt(horizon: Horizon) -> SiteAgent:
            agent = SiteAgent(self._fleet.only(members), horizon, modes, self._time_limit_s)
            agent.answer(offer)
            return agent

        return with_leeway(attempt, self._horizon.of_devices(members))

    def _solution(self, network_agent: NetworkAgent, converged: bool) -> Solution:
        """Collect the sites' last answers, which deliver the service even without agreement."""
        shape = (len(self._horizon), len(self._fleet.name))
        drive_kw, p_kw, q_kvar, share = np.zeros((4, *shape))
        forward = np.zeros(shape, dtype=bool)
        for agent, members in zip(self._agents, self._members, strict=True):
            schedule = agent.devices.schedule()
            drive_kw[:, members], p_kw[:, members] = schedule.drive_kw, schedule.p_kw
            q_kvar[:, members] = schedule.q_kvar
            forward[:, members] = np.hstack([model.directions() for model in agent.devices.models])
            share[:, members] = np.hstack([model.forward_share() for model in agent.devices.models])
        terms = network_agent.terms
        cost = float(terms.cost.value + sum(agent.devices.cost.value for agent in self._agents))
        return Solution(
            schedule=Schedule(drive_kw, p_kw, q_kvar),
            directions=[forward[:, part] for _, part in self._fleet.parts()],
            forward_shares=[share[:, part] for _, part in self._fleet.parts()],
            cost=cost,
            objective=cost + terms.penalty.value,
            excess=terms.excess(),
            runs_both_ways=any(agent.devices.runs_both_ways() for agent in self._agents),
            solvers=tuple(network_agent.solvers.union(*(agent.solvers for agent in self._agents))),
            models=[model for agent in self._agents for model in agent.devices.models],
            terms=terms,
            prediction=terms.prediction(),
            converged=converged,
        )
