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
from scenarios.arrays import FloatArray, IntArray

THERMAL, VOLTAGE, VOLTAGE_CHANGE = "thermal", "voltage", "voltage_change"
REVERSE_HEAD, REVERSE_REGULATORS = "reverse_head", "reverse_regulators"
# A power flow that does not converge has this excess, which is above any real one. If the cause is
# a control that never settles, the excess is DIVERGED + 1 + the number of that control.
DIVERGED = 1e9


class Criteria:
    """The criteria of a map, with their limits at each step.

    An *excess* is how far a reading is beyond its limit, in units of 0.001 pu or 1 % of a rating.
    It is negative inside the limit. A criterion's excesses over all of its upper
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
        # The forward flow may fall to 0, or to the reverse flow that the fleet alone causes.
        self.least_forward_kw = {
            REVERSE_HEAD: np.zeros((steps, 1)),
            REVERSE_REGULATORS: np.zeros((steps, len(self._regulators))),
        }
        # The readings that each criterion limits, with the fleet alone, as [step, reading].
        self.fleet_values = {name: np.zeros((steps, self.count(name))) for name in self.names}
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
        for name in self.names:
            self.fleet_values[name][step] = values = self.values(name, readings, point)
            if name in self.least_forward_kw:
                self.least_forward_kw[name][step] = np.minimum(values, 0)

    def values(self, name: str, readings: Readings, point: OperatingPoint | None) -> FloatArray:
        """Return the readings that a criterion limits. Only the regulators' flows need `point`."""
        if name == REVERSE_REGULATORS:
            assert point is not None
            amps = point.admittance.conductor_current_matrix @ point.volts
            return self.regulator_kw(point.volts, amps)
        if name == REVERSE_HEAD:
            return np.atleast_1d(readings.source_kw)
        if name in (VOLTAGE, VOLTAGE_CHANGE):
            return readings.voltage_pu
        return readings.quantities[self.part(name)]

    def regulator_kw(self, volts: ComplexArray, amps: ComplexArray) -> FloatArray:
        """Return the kW that flows away from the source through each regulator.

        `volts` is [..., node], and `amps` is [..., conductor].
        """
        watts = np.real(volts[..., self._node] * amps[..., self._conductor].conj())
        return watts @ self._regulator_ammeters.T * self._forward_sign / 1e3

    def bounds(
        self, names: Sequence[str], steps: int | IntArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the lowest and highest `values` that hold, and the unit of each one's excess."""
        if len(names) > 1:
            low, high, scale = zip(*(self.bounds([name], steps) for name in names), strict=True)
            return np.hstack(low), np.hstack(high), np.hstack(scale)
        name, scales = names[0], self.limits.quantities.scale
        if name == VOLTAGE_CHANGE:
            v_pu, most = self.fleet_values[name][steps], self.most_change_pu
            return v_pu - most, v_pu + most, scales[self.limits.quantities.voltage]
        if name in self.least_forward_kw:
            least = self.least_forward_kw[name][steps]
            unit = np.full(least.shape[-1], scales[self.limits.quantities.source.start])
            return least - NOISE * unit, least + np.inf, unit
        part = self.part(name)
        noise = NOISE * scales[part]
        return (
            self.limits.low[steps, part] - noise,
            self.limits.high[steps, part] + noise,
            scales[part],
        )

    def excess(self, name: str, step: int, readings: Readings, values: FloatArray) -> FloatArray:
        """Return the excesses of `values`, which the criterion `name` takes from `readings`."""
        if not readings.converged:
            return np.full(2 * len(values), DIVERGED + 1 + readings.unsettled)
        low, high, scale = self.bounds([name], step)
        found = np.concatenate([(values - high) / scale, (low - values) / scale])
        return np.maximum(found, -DIVERGED)

    def cause(self, names: Sequence[str], excess: FloatArray) -> tuple[str, str, str]:
        """Return the criterion, kind of violation and element that have the largest excess.

        `excess` holds the excesses of the criteria `names`, joined in that order.
        """
        network, index = self._context.network, int(excess.round(4).argmax())
        if excess[index] >= DIVERGED:
            return names[0], *failure(self._context, round(excess[index] - DIVERGED) - 1)
        for name in names:
            if index < 2 * (count := self.count(name)):
                break
            index -= 2 * count
        side, index = divmod(index, count)
        if name == VOLTAGE_CHANGE:
            return name, name, network.voltmeters.name[index]
        if name in self.least_forward_kw:
            return (
                name,
                "reverse_flow",
                "vsource.source" if name == REVERSE_HEAD else self._regulators[index],
            )
        place = self.limits.quantities.locate(self.part(name).start + index)[1]
        return name, place.below if side else place.above, place.element

    def for_dispatch(self) -> Limits:
        """Return the limits for a controller, with any ban on reverse flow at the head added."""
        if REVERSE_HEAD not in self.names:
            return self.limits
        low, head = self.limits.low.copy(), self.limits.quantities.source.start
        low[:, head] = np.maximum(low[:, head], self.least_forward_kw[REVERSE_HEAD][:, 0])
        return replace(self.limits, low=low)

    def part(self, name: str) -> slice:
        """Return the quantities of a criterion. The substation's limits count as thermal."""
        quantities = self.limits.quantities
        if name == THERMAL:
            return slice(quantities.loading.start, quantities.source.stop)
        return quantities.parts[name]

    def count(self, name: str) -> int:
        """Return the number of readings that a criterion limits."""
        if name in self.least_forward_kw:
            return self.least_forward_kw[name].shape[1]
        if name == VOLTAGE_CHANGE:
            return len(self.most_change_pu)
        return int(self.part(name).stop - self.part(name).start)
