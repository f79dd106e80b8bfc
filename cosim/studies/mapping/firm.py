"""Find a bus's firm capacity: the largest project that never has to be curtailed.

Batched power flows predict the size and the worst step, and OpenDSS confirms them. Where there is
no prediction, or OpenDSS disagrees with it, OpenDSS searches the steps that the linear screen finds
worst, and then runs the whole period where that is needed or cheap.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cosim.prepare.context import StudyContext
from cosim.studies.mapping.batched_screen import BatchedScreen
from cosim.studies.mapping.predicted_sizes import Prediction, SizePredictor, Trial
from cosim.studies.mapping.probes import PowerFlow, Probes
from cosim.studies.mapping.project_criteria import VOLTAGE, VOLTAGE_CHANGE
from cosim.studies.mapping.size_search import RESOLUTION, first_failure, whole_grains
from dss_models.network.controls import ControlState
from scenarios.arrays import FloatArray, IntArray

# The linear screen can rank close steps in the wrong order. So a thorough search runs up to this
# many steps besides the worst, if their estimates are within this ratio of the size found.
_EXTRA_STEPS, _CLOSE_RATIO = 8, 1.1
# Over a long period, a criterion gets a thorough search only if its estimate is within this ratio
# of the lowest. The others are unlikely to set the overall capacity.
_NEARLY_BINDING_RATIO = 1.5
# With no more steps and nodes than these, it is cheap to confirm every figure at every step.
_SHORT_PERIOD_STEPS, _SMALL_FEEDER_NODES = 48, 1000
# Each failed run of the period lowers the size by at least the search's resolution. After this many
# retries that reduction doubles each time, so that the loop soon ends.
_RETRIES_BEFORE_DOUBLING = 4
# A strong bus may meet no limit, so by default the search ends at this multiple of the loads' kW.
_CEILING_MULTIPLE = 5


@dataclass(frozen=True)
class BusCapacity:
    """A project's largest size, and the limit that stops a larger one."""

    kw: float
    kind: str = "ceiling"  # the kind of violation; "ceiling" if no size that was searched fails
    element: str | None = None
    step: int | None = None
    criterion: str | None = None


class _Failure(NamedTuple):
    """A step at which a size breaks a limit."""

    step: int
    excess: FloatArray
    start: ControlState | None  # the state that the step before left, if that matters


def profile_of(context: StudyContext, use: str) -> FloatArray:
    """Return the kW that each kW of a project injects at each step. A load's is negative."""
    sun = context.scenario.solar_pu
    return sun if use == "pv" else np.full(len(sun), 1.0 if use == "generation" else -1.0)


def ceiling_kw(context: StudyContext) -> float:
    """Return the largest size that is searched. A tiny feeder counts as having 100 kW of load."""
    nameplate_kw = max(context.network.nameplate_kw.sum(), 100.0)
    return whole_grains(context.study.map.max_kw or _CEILING_MULTIPLE * nameplate_kw)


def is_small(context: StudyContext) -> bool:
    """Return whether the feeder is small enough for every criterion to be searched at every bus."""
    return len(context.network.nodes) <= _SMALL_FEEDER_NODES


