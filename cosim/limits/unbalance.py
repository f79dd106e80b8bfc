"""A limit on voltage unbalance: the negative-sequence voltage over the positive-sequence one."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.limits.phasor_limit import Meter, PhasorLimit, PhasorSum
from cosim.limits.voltage import judged_buses
from dss_models.engine.opening import OpenedCircuit
from dss_models.network.model import ComplexArray, IntArray, Ports

# V1 = (Va + a Vb + a² Vc) / 3 and V2 = (Va + a² Vb + a Vc) / 3, where a turns a phasor by 120°.
_POSITIVE = np.exp(2j * np.pi / 3 * np.arange(3)) / 3
_NEGATIVE = _POSITIVE.conj()
# Three conductors are three phases if V1 is at least this share of their mean magnitude. It is 1
# for a balanced set, and at most 2/3 for three wires that are fed from one phase.
_LEAST_POSITIVE_SHARE = 0.75


class UnbalanceLimit(PhasorLimit):
    """100 |V2| / |V1| <= the limit, at each three-phase bus whose voltage counts."""

    name, quantity, unit = "unbalance", "voltage unbalance", "%"
    setting, example = "unbalance_percent", 2.0
    description = (
        "The highest negative-sequence voltage at a three-phase bus, in per cent of its "
        "positive-sequence voltage."
    )
    price_part = "voltage"
    scale = 0.1  # which is 0.001 pu of negative-sequence voltage, as for the voltage limits

    def __init__(self, settings: Any, circuit: OpenedCircuit) -> None:
        super().__init__(settings, circuit)
        self.tolerance = 100 * settings.base_tolerance_pu

    def meters(self, circuit: OpenedCircuit) -> Iterator[Meter]:
        network, (sites, ports) = circuit.network, circuit.network.whole_buses
        across = circuit.volts[ports.plus] - circuit.volts[ports.minus]
        judged = judged_buses(self.settings, network)[sites.bus]
        for site in np.flatnonzero((sites.phases == 3) & judged):
            bus, phases = sites.bus[site], np.flatnonzero(ports.site == site)
            # Node numbers need not follow the phases' order, so the larger sequence is V1.
            negative, positive = sorted(
                (_NEGATIVE, _POSITIVE), key=lambda weights: abs(weights @ across[phases])
            )
            size = np.abs(across[phases]).mean()
            if abs(positive @ across[phases]) > _LEAST_POSITIVE_SHARE * size:
                name = network.buses.name[bus]
                v2, v1 = (_sum_of(ports, phases, w) for w in (100 * negative, positive))
                yield Meter(name, name, v2, v1)

    def margin(self, voltage_pu: float, percent: float) -> float:
        """If each phase's magnitude moves by up to m, V2 moves by up to 2/3 m."""
        return 100 * 2 / 3 * voltage_pu


def _sum_of(ports: Ports, phases: IntArray, weights: ComplexArray) -> PhasorSum:
    """Return the weighted sum of the voltages across some ports."""
    by_node: Any = Counter()
    for phase, weight in zip(phases, weights, strict=True):
        by_node[ports.plus[phase]] += weight
        by_node[ports.minus[phase]] -= weight
    return PhasorSum(volts=by_node)
