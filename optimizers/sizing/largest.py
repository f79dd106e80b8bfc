"""Find the largest size of one kind of device for which a schedule keeps the limits.

The size is a variable of the dispatch program, as a multiple of the size that the fleet has. The
program has no cost: it maximises that multiple. It is solved in rounds, as a dispatch is, with a
trial power flow after each. The first rounds move only reactive power, since such a program is tiny
and still finds most of the limits that matter.

The answer is a prediction. It tells a search which size to run in the closed loop.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from optimizers.devices.base import Modes
from optimizers.dispatch.dispatch_program import LEAST_LEEWAY, FleetModel
from optimizers.dispatch.network_models import reduction_of, three_phase_model
from optimizers.dispatch.problem import FeederAccess
from optimizers.dispatch.trials import Trial, trial_power_flow
from optimizers.horizon import Horizon
from optimizers.modelling.affine import Affine, Cost, joined, squares
from optimizers.modelling.blocks import Block, Program
from optimizers.networks.base import Injections
from optimizers.sizing.scaled import ScaledDeviceModel
from optimizers.sizing.stage import sizing_modes
from optimizers.solvers.selection import SolverOptions, solve
from scenarios.arrays import FloatArray
from scenarios.fleet import Fleet, Schedule

logger = logging.getLogger(__name__)

# Each round costs a power flow of every step, and one with active power also a large solve.
_MOST_REACTIVE_ROUNDS, _MOST_FULL_ROUNDS = 6, 5
# The program gives up this many times the present size to avoid one unit of excess in one step. A
# limit that responds so weakly to the size is not what stops it.
_SIZES_PER_EXCESS = 10.0
# Moving all reactive power across its whole range costs this many times the present size. The cost
# holds the size back, so it starts low, and rises each time that a move breaks a limit badly.
_LEAST_MOVEMENT_COST, _MOST_MOVEMENT_COST, _MOVEMENT_COST_GROWTH = 0.005, 0.3, 8
# A trial that breaks a limit by more than its program expected has found a limit that the program
# lacked. A small surprise is about half of what one step of the search adds. After a large one the
# next leap is halved, and the largest is beyond what reactive power can mend.
_SMALL_SURPRISE, _LARGE_SURPRISE, _WRONG_SURPRISE = 0.5, 5.0, 25.0
# A round that overshoots breaks thousands of limits, and each that is examined costs a solve of the
# network's equations. The worst few dozen at each step are enough to bring the size back.
_MOST_CANDIDATES = 60
_LEAST_MULTIPLE = 1e-3  # a device of size 0 has no schedule to linearise at


@dataclass(frozen=True)
class SizeRange:
    """Where to look, in multiples of the size that the fleet has."""

    most: float
    resolution: float  # a smaller change ends the rounds
    # One round may add this much, or double the size if that is more. A longer leap would be
    # linearised at a power flow far beyond the limits.
    leap: float


class LargestSize:
    """The rounds that find the largest size of the devices of one `kind`.

    `start` is the first schedule, for the fleet at the size that it has. Afterwards `trial` holds
    the schedule at the size `multiple`.
    """

    def __init__(
        self,
        fleet: Fleet,
        kind: str,
        horizon: Horizon,
        grid: FeederAccess,
        start: Schedule,
        solver: SolverOptions,
    ) -> None:
        self._solver = replace(solver.for_cone_programs(), rough=True)
        self._fleet, self._horizon, self._grid = fleet, horizon.widened(LEAST_LEEWAY), grid
        self._kind, self._grows = kind, np.array(fleet.kind) == kind
        self._model = three_phase_model(fleet, horizon, grid, 0.0)
        # The dispatch gives up a margin where it must, so a margin never limits the size.
        self._model.margin_penalty_share = self._model.firm_margin = 0.0
        self._model.expect_overshoot(_MOST_CANDIDATES)
        self._modes: list[Modes] = sizing_modes(fleet, horizon)
        self.multiple, self.excess, self._could_grow = 1.0, 0.0, False
        self._movement_cost = _LEAST_MOVEMENT_COST
        self.trial: Trial = trial_power_flow(start, grid, None)

    def search(self, sizes: SizeRange) -> float:
        """Run rounds until the size is steady, and return it as a multiple of the fleet's own."""
        if not np.isfinite(self.trial.severity):
            return self.multiple
        self.settle_reactive_power(sizes, least=min(1.0, sizes.most))
        promised = np.inf
        for _ in range(_MOST_FULL_ROUNDS):
            promised_before = promised
            self.run_round(sizes, _LEAST_MULTIPLE, kw_is_free=True)
            promised, surprise = self.multiple, self._surprise
            if surprise < _SMALL_SURPRISE and promised > sizes.most - sizes.resolution / 10:
                break
            if abs(promised - promised_before) < sizes.resolution and surprise > _SMALL_SURPRISE:
                break  # The limits that keep being found do not lower the size.
            if self._could_grow or surprise > _WRONG_SURPRISE:
                continue
            # Relaxed modes promise a little too much, and the same active power in one direction
            # achieves a little too little.
            self.settle_reactive_power(sizes, least=promised / 2)
            if min(abs(promised - n) for n in (self.multiple, promised_before)) < sizes.resolution:
                return (self.multiple + promised) / 2
        return self.multiple

    def settle_reactive_power(self, sizes: SizeRange, least: float) -> None:
        """Run rounds with active power held, until the size is steady or a limit cannot be kept."""
        for _ in range(_MOST_REACTIVE_ROUNDS):
            before = self.multiple
            self.run_round(sizes, least, kw_is_free=False)
            is_steady = abs(self.multiple - before) < sizes.resolution / 2
            allowed = _LARGE_SURPRISE if is_steady else _SMALL_SURPRISE
            if self.excess > _SMALL_SURPRISE or (self._surprise < allowed and not self._could_grow):
                break
            if self._surprise > _LARGE_SURPRISE:
                self._movement_cost = min(
                    _MOVEMENT_COST_GROWTH * self._movement_cost, _MOST_MOVEMENT_COST
                )

    @property
    def _surprise(self) -> float:
        """How much more the latest trial breaks a limit than its program expected."""
        return self.trial.severity - self.excess

    def run_round(self, sizes: SizeRange, least: float, kw_is_free: bool) -> None:
        """Linearise, solve for a multiple of at least `least`, and try the schedule."""
        self._model.observe(self.trial.points)
        if kw_is_free:  # Nothing else would keep the demand from piling up at the other steps.
            self._model.watch_worst_loadings_throughout()
        only_kvar_at = None if kw_is_free else self._model.steps_with_limits()
        at_own_size = self._resized(self.trial.schedule, 1 / self.multiple)
        reduction = reduction_of(self._model, self._fleet, at_own_size, only_kvar_at)
        devices = FleetModel(self._fleet, replace(self._horizon, reduction=reduction), self._modes)
        leap = max(sizes.leap, self.multiple) / (2 if self.trial.severity > _LARGE_SURPRISE else 1)
        most = min(self.multiple + leap, sizes.most)
        schedule = self._solve(devices, least, most)
        self.trial = trial_power_flow(schedule, self._grid, self.trial)
        logger.info(
            "Largest size, with %s: %.4f times the fleet's, expected excess %.3f, "
            "worst violation in the trial power flow %.3f",
            "active and reactive power" if kw_is_free else "reactive power",
            self.multiple,
            self.excess,
            max(self.trial.severity, 0.0),
        )
        self._could_grow = most < sizes.most and self.multiple > most - sizes.resolution

    def _solve(self, devices: FleetModel, least: float, most: float) -> Schedule:
        """Maximise the multiple from `least` to `most`, and return the schedule at that size."""
        size, first = Block(["size"]), np.zeros(1, dtype=int)
        multiple = size.vector("multiple", first, first)
        size.add("least", multiple >= least, first, first)
        size.add("most", multiple <= most, first, first)
        models = [
            ScaledDeviceModel(model, multiple.broadcast_to((len(model.element_names),)), cost=False)
            if model.devices.kind == self._kind
            else model
            for model in devices.models
        ]
        p, q = (joined([getattr(model, name) for model in models], axis=1) for name in "pq")
        injections = self._injections(devices, p, q)
        terms = self._model.terms(injections)
        penalty = _SIZES_PER_EXCESS / self._model.excess_price * terms.penalty
        penalty += self._kvar_movement(injections)
        program = Program(100 * (penalty - multiple.sum()), [size, *models, *terms.blocks])
        solve(program, self._solver)
        self.multiple, self.excess = float(np.clip(multiple.value[0], least, most)), terms.excess()
        # The other kinds get setpoints that they can follow, with one direction in each step.
        drive_kw, q_kvar = zip(*(model.setpoints() for model in models), strict=True)
        return self._fleet.schedule(np.hstack(drive_kw), np.hstack(q_kvar))

    def _injections(self, devices: FleetModel, p: Affine, q: Affine) -> Injections:
        """Return the sites' injections, in which all the power of the growing kind can change."""
        at_own_size = devices.injections()
        sites, column = np.unique(self._fleet.site, return_inverse=True)
        ranges: list[FloatArray] = []
        for own_range, name in ((at_own_size.p_range_kw, "p"), (at_own_size.q_range_kvar, "q")):
            fixed = np.hstack([np.abs(getattr(model, name).constant) for model in devices.models])
            ranges.append(
                own_range + Affine(fixed * self._grows).added_up(column, len(sites)).constant
            )
        return Injections(
            sites, p.added_up(column, len(sites)), q.added_up(column, len(sites)), *ranges
        )

    def _kvar_movement(self, injections: Injections) -> Cost:
        """Return the cost of moving reactive power from the latest trial's.

        Without it, a site would swing across its whole range for the slightest gain, and break
        limits that are not yet in the working set.
        """
        latest_kvar = np.array(
            [point.site_kva[injections.sites].imag for point in self.trial.points]
        )
        range_kvar = injections.q_range_kvar
        weight = np.divide(
            1, range_kvar * range_kvar.sum(), where=range_kvar > 0, out=0 * range_kvar
        )
        return squares(self._movement_cost * weight, injections.q - latest_kvar)

    def _resized(self, schedule: Schedule, factor: float) -> Schedule:
        factors = np.where(self._grows, factor, 1.0)
        return Schedule(*(power * factors for power in vars(schedule).values()))
