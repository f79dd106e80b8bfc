"""Leave out the few devices that would break a limit before the search has added anything.

One charger on a small service transformer would otherwise make a whole feeder's PV capacity zero.
"""

from collections.abc import Sequence

import numpy as np

from cosim.limits.violations import broken_limits
from cosim.loop.closed_loop import run_case
from cosim.loop.run import Run
from cosim.prepare.context import StudyContext
from cosim.progress import Progress
from dss_models.network.sensitivity import JacobianPattern, Sensitivity

# Past both of these the fleet as a whole is too much for the feeder, and that is the answer.
_MOST_SHARE = 0.2  # of the other devices' kW
_MOST_ANYWAY_KW = 30.0
_DOMINANT = 0.3  # the share of all devices' effect on a broken limit that makes one its cause
_MOST_ROUNDS = 10
_MOST_QUANTITIES = 300  # a round


def screen_fleet(
    context: StudyContext, progress: Progress, stretches: Sequence[range] | None = None
) -> tuple[StudyContext, list[str]]:
    """A context without the devices that break a limit at static level 0, and their names."""
    if not context.study.hca.screen_fleet:
        return context, []
    der = context.study.hca.der

    def run_without(names: list[str]) -> Run:
        screened = _without(context, names)
        fleet = screened.fleet(**{der: 0})
        return run_case(screened, fleet, "static", progress, "Screening", stretches)

    left_out: list[str] = []
    run = whole = run_without([])
    most_kw = max(_MOST_SHARE * whole.fleet.rating_kw.sum(), _MOST_ANYWAY_KW)
    for _ in range(_MOST_ROUNDS):
        if run.passed or not (culprits := _culprits(context, run)):
            break
        left_out += culprits
        run = run_without(left_out)
        if whole.fleet.rating_kw.sum() - run.fleet.rating_kw.sum() > most_kw:
            return context, []
    if not run.passed and _only_adds_to_what_was_broken(context, run):
        # Such a feeder has room for nothing, and the question asked is about one kind alone.
        others = sorted(whole.fleet.groups, key=lambda group: not group.counted_in_homes)
        for count in range(1, len(others) + 1):
            if run_without(kinds := [f"{group.kind}*" for group in others[:count]]).passed:
                return _without(context, kinds), kinds
    return _without(context, left_out), left_out


def _without(context: StudyContext, names: list[str]) -> StudyContext:
    return context.with_settings("fleet", exclude=(*context.study.fleet.exclude, *names))


def _only_adds_to_what_was_broken(context: StudyContext, run: Run) -> bool:
    times = context.scenario.timeline.times
    before = broken_limits(context.stated_limits, context.base, times)
    return set(run.violations["kind"]) <= set(before["kind"])


def _culprits(context: StudyContext, run: Run) -> list[str]:
    """For each broken limit, the device that causes it at its worst step, if one does."""
    limits, readings, fleet = context.limits.during(run.steps), run.readings, run.fleet
    if not fleet.name or not readings.converged.all():
        return []
    severity = limits.severity(readings)
    broken = np.argsort(-severity.max(axis=0), kind="stable")[:_MOST_QUANTITIES]
    broken = broken[severity.max(axis=0)[broken] > 0]
    worst_step = severity[:, broken].argmax(axis=0)
    sites, column = np.unique(fleet.site, False, True)
    structure = JacobianPattern(context.network, context.feeder.opened.admittance, sites)
    found: set[int] = set()
    for step in np.unique(worst_step):
        quantities, p_kw = broken[worst_step == step], readings.device_kw[[step]]
        point = context.trial_power_flow(run.steps[[step]], p_kw, 0 * p_kw)[0]
        if not point.readings.converged:
            continue
        phasors = limits.quantities.linearise(Sensitivity(structure, point), quantities)
        outward = np.where(
            readings.quantities[step, quantities] > limits.high[step, quantities], 1, -1
        )
        along = np.where(
            limits.quantities.is_magnitude[quantities],
            np.exp(-1j * np.angle(phasors.value)),
            outward,
        )
        added = (along[:, None] * phasors.slope[:, 0]).real[:, column] * p_kw
        found.update(
            added.argmax(axis=1)[added.max(axis=1) > _DOMINANT * np.abs(added).sum(axis=1)].tolist()
        )
    return [fleet.name[device] for device in sorted(found)]
