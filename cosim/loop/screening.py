"""Leave out the few devices that would break a limit before the search has added anything.

One charger on a small service transformer would otherwise make a whole feeder's PV capacity zero.
"""

from dataclasses import replace

import numpy as np

from cosim.loop.run import Run, run_case
from cosim.loop.testbed import Testbed
from cosim.progress import Progress
from dss_models.sensitivity import Sensitivity

# Past both of these the fleet as a whole is too much for the feeder, and that is the answer.
_MOST_SHARE = 0.2
_MOST_ANYWAY = 3
_MOST_ROUNDS = 30
_MOST_GAUGES = 300  # a round


def screen_fleet(testbed: Testbed, progress: Progress) -> tuple[Testbed, list[str]]:
    """A testbed whose static case passes at level 0, and the devices that had to go for that.

    If a few are not enough, it is the testbed as it was.
    """
    if not testbed.study.hca.screen_fleet:
        return testbed, []
    der, study = testbed.study.hca.der, testbed.study
    screened, left_out = testbed, list[str]()
    most = max(_MOST_SHARE * len(testbed.fleet(**{der: 0}).name), _MOST_ANYWAY)
    for _ in range(_MOST_ROUNDS):
        run = run_case(screened, screened.fleet(**{der: 0}), "static", progress, "Screening")
        if run.passed:
            return screened, left_out
        culprits = _culprits(screened, run)
        left_out += culprits
        if not culprits or len(left_out) > most:
            break
        fleet = study.fleet.model_copy(update={"exclude": (*study.fleet.exclude, *left_out)})
        screened = replace(testbed, study=study.model_copy(update={"fleet": fleet}))
    return testbed, []


def _culprits(testbed: Testbed, run: Run) -> list[str]:
    """For each broken limit, the device that adds most to it at its worst step."""
    limits, readings, fleet = testbed.limits, run.readings, run.fleet
    if not fleet.name or not readings.converged.all():
        return []
    severity = limits.severity(readings)
    broken = np.argsort(-severity.max(axis=0), kind="stable")[:_MOST_GAUGES]
    broken = broken[severity.max(axis=0)[broken] > 0]
    worst_step, (sites, column) = (
        severity[:, broken].argmax(axis=0),
        np.unique(fleet.site, False, True),
    )
    found: set[int] = set()
    for step in np.unique(worst_step):
        gauges, p_kw = broken[worst_step == step], readings.device_kw[[step]]
        point = testbed.feeder.rehearse(testbed.profile_pu[[step]], p_kw, 0 * p_kw)[0]
        if not point.readings.converged:
            continue
        phasors = Sensitivity(testbed.network, point, sites).gauges(limits.gauges, gauges)
        outward = np.where(readings.gauges[step, gauges] > limits.high[step, gauges], 1, -1)
        along = np.where(
            limits.gauges.is_loading(gauges), np.exp(-1j * np.angle(phasors.value)), outward
        )
        added = (along[:, None] * phasors.slope[:, 0]).real[:, column] * p_kw
        found.update(added.argmax(axis=1)[added.max(axis=1) > 0].tolist())
    return [fleet.name[device] for device in sorted(found)]