class FirmCapacitySearch:
    """The search for the firm capacity of one use (generation, PV or load) at one probe's bus.

    Without a `screen`, every step that has to be checked is solved in OpenDSS.
    """

    def __init__(
        self, probes: Probes, probe: int, use: str, screen: BatchedScreen | None = None
    ) -> None:
        self._probes, self._probe, self._profile = probes, probe, profile_of(probes.context, use)
        self._screen, self._least_kw = screen, probes.context.study.map.min_kw
        self._unit_vector = np.eye(1, len(probes.sites), probe)[0]
        self._short = probes.steps <= _SHORT_PERIOD_STEPS
        self._cheap = self._short and is_small(probes.context)

    def steps_to_predict(self, name: str, screened: Mapping[str, FloatArray]) -> IntArray:
        """Return the steps over which to predict a criterion's capacity, the likely worst first.

        `screened` holds the linear screen's estimates by criterion and step.
        """
        order = np.argsort(screened[name], kind="stable")
        # No control acts in a voltage change, so its steps are ranked well. Over a short period
        # they are all checked anyway if it binds.
        thorough = _nearly_binds(name, screened) and not (self._short and name == VOLTAGE_CHANGE)
        count = 1 + (_EXTRA_STEPS if thorough else 1)
        return order[self._profile[order] != 0][: None if self._cheap else count]

    def under_criterion(
        self,
        name: str,
        screened: Mapping[str, FloatArray],
        prediction: Prediction | None,
        bound_kw: float,
    ) -> BusCapacity:
        """Return the capacity under one criterion alone.

        If there is no prediction that OpenDSS confirms, the search ends at `bound_kw`.
        """
        if prediction and (limit := self._from_prediction(name, prediction)):
            return limit
        taps_matter = name == VOLTAGE and self._probes.context.feeder.has_memory
        thorough = taps_matter if self._short else _nearly_binds(name, screened)
        sizes_kw = screened[name]
        if prediction and 0 < prediction.holding.kw < sizes_kw.min() < np.inf:
            # Power flows far beyond the limit are slow, as they diverge or their controls hunt.
            sizes_kw = sizes_kw * prediction.holding.kw / sizes_kw.min()
        extra_steps = _EXTRA_STEPS if thorough else 1
        limit = self._search_criterion(name, sizes_kw, extra_steps, taps_matter, bound_kw)
        return self.confirmed(limit, [name]) if self._cheap else limit

    def at_switching(self, below: Trial, above: Trial) -> BusCapacity | None:
        """Return the voltage's limit if OpenDSS finds it between two sizes at one step, or None."""
        flow = self._tried(above, [VOLTAGE])
        if flow.holds or not self._tried(below, [VOLTAGE]).holds:
            return None
        criterion, kind, element = self._probes.criteria.cause([VOLTAGE], flow.excess)
        return BusCapacity(below.kw, kind, element, above.step, criterion)

    def overall(
        self, by_criterion: dict[str, BusCapacity]
    ) -> tuple[BusCapacity, dict[str, BusCapacity]]:
        """Return the overall capacity, and `by_criterion` with any correction that it needs."""
        overall = min(by_criterion.values(), key=lambda limit: limit.kw)
        # The overall size may be smaller than the one at which voltage was searched, and a smaller
        # project can lead to other tap positions.
        if self._probes.context.feeder.has_memory or (self._short and not self._cheap):
            if self._short and overall.criterion == VOLTAGE_CHANGE and not self._cheap:
                overall = self.confirmed(overall, [VOLTAGE_CHANGE])
            overall = self.confirmed(overall, [n for n in by_criterion if n != VOLTAGE_CHANGE])
        if overall.criterion:
            by_criterion = by_criterion | {overall.criterion: overall}
        return self._zero_if_too_small(overall), {
            name: self._zero_if_too_small(limit) for name, limit in by_criterion.items()
        }

    def _zero_if_too_small(self, limit: BusCapacity) -> BusCapacity:
        """Return the capacity, or 0 kW if a limit holds it below `map.min_kw`."""
        too_small = limit.criterion and limit.kw < self._least_kw
        return replace(limit, kw=0.0) if too_small else limit

    def _from_prediction(self, name: str, prediction: Prediction) -> BusCapacity | None:
        """Return the predicted capacity as OpenDSS confirms it, or None if OpenDSS disagrees."""
        holding, failing, names = prediction.holding, prediction.failing, [name]
        flow = self._tried(holding, names)
        if not (flow.holds and prediction.agrees_with(flow.values)):
            return None
        limit = BusCapacity(holding.kw)
        if failing:
            if (flow := self._tried(failing, names)).holds:
                return None
            criterion, kind, element = self._probes.criteria.cause(names, flow.excess)
            limit = BusCapacity(holding.kw, kind, element, failing.step, criterion)
        return limit if all(self._tried(t, names).holds for t in prediction.doubtful) else None

    def _worst_failure(self, kw: float, names: Sequence[str]) -> _Failure | None:
        """Return a step at which a size fails, the worst if there are several, or else None.

        If OpenDSS agrees with the prediction, it solves only the steps that are not clear.
        """
        prediction = None
        if self._screen and self._screen.covers(names):
            prediction = SizePredictor(self._screen, names, self._profile).period(self._probe, kw)
        flows: Iterable[tuple[int, PowerFlow]] | None = None
        if prediction:
            flow = self._tried(prediction.holding, names)
            if not flow.holds:
                return _Failure(prediction.holding.step, flow.excess, None)
            if prediction.agrees_with(flow.values):
                flows = ((trial.step, self._tried(trial, names)) for trial in prediction.doubtful)
        if flows is None:
            size_kw = kw * self._unit_vector
            flows = enumerate(self._probes.run(np.outer(self._profile, size_kw), size_kw, names))
        worst, start = None, None
        for step, flow in flows:
            if flow.excess.max(initial=0) > (worst.excess.max() if worst else 0):
                worst = _Failure(step, flow.excess, None if prediction else start)
            start = flow.controls
        return worst

    def _tried(self, trial: Trial, names: Sequence[str]) -> PowerFlow:
        size_kw, share = trial.kw * self._unit_vector, self._profile[trial.step]
        return self._probes.flow(trial.step, share * size_kw, size_kw, names, guess=trial.guess)

    def _flow(
        self, step: int, names: Sequence[str], start: ControlState | None, kw: float
    ) -> PowerFlow:
        size_kw = kw * self._unit_vector
        return self._probes.flow(step, self._profile[step] * size_kw, size_kw, names, start)

    def _lowered_at_step(
        self,
        limit: BusCapacity,
        step: int,
        names: Sequence[str],
        guess_kw: float,
        start: ControlState | None = None,
    ) -> BusCapacity:
        """Return `limit`, lowered to the size that one step allows under the criteria `names`."""
        bound = first_failure(partial(self._flow, step, names, start), guess_kw, limit.kw)
        if bound.excess is None:
            return limit
        criterion, kind, element = self._probes.criteria.cause(names, bound.excess)
        return BusCapacity(bound.kw, kind, element, step, criterion)

    def _search_criterion(
        self, name: str, sizes_kw: FloatArray, extra_steps: int, taps_matter: bool, bound_kw: float
    ) -> BusCapacity:
        """Return the capacity under one criterion, from power flows at its worst steps.

        `sizes_kw` is the screen's estimate for each step. The worst step is searched, and up to
        `extra_steps` more. `taps_matter` says that moving taps make those estimates unreliable.
        """
        order = np.argsort(sizes_kw, kind="stable")[: 1 + extra_steps]
        # A criterion that the project cannot affect at any step needs no search.
        is_affected = np.isfinite(sizes_kw).any()
        limit = BusCapacity(bound_kw if is_affected else ceiling_kw(self._probes.context))
        for step in order[np.isfinite(sizes_kw[order])].tolist():
            if limit.kw and sizes_kw[step] <= _CLOSE_RATIO * max(limit.kw, sizes_kw[order[0]]):
                # The screen's error is similar at every step, so after the worst step the size
                # found so far is a better first guess than the screen's.
                use_found_size = step != order[0] and not taps_matter
                limit = self._lowered_at_step(
                    limit, step, [name], limit.kw if use_found_size else sizes_kw[step]
                )
        return limit

    def confirmed(self, limit: BusCapacity, names: Sequence[str]) -> BusCapacity:
        """Lower a capacity until the whole period keeps the criteria `names`.

        Each step starts from the tap positions that the step before left.
        """
        probes, retries = self._probes, 0
        while limit.kw >= self._least_kw or not limit.criterion:
            if (failure := self._worst_failure(limit.kw, names)) is None:
                break
            step, excess, start = failure
            criterion, kind, element = probes.criteria.cause(names, excess)
            lowered = self._lowered_at_step(limit, step, names, limit.kw, start)
            # If the inherited taps fail even with no project, the cause lies in an earlier step.
            share = 1 - RESOLUTION * 2 ** max(retries - _RETRIES_BEFORE_DOUBLING, 0)
            kw = min(lowered.kw or 0.9 * limit.kw, share * limit.kw)
            limit = BusCapacity(whole_grains(max(kw, 0)), kind, element, step, criterion)
            retries += 1
        return limit


def _nearly_binds(name: str, screened: Mapping[str, FloatArray]) -> bool:
    """Return whether the linear screen puts a criterion near the lowest of them all."""
    lowest_kw = min(sizes_kw.min() for sizes_kw in screened.values())
    return bool(screened[name].min() <= _NEARLY_BINDING_RATIO * lowest_kw)
