"""The criteria that a project must meet, and how far a power flow exceeds each.

The fleet counts as already installed. Where it breaks a limit by itself, that limit is eased so
that a project only has to make it no worse, unless `limits.strict` is set.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.loop.judging import failure
from cosim.prepare.context import StudyContext
from dss_models.limits.bounds import NOISE, Limits
from dss_models.network.model import ComplexArray
from dss_models.network.readings import OperatingPoint, Readings
from scenarios.arrays import FloatArray

THERMAL, VOLTAGE, VOLTAGE_CHANGE = "thermal", "voltage", "voltage_change"
REVERSE_HEAD, REVERSE_REGULATORS = "reverse_head", "reverse_regulators"
# A power flow that does not converge has this excess, which is above any real one. If the cause is
# a control that never settles, the excess is DIVERGED + 1 + the number of that control.
DIVERGED = 1e9


class Criteria:
    """The criteria of a map, with their limits at each step.

    An *excess* is how far a reading is beyond its limit, in units of 0.001 pu or 1 % of a rating.
    It is negative inside the limit. Where readings have two limits, the excesses over all the upper
    limits come before those under the lower ones.
    """

    def __init__(self, context: StudyContext) -> None:
        self._context, settings, network = context, context.study.map, context.network
        given = context.limits
        self.limits = Limits(given.quantities, given.low.copy(), given.high.copy())
        # The criteria that are the study's own limits, and then those that only a map has.
        self.study_limit_names = [
            THERMAL,
            VOLTAGE,
            *(kind.name for kind in given.quantities.further),
        ]
        self.names = [*self.study_limit_names, VOLTAGE_CHANGE]
        self.names += [f"reverse_{place}" for place in dict.fromkeys(settings.no_reverse_flow)]
        self.most_change_pu = np.where(
            np.isfinite(given.high[0, given.quantities.voltage]),
            settings.voltage_change_percent / 100,
            np.inf,
        )
        self._regulators = [tap.element for tap in context.feeder.start.taps]
        if not self._regulators and REVERSE_REGULATORS in self.names:
            self.names.remove(REVERSE_REGULATORS)
        branch = [network.branches.name[b] for b in network.ammeters.branch]
        # This matrix picks each regulator's ammeters, as [regulator, ammeter].
        self._regulator_ammeters = np.array(
            [[b == name for b in branch] for name in self._regulators], float
        )
        self._forward_sign = np.ones(len(self._regulators))
        steps = len(given.low)
        self._fleet_v_pu = np.zeros((steps, given.quantities.voltage.stop))
        # The forward flow may fall to 0, or to the reverse flow that the fleet alone causes.
        self.least_forward_kw = {
            REVERSE_HEAD: np.zeros((steps, 1)),
            REVERSE_REGULATORS: np.zeros((steps, len(self._regulators))),
        }
        # A regulator's sign is -1 if its first terminal is the one further from the source.
        ends = (network.branches.from_bus, network.branches.to_bus)
        for number, name in enumerate(self._regulators):
            near, far = (
                network.buses.distance[end[network.branches.name.index(name)]] for end in ends
            )
            self._forward_sign[number] = 1 if near <= far else -1
        # Find the conductor and the node at which each ammeter's power is measured.
        admittance = context.feeder.opened.admittance
        node = np.zeros(admittance.conductor.max() + 1, dtype=int)
        node[admittance.conductor[admittance.conductor >= 0]] = admittance.row[
            admittance.conductor >= 0
        ]
        self._conductor = network.ammeters.conductor[:, 0]
        self._node = node[self._conductor]

    def record_fleet_alone(self, step: int, point: OperatingPoint) -> None:
        """Record a step with the fleet alone, as the base that a project is judged against."""
        readings, now = point.readings, slice(step, step + 1)
        if not self._context.study.limits.strict:
            eased = self.limits.during(now).no_worse_than(Readings.stack([readings]))
            self.limits.low[now], self.limits.high[now] = eased.low, eased.high
        self._fleet_v_pu[step] = readings.voltage_pu
        for name in set(self.least_forward_kw) & set(self.names):
            self.least_forward_kw[name][step] = np.minimum(
                self.forward_kw(name, point, point.volts), 0
            )

    def needs_point(self, name: str) -> bool:
        """Return whether judging this criterion needs an operating point as well as readings."""
        return name in self.least_forward_kw

    def forward_kw(self, name: str, point: OperatingPoint, volts: ComplexArray) -> FloatArray:
        """Return the kW that flows away from the source, at the head or through each regulator.

        The regulators' flows are computed at `volts`, as [..., node]. The head's flow is the
        point's own reading.
        """
        if name == REVERSE_HEAD:
            return np.atleast_1d(point.readings.source_kw)
        amps = (point.admittance.conductor_current_matrix @ volts.T).T[..., self._conductor]
        return (
            np.real(volts[..., self._node] * amps.conj())
            @ self._regulator_ammeters.T
            * self._forward_sign
            / 1e3
        )

    def excess(
        self, name: str, step: int, readings: Readings, point: OperatingPoint | None
    ) -> FloatArray:
        """Return the excess of each reading that the criterion `name` limits."""
        quantities = self.limits.quantities
        if name == VOLTAGE_CHANGE:
            change = np.abs(readings.voltage_pu - self._fleet_v_pu[step])
            found = (change - self.most_change_pu) / quantities.scale[0]
        elif point is not None:
            shortfall_kw = self.least_forward_kw[name][step] - self.forward_kw(
                name, point, point.volts
            )
            found = shortfall_kw / quantities.scale[quantities.source.start] - NOISE
        else:
            part = self._part(name)
            values, scale = readings.quantities[part], quantities.scale[part]
            high, low = self.limits.high[step, part], self.limits.low[step, part]
            found = np.concatenate([(values - high) / scale, (low - values) / scale]) - NOISE
        if not readings.converged:
            return np.full(len(found), DIVERGED + 1 + readings.unsettled)
        return np.maximum(found, -DIVERGED)

    def cause(self, names: Sequence[str], excess: FloatArray) -> tuple[str, str, str]:
        """Return the criterion, kind of violation and element that have the largest excess.

        `excess` holds the excesses of the criteria `names`, joined in that order.
        """
        network, index = self._context.network, int(excess.round(4).argmax())
        if excess[index] >= DIVERGED:
            return names[0], *failure(self._context, round(excess[index] - DIVERGED) - 1)
        for name in names:
            if index < (count := self._count(name)):
                break
            index -= count
        if name == VOLTAGE_CHANGE:
            return name, name, network.voltmeters.name[index]
        if name in self.least_forward_kw:
            return (
                name,
                "reverse_flow",
                "vsource.source" if name == REVERSE_HEAD else self._regulators[index],
            )
        side, quantity = divmod(index, count // 2)
        place = self.limits.quantities.locate(self._part(name).start + quantity)[1]
        return name, place.below if side else place.above, place.element

    def for_dispatch(self) -> Limits:
        """Return the limits for a controller, with any ban on reverse flow at the head added."""
        if REVERSE_HEAD not in self.names:
            return self.limits
        low, head = self.limits.low.copy(), self.limits.quantities.source.start
        low[:, head] = np.maximum(low[:, head], self.least_forward_kw[REVERSE_HEAD][:, 0])
        return replace(self.limits, low=low)

    def _part(self, name: str) -> slice:
        """Return the quantities of a criterion. The substation's limits count as thermal."""
        quantities = self.limits.quantities
        if name == THERMAL:
            return slice(quantities.loading.start, quantities.source.stop)
        return quantities.parts[name]

    def _count(self, name: str) -> int:
        """Return the number of excesses that a criterion has."""
        if name in self.least_forward_kw:
            return self.least_forward_kw[name].shape[1]
        if name == VOLTAGE_CHANGE:
            return len(self.most_change_pu)
        return 2 * (self._part(name).stop - self._part(name).start)
