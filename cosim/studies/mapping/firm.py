"""Find a bus's firm capacity: the largest project that never has to be curtailed.

The linear screen says which steps are the worst for each criterion. Power flows at those steps find
the size, and a run of the whole period then confirms it where that is needed or cheap.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cosim.prepare.context import StudyContext
from cosim.studies.mapping.probes import PowerFlow, Probes
from cosim.studies.mapping.project_criteria import VOLTAGE, VOLTAGE_CHANGE
from cosim.studies.mapping.size_search import RESOLUTION, first_failure, whole_grains
from dss_models.network.controls import ControlState
from scenarios.arrays import FloatArray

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


def profile_of(context: StudyContext, use: str) -> FloatArray:
    """Return the kW that each kW of a project injects at each step. A load's is negative."""
    sun = context.scenario.solar_pu
    return sun if use == "pv" else np.full(len(sun), 1.0 if use == "generation" else -1.0)


def ceiling_kw(context: StudyContext) -> float:
    """Return the largest size that is searched. A tiny feeder counts as having 100 kW of load."""
    nameplate_kw = max(context.network.nameplate_kw.sum(), 100.0)
    return whole_grains(context.study.map.max_kw or _CEILING_MULTIPLE * nameplate_kw)


class FirmCapacitySearch:
    """The search for the firm capacity of one use (generation, PV or load) at one probe's bus."""

    def __init__(self, probes: Probes, probe: int, use: str) -> None:
        self._probes, self._probe, self._profile = probes, probe, profile_of(probes.context, use)
        self._least_kw = probes.context.study.map.min_kw
        self._unit_vector = np.eye(1, len(probes.sites), probe)[0]

    def capacities(self, every_criterion: bool) -> tuple[BusCapacity, dict[str, BusCapacity]]:
        """Return the overall capacity, and the capacity under each criterion alone.

        On a large feeder, a bus with no room gets only the criterion that it breaks, unless
        `every_criterion` is true.
        """
        probes, names = self._probes, self._probes.criteria.names
        screened = {n: probes.screen.sizes_kw(n, self._probe, self._profile) for n in names}
        small = len(probes.context.network.nodes) <= _SMALL_FEEDER_NODES
        if not (small or every_criterion) and (no_room := self._without_room(screened)):
            return no_room, {str(no_room.criterion): no_room}
        near_kw, by_criterion = (
            _NEARLY_BINDING_RATIO * min(kw.min() for kw in screened.values()),
            {},
        )
        short, controls_move = probes.steps <= _SHORT_PERIOD_STEPS, probes.context.feeder.has_memory
        cheap = short and small
        for name, sizes_kw in screened.items():
            taps_matter = name == VOLTAGE and controls_move
            thorough = taps_matter if short else sizes_kw.min() <= near_kw
            by_criterion[name] = self._search_criterion(
                name, sizes_kw, _EXTRA_STEPS if thorough else 1, taps_matter
            )
            if cheap:
                by_criterion[name] = self.confirmed(by_criterion[name], [name])
        overall = min(by_criterion.values(), key=lambda limit: limit.kw)
        steady_state = [name for name in names if name != VOLTAGE_CHANGE]
        # The overall size may be smaller than the one at which voltage was searched, and a smaller
        # project can lead to other tap positions.
        if controls_move or (short and not cheap):
            overall = self.confirmed(
                overall, names if short and overall.criterion == VOLTAGE_CHANGE else steady_state
            )
        if overall.criterion:
            by_criterion[overall.criterion] = overall
        return self._zero_if_too_small(overall), {
            name: self._zero_if_too_small(limit) for name, limit in by_criterion.items()
        }

    def _zero_if_too_small(self, limit: BusCapacity) -> BusCapacity:
        """Return the capacity, or 0 kW if a limit holds it below `map.min_kw`."""
        too_small = limit.criterion and limit.kw < self._least_kw
        return replace(limit, kw=0.0) if too_small else limit

    def _without_room(self, screened: Mapping[str, FloatArray]) -> BusCapacity | None:
        """Return a capacity of 0 if the smallest project fails, and otherwise None.

        This takes at most one power flow, at the step and for the criterion that the screen finds
        worst.
        """
        name = min(screened, key=lambda name: screened[name].min())
        step = int(screened[name].argmin())
        if screened[name][step] >= self._least_kw:
            return None
        if (flow := self._flow(step, [name], None, self._least_kw)).holds:
            return None
        criterion, kind, element = self._probes.criteria.cause([name], flow.excess)
        return BusCapacity(0.0, kind, element, step, criterion)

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
        self, name: str, sizes_kw: FloatArray, extra_steps: int, taps_matter: bool
    ) -> BusCapacity:
        """Return the capacity under one criterion, from power flows at its worst steps.

        `sizes_kw` is the screen's estimate for each step. The worst step is searched, and up to
        `extra_steps` more. `taps_matter` says that moving taps make those estimates unreliable.
        """
        order = np.argsort(sizes_kw, kind="stable")[: 1 + extra_steps]
        limit = BusCapacity(ceiling_kw(self._probes.context))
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
            size_kw = limit.kw * self._unit_vector
            flows = probes.run(np.outer(self._profile, size_kw), size_kw, names)
            step = int(np.argmax([flow.excess.max(initial=-np.inf) for flow in flows]))
            if flows[step].holds:
                break
            start = flows[step - 1].controls if step else None
            criterion, kind, element = probes.criteria.cause(names, flows[step].excess)
            lowered = self._lowered_at_step(limit, step, names, limit.kw, start)
            # If the inherited taps fail even with no project, the cause lies in an earlier step.
            share = 1 - RESOLUTION * 2 ** max(retries - _RETRIES_BEFORE_DOUBLING, 0)
            kw = min(lowered.kw or 0.9 * limit.kw, share * limit.kw)
            limit = BusCapacity(whole_grains(max(kw, 0)), kind, element, step, criterion)
            retries += 1
        return limit
