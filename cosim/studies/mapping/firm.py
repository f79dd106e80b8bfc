"""A bus's firm capacity: what a project may have that never gives way."""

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

_RIVALS, _WITHIN = 8, 1.1  # steps that are run besides the screen's worst, if they are that close
_NEARLY_BINDING = 1.5
_SHORT, _SMALL = 48, 1000  # steps and nodes: within both, every figure is run at every step
_MOST_RETURNS = 8  # to the search, from a time series that fails
_CEILING = 5  # times the loads' nameplate


@dataclass(frozen=True)
class BusCapacity:
    kw: float
    kind: str = "ceiling"
    element: str | None = None
    step: int | None = None
    criterion: str | None = None


def profile_of(context: StudyContext, use: str) -> FloatArray:
    """What a kW of the project injects at each step."""
    sun = context.scenario.solar_pu
    return sun if use == "pv" else np.full(len(sun), 1.0 if use == "generation" else -1.0)


def ceiling_kw(context: StudyContext) -> float:
    nameplate_kw = max(context.network.nameplate_kw.sum(), 100.0)
    return whole_grains(context.study.map.max_kw or _CEILING * nameplate_kw)


class Firm:
    """One use at one probe."""

    def __init__(self, probes: Probes, probe: int, use: str) -> None:
        self._probes, self._probe, self._profile = probes, probe, profile_of(probes.context, use)
        self._least_kw = probes.context.study.map.min_kw
        self._only = np.eye(1, len(probes.sites), probe)[0]

    def limits(self, every_criterion: bool) -> tuple[BusCapacity, dict[str, BusCapacity]]:
        """Overall, and for each criterion. Unless `every_criterion`, a bus of a large feeder that
        has no room gets only the criterion that it breaks."""
        probes, names = self._probes, self._probes.criteria.names
        screened = {n: probes.screen.sizes_kw(n, self._probe, self._profile) for n in names}
        small = len(probes.context.network.nodes) <= _SMALL
        if not (small or every_criterion) and (full := self._without_room(screened)):
            return full, {str(full.criterion): full}
        near_kw, each = _NEARLY_BINDING * min(kw.min() for kw in screened.values()), {}
        short, moving = probes.steps <= _SHORT, probes.context.feeder.has_memory
        cheap = short and small
        for name, sizes_kw in screened.items():
            rugged = name == VOLTAGE and moving
            thorough = rugged if short else sizes_kw.min() <= near_kw
            each[name] = self._searched(name, sizes_kw, _RIVALS if thorough else 1, rugged)
            if cheap:
                each[name] = self.confirmed(each[name], [name])
        overall = min(each.values(), key=lambda limit: limit.kw)
        steady = [name for name in names if name != VOLTAGE_CHANGE]
        if moving or (short and not cheap):  # a smaller project may meet other taps
            overall = self.confirmed(
                overall, names if short and overall.criterion == VOLTAGE_CHANGE else steady
            )
        if overall.criterion:
            each[overall.criterion] = overall
        return self._counted(overall), {name: self._counted(one) for name, one in each.items()}

    def _counted(self, limit: BusCapacity) -> BusCapacity:
        slight = limit.criterion and limit.kw < self._least_kw
        return replace(limit, kw=0.0) if slight else limit

    def _without_room(self, screened: Mapping[str, FloatArray]) -> BusCapacity | None:
        """One power flow settles a bus at which the smallest project fails."""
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
        size_kw = kw * self._only
        return self._probes.flow(step, self._profile[step] * size_kw, size_kw, names, start)

    def _lowered(
        self,
        limit: BusCapacity,
        step: int,
        names: Sequence[str],
        guess_kw: float,
        start: ControlState | None = None,
    ) -> BusCapacity:
        edge = first_failure(partial(self._flow, step, names, start), guess_kw, limit.kw)
        if edge.excess is None:
            return limit
        criterion, kind, element = self._probes.criteria.cause(names, edge.excess)
        return BusCapacity(edge.kw, kind, element, step, criterion)

    def _searched(self, name: str, sizes_kw: FloatArray, rivals: int, rugged: bool) -> BusCapacity:
        order = np.argsort(sizes_kw, kind="stable")[: 1 + rivals]
        limit = BusCapacity(ceiling_kw(self._probes.context))
        for step in order[np.isfinite(sizes_kw[order])].tolist():
            if limit.kw and sizes_kw[step] <= _WITHIN * max(limit.kw, sizes_kw[order[0]]):
                # The screen errs alike at every step, so the size that the worst allows comes next.
                known = step != order[0] and not rugged
                limit = self._lowered(limit, step, [name], limit.kw if known else sizes_kw[step])
        return limit

    def confirmed(self, limit: BusCapacity, names: Sequence[str]) -> BusCapacity:
        """Lower it until the whole period holds, with each step's taps left by the one before."""
        probes, returns = self._probes, 0
        while limit.kw >= self._least_kw or not limit.criterion:
            size_kw = limit.kw * self._only
            flows = probes.run(np.outer(self._profile, size_kw), size_kw, names)
            step = int(np.argmax([flow.excess.max(initial=-np.inf) for flow in flows]))
            if flows[step].holds:
                break
            start = flows[step - 1].controls if step else None
            criterion, kind, element = probes.criteria.cause(names, flows[step].excess)
            lowered = self._lowered(limit, step, names, limit.kw, start)
            # If the inherited taps fail even with no project, the cause lies in an earlier step.
            share = 1 - RESOLUTION * 2 ** max(returns - _MOST_RETURNS // 2, 0)
            kw = min(lowered.kw or 0.9 * limit.kw, share * limit.kw)
            limit = BusCapacity(whole_grains(max(kw, 0)), kind, element, step, criterion)
            returns = returns + 1
        return limit
