"""Estimate from sensitivities the kW that each bus could inject or draw at each step.

These linear estimates are never reported. They rank the steps, and give the size
at which each search begins. A *probe* is a test injection at one of the buses being mapped.
"""

from collections.abc import Sequence

import numpy as np

from cosim.studies.mapping.probes import Probes
from cosim.studies.mapping.project_criteria import (
    REVERSE_REGULATORS,
    THERMAL,
    VOLTAGE,
    VOLTAGE_CHANGE,
)
from dss_models.limits.bounds import NOISE
from dss_models.network.model import ComplexArray
from dss_models.network.readings import OperatingPoint
from dss_models.network.sensitivity import JacobianPattern, Sensitivity
from scenarios.arrays import FloatArray

_TINY = 1e-30  # avoids dividing by zero where a probe has no effect on a reading
# A screen of only the nearest limits takes at most this many readings at each step, among those
# within this many units of excess of a limit. A kW seldom moves a reading further than that.
_MOST_NEAREST, _NEAR_EXCESS = 32, 0.2


class LinearScreen:
    """The linear estimates for each criterion, direction and step, at the `chosen` probes.

    With `only_nearest`, it looks only at the few readings that are almost at one of the study's
    limits. That takes one back-substitution for each of those, in place of one for each probe.
    """

    def __init__(self, probes: Probes, chosen: Sequence[int], only_nearest: bool = False) -> None:
        context, self._column = probes.context, {probe: n for n, probe in enumerate(chosen)}
        self._network, self._criteria = context.network, probes.criteria
        sites = probes.sites[list(chosen)]
        self._structure = JacobianPattern(context.network, context.feeder.opened.admittance, sites)
        shape = (2, probes.steps, len(sites))  # injecting, then drawing
        self._kw = {name: np.full(shape, np.inf) for name in probes.criteria.names}
        for step in range(probes.steps):
            point = probes.point_with_fleet_alone(step)
            if not point.readings.converged:
                for kw in self._kw.values():
                    kw[:, step] = 0
            elif only_nearest:
                self._add_nearest(step, point)
            else:
                self._add(step, point)

    def sizes_kw(self, name: str, probe: int, profile: FloatArray) -> FloatArray:
        """Return, by step, the size at which a project with this profile reaches a criterion."""
        kw = np.where(profile > 0, *self._kw[name][:, :, self._column[probe]])
        return np.divide(kw, np.abs(profile), out=np.full(len(kw), np.inf), where=profile != 0)

    def _add_nearest(self, step: int, point: OperatingPoint) -> None:
        """Make one step's estimates from the readings that are nearest to their limits."""
        limits, values = self._criteria.limits, point.readings.quantities
        quantities = limits.quantities
        up = limits.high[step] - values + NOISE * quantities.scale
        down = values - limits.low[step] + NOISE * quantities.scale
        room = np.minimum(up, down) / quantities.scale
        nearest = np.argsort(room, kind="stable")[:_MOST_NEAREST]
        if not len(nearest := nearest[room[nearest] < _NEAR_EXCESS]):
            return
        found = quantities.linearise(Sensitivity(self._structure, point), nearest)
        along = np.where(quantities.is_magnitude[nearest], np.exp(-1j * np.angle(found.value)), 1)
        slope = np.real(along * found.slope[:, 0].T)
        for name in self._criteria.study_limit_names:
            part = self._criteria.part(name)
            if (own := (part.start <= nearest) & (nearest < part.stop)).any():
                chosen = nearest[own]
                self._kw[name][:, step] = _limit_reached(slope[:, own], up[chosen], down[chosen])

    def _add(self, step: int, point: OperatingPoint) -> None:
        """Make one step's estimates from its operating point with the fleet alone."""
        criteria, sensitivity = self._criteria, Sensitivity(self._structure, point)
        quantities, values = criteria.limits.quantities, point.readings.quantities
        up = criteria.limits.high[step] - values + NOISE * quantities.scale
        down = values - criteria.limits.low[step] + NOISE * quantities.scale
        response = sensitivity.response()
        slope, head = sensitivity.voltage_change(response), quantities.source.start
        regulated = sensitivity.regulated(response)
        regulated_slope = sensitivity.voltage_change(regulated)
        import_slope = np.full((len(response), 1), -1.0)  # each kW injected is a kW less imported
        estimates_kw = {
            VOLTAGE: _limit_reached(
                regulated_slope, up[quantities.voltage], down[quantities.voltage]
            ),
            VOLTAGE_CHANGE: _limit_reached(slope, criteria.most_change_pu, criteria.most_change_pu),
            THERMAL: np.minimum(
                self._ampacity(
                    point, response, regulated, criteria.limits.high[step, quantities.loading]
                ),
                _limit_reached(import_slope, up[[head]], down[[head]]),
            ),
        }
        for kind in quantities.further:
            volts = point.volts + np.vstack([0 * point.volts, regulated])
            phasors = kind.phasors(volts, (point.admittance.conductor_current_matrix @ volts.T).T)
            most = criteria.limits.high[step, quantities.parts[kind.name]]
            estimates_kw[kind.name] = _magnitude_reached(phasors[0], phasors[1:] - phasors[0], most)
        for name in set(criteria.least_forward_kw) & set(criteria.names):
            now, moved = criteria.values(name, point.readings, point), import_slope
            if name == REVERSE_REGULATORS:
                volts = point.volts + response
                amps = (point.admittance.conductor_current_matrix @ volts.T).T
                moved = criteria.regulator_kw(volts, amps) - now
            room = now - criteria.least_forward_kw[name][step]
            estimates_kw[name] = _limit_reached(moved, room + np.inf, room)
        for name, kw in estimates_kw.items():
            self._kw[name][:, step] = kw

    def _ampacity(
        self,
        point: OperatingPoint,
        response: ComplexArray,
        regulated: ComplexArray,
        most: FloatArray,
    ) -> FloatArray:
        """Return the kW, injected and drawn, at which the first branch reaches its limit.

        `most` is each branch's limit in percent. Only the conductor that is now loaded most is
        checked in each branch. `regulated` is the `response` with the taps at their set points.
        """
        meters, currents = self._network.ammeters, point.admittance.conductor_current_matrix
        loading = (currents @ point.volts)[meters.conductor] * 100 / meters.rating_a
        counted = np.flatnonzero(np.isfinite(most) & np.isfinite(meters.rating_a).any(axis=1))
        end = (
            counted,
            np.where(np.isfinite(meters.rating_a), np.abs(loading), -1)[counted].argmax(1),
        )
        now, conductor = loading[end], meters.conductor[end]
        change = (currents[conductor] @ regulated.T).T
        # The matrix has the taps before they move, so a regulator's own current needs `response`.
        for tap in point.continuous_taps:
            first = tap.regulator.transformer.first_conductor
            own = (first <= conductor) & (conductor < first + len(tap.regulator.nodes))
            change[:, own] = (currents[conductor[own]] @ response.T).T
        change *= 100 / meters.rating_a[end]
        return _magnitude_reached(now, change, most[counted])


def _magnitude_reached(now: ComplexArray, per_kw: ComplexArray, most: FloatArray) -> FloatArray:
    """Return the kW, injected and drawn, at which the first of some phasors reaches its limit.

    These are the two roots s of |now + s per_kw| = most, with `per_kw` as [site, phasor].
    """
    a, b = np.abs(per_kw) ** 2 + _TINY, (per_kw * now.conj()).real
    root = np.sqrt(b**2 + a * np.maximum(most**2 - np.abs(now) ** 2, 0))
    return np.array([(root - b) / a, (root + b) / a]).min(axis=2, initial=np.inf)


def _limit_reached(slope: FloatArray, up: FloatArray, down: FloatArray) -> FloatArray:
    """Return the kW, injected and drawn, at which the first of some readings reaches its limit.

    `slope` is the change per kW injected, as [site, reading]. `up` and `down` are how far each
    reading may rise and fall.
    """
    rising, size = slope > 0, np.abs(slope) + _TINY
    rooms = np.where(rising, up, down), np.where(rising, down, up)
    return np.array([(np.maximum(room, 0) / size).min(axis=1) for room in rooms])
