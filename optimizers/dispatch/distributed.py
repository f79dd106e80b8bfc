"""Distributed coordination, by the alternating direction method of multipliers.

Each site has an agent that knows only its own devices, and the network has one that knows only the
wires and the size of each connection. The network sends a site a price for each step's kW and kvar,
which falls as the site injects more. The site answers with its net power. Nothing else passes.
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

_FIRST_SLOPE = 0.05  # $ a kWh by which a price falls across a site's whole size
_SLOPE_RANGE = (0.002, 1e4)
_IMBALANCE = 3.0  # of the residuals, at which an entry's slope is doubled or halved
_ADAPTING_SHARE = 0.7  # of the iterations; the method is sure to converge once slopes are held


@dataclass(frozen=True)
class Consensus:
    """When the agents stop."""

    most_iterations: int
    tolerance_kw: float  # the largest mismatch at a site
    tolerance_per_kwh: float  # the largest error in a price


@dataclass(frozen=True)
class Residuals:
    """One entry an iteration."""

    mismatch_kw: list[float]
    price_error_per_kwh: list[float]


@dataclass(frozen=True)
class Offer:
    """Injecting y earns at_zero - slope y for the last unit. Arrays are [kW or kvar, step]."""

    at_zero: FloatArray
    slope: FloatArray


class _Agent:
    """Minimises its own cost, less what its net power earns."""

    def __init__(
        self, cost: Cost, blocks: Sequence[Block], own: Block, power: Affine, limit_s: float
    ) -> None:
        """`power` is the one variable of `own`. It comes first, where `answer` finds it."""
        self._power, self._limit_s, self.solvers = power, limit_s, set[str]()
        self._conic = conic = Conic(Program(cost + squares(1.0, power), [own, *blocks]))
        self._diagonal = conic.p.indptr[1 : power.size + 1] - 1
        self._p, self._q = conic.p.data[self._diagonal] - 2, conic.q[: power.size].copy()

    def answer(self, offer: Offer) -> FloatArray:
        self._conic.p.data[self._diagonal] = self._p + offer.slope.ravel()
        self._conic.q[: self._power.size] = self._q - offer.at_zero.ravel()
        self.solvers.add(self._conic.solve(self._limit_s))
        return self._power.value.reshape(offer.slope.shape)


class SiteAgent(_Agent):
    def __init__(
        self, fleet: Fleet, horizon: Horizon, modes: Sequence[Modes], limit_s: float
    ) -> None:
        self.devices, meter = FleetModel(fleet, horizon, modes), Block(["site"])
        own = self.devices.injections()
        power = meter.variable("power", np.ones((2 * len(horizon), 1), bool))
        meter.require("net_power", power == joined([own.p, own.q]))
        super().__init__(self.devices.cost, self.devices.models, meter, power, limit_s)


class NetworkAgent(_Agent):
    """It buys what the sites sell, so its own net power is the opposite of theirs."""

    def __init__(
        self, network: NetworkModel, sites: IntArray, size_kw: FloatArray, limit_s: float
    ) -> None:
        steps, meters = len(network.price_per_kwh), Block([str(site) for site in sites])
        power = meters.variable("power", np.ones((2 * steps, len(sites)), bool))
        reach = np.tile(size_kw, (steps, 1))
        self.terms = network.terms(Injections(sites, -power[:steps], -power[steps:], reach, reach))
        cost = self.terms.cost + self.terms.penalty
        super().__init__(cost, self.terms.blocks, meters, power, limit_s)


class Distributed:
    """One horizon's negotiation. Prices carry over from each round to the next."""

    def __init__(
        self, fleet: Fleet, horizon: Horizon, options: SolverOptions, consensus: Consensus
    ) -> None:
        self._fleet, self._horizon = fleet, horizon
        self._limit_s, self._consensus = options.time_limit_s, consensus
        self._sites, column = np.unique(fleet.site, return_inverse=True)
        self._members = [np.flatnonzero(column == site) for site in range(len(self._sites))]
        self._size_kw = np.bincount(column, fleet.rating_kw).astype(float)
        shape = (2, len(horizon), len(self._sites))
        self._unit_slope = np.broadcast_to(horizon.step_h / self._size_kw, shape)
        self._price, self._stiffness = np.zeros(shape), np.full(shape, _FIRST_SLOPE)
        self._price[0] = horizon.step_h * horizon.price_per_kwh[:, None]
        self._agents: list[SiteAgent] = []
        self._modes: Sequence[Modes] | None = None
        self.residuals: list[Residuals] = []

    def solve(self, network: NetworkModel, modes: Sequence[Modes]) -> Solution:
        wires = NetworkAgent(network, self._sites, self._size_kw, self._limit_s)
        now = np.array([point.site_kva[self._sites] for point in network.points])
        wanted, stop = np.stack([now.real, now.imag]), self._consensus
        self.residuals.append(log := Residuals([], []))
        if self._modes is not modes:
            self._agents, self._modes = [], modes
        for iteration in range(stop.most_iterations):
            slope = self._stiffness * self._unit_slope
            offered = self._ask_sites(Offer(self._price + slope * wanted, slope))
            before, wanted = wanted, -wires.answer(Offer(self._price - slope * offered, slope))
            self._price += slope * (wanted - offered)
            mismatch, moved = np.abs(wanted - offered), np.abs(wanted - before)
            log.mismatch_kw.append(float(mismatch.max()))
            log.price_error_per_kwh.append(float((slope * moved).max() / self._horizon.step_h))
            converged = (
                log.mismatch_kw[-1] <= stop.tolerance_kw
                and log.price_error_per_kwh[-1] <= stop.tolerance_per_kwh
            )
            if converged:
                break
            if iteration < _ADAPTING_SHARE * stop.most_iterations:
                self._adapt(
                    mismatch / stop.tolerance_kw,
                    slope * moved / self._horizon.step_h / stop.tolerance_per_kwh,
                )
        return self._solution(wires, converged)

    def _adapt(self, mismatch: FloatArray, price_error: FloatArray) -> None:
        """A site that cannot move gets a steep price, and one that moves freely a flat one."""
        steeper = mismatch > np.maximum(_IMBALANCE * price_error, 0.3)
        flatter = price_error > np.maximum(_IMBALANCE * mismatch, 0.3)
        self._stiffness = np.clip(self._stiffness * 2.0 ** (1 * steeper - flatter), *_SLOPE_RANGE)

    def _ask_sites(self, offer: Offer) -> FloatArray:
        answers = []
        for site in range(len(self._sites)):
            own = Offer(offer.at_zero[..., site], offer.slope[..., site])
            if site == len(self._agents):
                self._agents.append(self._new_agent(self._members[site], own))
            answers.append(self._agents[site].answer(own))
        return np.stack(answers, axis=-1)

    def _new_agent(self, members: IntArray, offer: Offer) -> SiteAgent:
        modes = [
            mode if isinstance(mode, str) else mode[:, chosen]
            for mode, (_, chosen) in zip(self._modes or (), self._fleet.split(members), strict=True)
            if chosen.size
        ]

        def attempt(horizon: Horizon) -> SiteAgent:
            agent = SiteAgent(self._fleet.only(members), horizon, modes, self._limit_s)
            agent.answer(offer)
            return agent

        return with_leeway(attempt, self._horizon.of_devices(members))

    def _solution(self, wires: NetworkAgent, converged: bool) -> Solution:
        """Each site applies its own last answer, so its devices keep their service regardless."""
        shape = (len(self._horizon), len(self._fleet.name))
        drive_kw, p_kw, q_kvar, share = np.zeros((4, *shape))
        forward = np.zeros(shape, dtype=bool)
        for agent, members in zip(self._agents, self._members, strict=True):
            own: Schedule = agent.devices.schedule()
            drive_kw[:, members], p_kw[:, members] = own.drive_kw, own.p_kw
            q_kvar[:, members] = own.q_kvar
            forward[:, members] = np.hstack([model.directions() for model in agent.devices.models])
            share[:, members] = np.hstack([model.forward_share() for model in agent.devices.models])
        terms = wires.terms
        cost = float(terms.cost.value + sum(agent.devices.cost.value for agent in self._agents))
        return Solution(
            schedule=Schedule(drive_kw, p_kw, q_kvar),
            directions=[forward[:, part] for _, part in self._fleet.parts()],
            forward_shares=[share[:, part] for _, part in self._fleet.parts()],
            cost=cost,
            objective=cost + terms.penalty.value,
            excess=terms.excess(),
            real=all(agent.devices.are_real() for agent in self._agents),
            solvers=tuple(wires.solvers.union(*(agent.solvers for agent in self._agents))),
            models=[model for agent in self._agents for model in agent.devices.models],
            terms=terms,
            prediction=terms.prediction(),
            converged=converged,
        )
