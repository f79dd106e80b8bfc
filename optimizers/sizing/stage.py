"""The second stage of the dynamic case: one scenario's dispatch, as part of the sizing program."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import eye_array

from dss_models.network.model import ComplexArray
from optimizers.devices import MODELS
from optimizers.devices.base import Modes
from optimizers.dispatch.dispatch_program import FleetModel
from optimizers.dispatch.network_models import network_model
from optimizers.dispatch.problem import FeederAccess
from optimizers.dispatch.trials import Trial, trial_power_flow
from optimizers.horizon import Horizon, Reduction
from optimizers.modelling.affine import Affine, Cost, joined
from optimizers.modelling.blocks import Block
from optimizers.networks.base import Injections
from optimizers.networks.three_phase import ThreePhase
from optimizers.sizing.choices import SizingChoices
from optimizers.sizing.cuts import Cuts, limit_cuts
from optimizers.sizing.scaled import ScaledDeviceModel
from scenarios.arrays import FloatArray
from scenarios.fleet import Fleet
from scenarios.scenario import Scenario

_LEEWAY = 1e-3  # by which the bounds on levels are widened: the most that the dispatch allows
# A device of size 0 has no behaviour, so its own rule is evaluated at this share of its maximum.
_LEAST_SHARE = 1e-3
# The step of the finite difference in `marginal`, as a share of a site's maximum. It is small, so
# that it seldom crosses a kink in a device's rule.
_DIFFERENCE_SHARE = 0.01
# A scenario with no more devices times steps than this has reactive power at every step, where it
# lowers the losses. Such a program takes no longer than its trial power flow.
_LARGEST_WHOLE_STAGE = 1500


@dataclass(frozen=True)
class Candidates:
    """Every device that the choices allow, at its site's maximum, in one scenario."""

    choices: SizingChoices
    fleet: Fleet
    scenario: Scenario
    site_load_kw: FloatArray

    def horizon(self, kw: FloatArray) -> Horizon:
        """Return the whole period as one horizon, for the sizes `kw`.

        A battery's own rule, and so its starting charge, depends on the sizes of the devices beside
        it.
        """
        baseline = self.fleet.baseline(self.site_load_kw, self._share(kw))
        period = range(self.scenario.timeline.steps)
        return Horizon.of(period, baseline.start, self.scenario, baseline).widened(_LEEWAY)

    def uncoordinated(self, horizon: Horizon) -> ComplexArray:
        """Return what each entry injects per kW of size under its own rule, as [step, entry]."""
        p_kw = self.fleet.schedule(horizon.baseline_kw, horizon.baseline_kw).p_kw
        none = np.zeros((len(horizon), len(self.choices)), dtype=complex)
        return self.choices.per_kw(self.fleet, p_kw.astype(complex), none)

    def marginal(self, kw: FloatArray) -> ComplexArray:
        """Return what one more kW of each entry adds to its site's injection, uncoordinated.

        This differs from the average per kW: more battery stores nothing unless there is more
        surplus to store. No device's rule looks beyond its site, so one finite difference covers a
        kind at every site.
        """
        choices, kw = self.choices, np.maximum(kw, _LEAST_SHARE * self.choices.most_kw)

        def at_sites(sizes_kw: FloatArray) -> FloatArray:
            share, total = self._share(sizes_kw), np.zeros(self.site_load_kw.shape)
            drive_kw = self.fleet.baseline(self.site_load_kw, share).drive_kw
            np.add.at(
                total.T, self.fleet.site, (share * self.fleet.schedule(drive_kw, drive_kw).p_kw).T
            )
            return total[:, choices.site]

        now, added_kw = at_sites(kw), _DIFFERENCE_SHARE * choices.most_kw
        change = np.zeros(now.shape)
        for kind in range(len(choices.kinds)):
            of_kind = choices.kind == kind
            change += of_kind * (at_sites(kw + of_kind * added_kw) - now)
        return np.asarray(change / added_kw, dtype=complex)

    def _share(self, kw: FloatArray) -> FloatArray:
        """Return each device's size as a share of its site's maximum."""
        return np.maximum(kw / self.choices.most_kw, _LEAST_SHARE)[self.choices.owner(self.fleet)]

    def fleet_model(self, horizon: Horizon) -> FleetModel:
        """Return the candidates' model at full size, with the modes that sizing uses."""
        return FleetModel(self.fleet, horizon, sizing_modes(self.fleet, horizon))


def sizing_modes(fleet: Fleet, horizon: Horizon) -> list[Modes]:
    """Return the modes that each kind of device has in a sizing program."""
    return [MODELS[g.kind].modes_for_sizing(horizon.of_devices(part)) for g, part in fleet.parts()]


