"""The second stage of the dynamic case: one scenario's dispatch, as a part of the whole program."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import eye_array

from dss_models.network.model import ComplexArray
from optimizers.devices import MODELS
from optimizers.devices.base import Modes
from optimizers.dispatch.dispatch_program import FleetModel
from optimizers.dispatch.problem import FeederAccess
from optimizers.dispatch.rounds import Trial, network_model, trial_power_flow
from optimizers.horizon import Horizon
from optimizers.modelling.affine import Affine, Cost, joined
from optimizers.modelling.blocks import Block
from optimizers.networks.base import Injections
from optimizers.sizing.choices import Choices
from optimizers.sizing.cuts import Cuts, limit_cuts
from optimizers.sizing.scaled import Scaled
from scenarios.arrays import FloatArray
from scenarios.fleet import Fleet
from scenarios.scenario import Scenario

_LEEWAY = 1e-3  # of the service, as the dispatch allows at most
_LEAST_SHARE = 1e-3  # at which the rule of a device that is not there is asked
_NUDGE = 0.01  # of a site's maximum


@dataclass(frozen=True)
class Candidates:
    """Every device that the choices allow, at its site's maximum, in one scenario."""

    choices: Choices
    fleet: Fleet
    scenario: Scenario
    site_load_kw: FloatArray

    def horizon(self, kw: FloatArray) -> Horizon:
        """The whole period. A battery's rule, and so its start, depends on the sizes beside it."""
        baseline = self.fleet.baseline(self.site_load_kw, self._share(kw))
        period = range(self.scenario.timeline.steps)
        return Horizon.of(period, baseline.start, self.scenario, baseline).widened(_LEEWAY)

    def uncoordinated(self, horizon: Horizon) -> ComplexArray:
        """What a kW of each entry injects under its own rule."""
        p_kw = self.fleet.schedule(horizon.baseline_kw, horizon.baseline_kw).p_kw
        none = np.zeros((len(horizon), len(self.choices)), dtype=complex)
        return self.choices.per_kw(self.fleet, p_kw.astype(complex), none)

    def marginal(self, kw: FloatArray) -> ComplexArray:
        """What one more kW of each entry adds to its site's injection, under the rules.

        That is not what the others inject: more battery stores nothing unless there is more to
        store. No rule looks beyond its site, so one run tries a kind at every site.
        """
        choices, kw = self.choices, np.maximum(kw, _LEAST_SHARE * self.choices.most_kw)

        def at_sites(sizes_kw: FloatArray) -> FloatArray:
            share, total = self._share(sizes_kw), np.zeros(self.site_load_kw.shape)
            drive_kw = self.fleet.baseline(self.site_load_kw, share).drive_kw
            np.add.at(
                total.T, self.fleet.site, (share * self.fleet.schedule(drive_kw, drive_kw).p_kw).T
            )
            return total[:, choices.site]

        now, nudge_kw = at_sites(kw), _NUDGE * choices.most_kw
        kinds = (choices.kind == kind for kind in range(len(choices.kinds)))
        change = np.sum([own * (at_sites(kw + own * nudge_kw) - now) for own in kinds], axis=0)
        return np.asarray(change / nudge_kw, dtype=complex)

    def _share(self, kw: FloatArray) -> FloatArray:
        return np.maximum(kw / self.choices.most_kw, _LEAST_SHARE)[self.choices.owner(self.fleet)]

    def relaxed(self, horizon: Horizon) -> FleetModel:
        return FleetModel(self.fleet, horizon, sizing_modes(self.fleet, horizon))


def sizing_modes(fleet: Fleet, horizon: Horizon) -> list[Modes]:
    return [MODELS[g.kind].modes_for_sizing(horizon.of_devices(part)) for g, part in fleet.parts()]


class Stage:
    """Its network model stays from round to round, and moves to each rehearsal."""

    def __init__(
        self,
        candidates: Candidates,
        grid: FeederAccess,
        loss_cost_per_kwh: float,
        kw: FloatArray,
        shift: ComplexArray | float,
    ) -> None:
        self._candidates, self._grid, self._choices = candidates, grid, candidates.choices
        self._owner = self._choices.owner(candidates.fleet)
        self._horizon = candidates.horizon(kw)
        self._model = network_model(candidates.fleet, self._horizon, grid, loss_cost_per_kwh)
        self._rules = candidates.uncoordinated(self._horizon)
        self._kw, self._per_kw = kw, self._rules + shift
        self.trial = self._trial_power_flow(None)

    @property
    def shift(self) -> ComplexArray:
        """What coordination changes for each kW, which is a fair guess in another scenario."""
        return self._per_kw - self._rules

    def terms(self, share: Affine) -> tuple[list[Block], Cost, Cost]:
        """The blocks, the dispatch cost in dollars, and the penalty of missing limits."""
        self._model.observe(self.trial.points)
        fleet, devices = self._candidates.fleet, self._candidates.relaxed(self._horizon)
        own = eye_array(len(self._choices), format="csr")[self._owner] @ share
        parts = zip(devices.models, fleet.parts(), strict=True)
        scaled = [Scaled(model, own[part]) for model, (_, part) in parts]
        self._power = [joined([getattr(s, name) for s in scaled], axis=1) for name in "pq"]
        full = devices.injections()
        at = np.searchsorted(full.sites, fleet.site)
        p, q = (each.added_up(at, len(full.sites)) for each in self._power)
        # What no dispatch can move, a size still does.
        p_range_kw = full.p_range_kw + np.abs(full.p.constant)
        self._terms = self._model.terms(Injections(full.sites, p, q, p_range_kw, full.q_range_kvar))
        cost = self._terms.cost + sum(each.cost for each in scaled)
        return [*scaled, *self._terms.blocks], cost, 1 / self._horizon.step_h * self._terms.penalty

    def follow(self, kw: FloatArray) -> None:
        """Rehearse the solved dispatch at the solved sizes."""
        choices, (p, q) = self._choices, self._power
        self.excess, self._horizon = self._terms.excess(), self._candidates.horizon(kw)
        self._rules = self._candidates.uncoordinated(self._horizon)
        at_most = choices.per_kw(self._candidates.fleet, p.value + 1j * q.value, self._rules)
        self._per_kw = np.divide(
            at_most * choices.most_kw, kw, out=self._rules.copy(), where=kw > 0
        )
        self._kw = kw
        self.trial = self._trial_power_flow(self.trial)

    def cuts(self) -> Cuts:
        """What the last rehearsal still broke is left to the closed loop, which plans anew."""
        network, limits, points = self._grid.network, self._grid.limits, self.trial.points
        cuts = limit_cuts(network, limits, points, self._choices, self._kw, self._per_kw)
        bound = cuts.bound + np.maximum(cuts.beyond(self._kw), 0)
        return Cuts(cuts.slope, bound, 0 * bound)

    def _trial_power_flow(self, earlier: Trial | None) -> Trial:
        share = (self._kw / self._choices.most_kw)[self._owner]
        schedule = self._choices.schedule(self._candidates.fleet, self._per_kw, share)
        if earlier is None:  # there must be an operating point at every step
            earlier = trial_power_flow(
                self._choices.schedule(self._candidates.fleet, self._per_kw, 0.0), self._grid, None
            )
        return trial_power_flow(schedule, self._grid, earlier)