class ScenarioDispatch:
    """One scenario's dispatch in the sizing program, and its latest trial power flow.

    In each round of sizing, `terms` linearises the network at the latest trial and returns this
    scenario's part of the program. Once that is solved, `follow` runs the next trial.
    """

    def __init__(
        self,
        candidates: Candidates,
        grid: FeederAccess,
        loss_cost_per_kwh: float,
        kw: FloatArray,
        shift: ComplexArray | float,
    ) -> None:
        """The first trial has sizes `kw`. Each kW injects as its own rule says, plus `shift`."""
        self._candidates, self._grid, self._choices = candidates, grid, candidates.choices
        self._owner = self._choices.owner(candidates.fleet)
        self._horizon = candidates.horizon(kw)
        self._model = network_model(candidates.fleet, self._horizon, grid, loss_cost_per_kwh)
        self._uncoordinated_per_kw = candidates.uncoordinated(self._horizon)
        self._kw, self._per_kw = kw, self._uncoordinated_per_kw + shift
        self.trial = self._trial_power_flow(None)

    @property
    def shift(self) -> ComplexArray:
        """What coordination adds to the injection per kW of size, as [step, entry].

        It is a fair first guess in another scenario.
        """
        return self._per_kw - self._uncoordinated_per_kw

    def terms(self, share: Affine) -> tuple[list[Block], Cost, Cost]:
        """Return the blocks, the dispatch cost in dollars, and the penalty for exceeding limits.

        `share` is each entry's size, as a share of its site's maximum.
        """
        self._model.observe(self.trial.points)
        fleet, horizon = self._candidates.fleet, self._reduced_horizon()
        device_share = eye_array(len(self._choices), format="csr")[self._owner] @ share
        # Each device is scaled by its own size, so none can share its variables with a zone.
        models, scaled = [], []
        for (group, part), modes in zip(fleet.parts(), sizing_modes(fleet, horizon), strict=True):
            models.append(MODELS[group.kind](group, horizon.of_devices(part), modes))
            scaled.append(ScaledDeviceModel(models[-1], device_share[part]))
        self._power = [joined([getattr(s, name) for s in scaled], axis=1) for name in "pq"]
        # Power that the dispatch cannot move, such as firm load, still changes with the size.
        p_range_kw = Affine(np.hstack([m.p_range_kw + np.abs(m.p.constant) for m in models]))
        q_range_kvar = Affine(np.hstack([m.q_range_kvar for m in models]))
        sites, column = np.unique(fleet.site, return_inverse=True)
        p, q, *ranges = (
            each.added_up(column, len(sites)) for each in (*self._power, p_range_kw, q_range_kvar)
        )
        self._terms = self._model.terms(Injections(sites, p, q, *(r.constant for r in ranges)))
        cost = self._terms.cost + sum(each.cost for each in scaled)
        return [*scaled, *self._terms.blocks], cost, 1 / self._horizon.step_h * self._terms.penalty

    def follow(self, kw: FloatArray) -> None:
        """Run a trial power flow of the solved dispatch at the solved sizes, `kw`."""
        choices, (p, q) = self._choices, self._power
        self.excess, self._horizon = self._terms.excess(), self._candidates.horizon(kw)
        self._uncoordinated_per_kw = self._candidates.uncoordinated(self._horizon)
        # p and q are at the solved sizes, but the candidates are rated at the sites' maxima.
        per_most_kw = choices.per_kw(
            self._candidates.fleet, p.value + 1j * q.value, self._uncoordinated_per_kw
        )
        self._per_kw = np.divide(
            per_most_kw * choices.most_kw, kw, out=self._uncoordinated_per_kw.copy(), where=kw > 0
        )
        self._kw = kw
        self.trial = self._trial_power_flow(self.trial)

    def cuts(self) -> Cuts:
        """Return linear limits on the sizes, if each kW keeps the dispatch of the latest trial.

        A limit that the trial still broke is eased to the trial's value. The closed loop, which
        dispatches again, is left to remove that violation.
        """
        network, limits, points = self._grid.network, self._grid.limits, self.trial.points
        cuts = limit_cuts(network, limits, points, self._choices, self._kw, self._per_kw)
        bound = cuts.bound + np.maximum(cuts.beyond(self._kw), 0)
        return Cuts(cuts.slope, bound, 0 * bound)

    def _reduced_horizon(self) -> Horizon:
        """Return the horizon, with reactive power only at the steps that need it if it is large.

        Those are the steps with a limit in their working set, and those at which the latest trial
        used reactive power, perhaps to keep a limit away.
        """
        fleet, latest, horizon = self._candidates.fleet, self.trial.schedule, self._horizon
        if not isinstance(self._model, ThreePhase) or latest.p_kw.size <= _LARGEST_WHOLE_STAGE:
            return horizon
        is_needed = self._model.steps_with_limits() | latest.q_kvar.any(axis=1)
        own_zone = np.broadcast_to(np.arange(len(fleet.name)), latest.q_kvar.shape)
        return replace(horizon, reduction=Reduction(latest, own_zone, is_needed, kw_is_free=True))

    def _trial_power_flow(self, fallback: Trial | None) -> Trial:
        share = (self._kw / self._choices.most_kw)[self._owner]
        schedule = self._choices.schedule(self._candidates.fleet, self._per_kw, share)
        if fallback is None:  # a step that diverges is linearised at the feeder without devices
            fallback = trial_power_flow(
                self._choices.schedule(self._candidates.fleet, self._per_kw, 0.0), self._grid, None
            )
        return trial_power_flow(schedule, self._grid, fallback)
