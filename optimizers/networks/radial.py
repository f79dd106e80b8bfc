"""The branch-flow equations of a balanced equivalent, for all of a horizon's steps at once.

Vectors run over steps, and within a step over places; a branch has the number of the place that it
feeds. P and Q enter the branch, in kW and kvar. v is a voltage squared and l a current squared, so
that l = (P² + Q²) / v at the sending end.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import block_array, coo_array, csr_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from dss_models.network.equivalent import Equivalent
from dss_models.network.model import ComplexArray, FloatArray
from dss_models.network.readings import OperatingPoint

_MOST_ITERATIONS = 15


class Flow(NamedTuple):
    p: Any
    q: Any
    v: Any


@dataclass(frozen=True)
class Radial:
    impedance: ComplexArray
    shunt_kva: ComplexArray  # drawn at 1 pu
    load_kva: ComplexArray  # as OpenDSS found it, less the circuit's own producers
    device_kva: ComplexArray  # injected in the rehearsal
    children: csr_array  # sums the flows that leave each place
    through_ratio: csr_array  # takes each parent's v to the sending end
    source_v: FloatArray  # behind the source's impedance; 0 for every other branch
    loading_per_kva: FloatArray  # [step, ammeter]

    @classmethod
    def of(cls, equivalent: Equivalent, points: Sequence[OperatingPoint]) -> Self:
        size, parent = len(equivalent.bus), equivalent.parent[1:]
        trees = [equivalent.at(point.admittance) for point in points]
        shunt_kva = np.array([tree.shunt_kva for tree in trees])
        np.add.at(shunt_kva.T, parent, np.array([tree.charging_kva[1:] for tree in trees]).T)
        device_kva = np.zeros_like(shunt_kva)
        place = equivalent.place[equivalent.network.sites.bus]
        np.add.at(device_kva.T, place, np.array([point.site_kva for point in points]).T)
        net_kva = np.array([_net_demand_kva(equivalent, point) for point in points])
        source_v = np.zeros(shunt_kva.shape)
        source_v[:, 0] = [_source_pu(equivalent, point) ** 2 for point in points]
        first = size * np.arange(len(points))[:, None]
        entries = ((first + np.arange(1, size)).ravel(), (first + parent).ravel())
        ratio, shape = np.concatenate([tree.ratio[1:] for tree in trees]), (shunt_kva.size,) * 2
        return cls(
            impedance=np.concatenate([tree.impedance for tree in trees]),
            shunt_kva=shunt_kva.ravel(),
            load_kva=(net_kva + device_kva).ravel(),
            device_kva=device_kva.ravel(),
            children=coo_array((np.ones(ratio.size), entries), shape).T.tocsr(),
            through_ratio=coo_array((ratio**2, entries), shape).tocsr(),
            source_v=source_v.ravel(),
            loading_per_kva=np.array([tree.loading_per_kva for tree in trees]),
        )

    def sending_v(self, flow: Flow) -> Any:
        return self.through_ratio @ flow.v + self.source_v

    def current_squared(self, flow: Flow) -> FloatArray:
        return (flow.p**2 + flow.q**2) / self.sending_v(flow)

    def voltage_drop(self, flow: Flow, l2: Any) -> Any:
        """v = v_sending - 2 (R P + X Q) + (R² + X²) l. Each equation is given as what must be 0."""
        z = self.impedance
        drop = 2 * (z.real * flow.p + z.imag * flow.q) - np.abs(z) ** 2 * l2
        return flow.v - self.sending_v(flow) + drop

    def real_balance(self, flow: Flow, l2: Any, injected_kw: Any) -> Any:
        """P = R l + Σ P_children + G v + load - injection."""
        taken = self.impedance.real * l2 + self.shunt_kva.real * flow.v
        return flow.p - self.children @ flow.p - taken - self.load_kva.real + injected_kw

    def reactive_balance(self, flow: Flow, l2: Any, injected_kvar: Any) -> Any:
        """Q = X l + Σ Q_children - B v + load - injection."""
        taken = self.impedance.imag * l2 + self.shunt_kva.imag * flow.v
        return flow.q - self.children @ flow.q - taken - self.load_kva.imag + injected_kvar

    def tangent(self, flow: Flow) -> tuple[Any, FloatArray]:
        """The matrix and constant by which l follows [P, Q, v] near a flow."""
        sending, l2 = self.sending_v(flow), self.current_squared(flow)
        slopes = [diags_array(2 * power / sending) for power in (flow.p, flow.q)]
        by_voltage = diags_array(-l2 / sending)
        matrix = block_array([[*slopes, by_voltage @ self.through_ratio]]).tocsr()
        return matrix, by_voltage @ self.source_v

    def solve(self) -> Flow:
        """The power flow with the rehearsal's injections, by Newton's method."""
        unknowns = np.repeat([0.0, 0.0, 1.0], len(self.impedance))
        for _ in range(_MOST_ITERATIONS):
            flow = Flow(*np.split(unknowns, 3))
            l2 = self.current_squared(flow)
            misses = [
                self.real_balance(flow, l2, self.device_kva.real),
                self.reactive_balance(flow, l2, self.device_kva.imag),
                self.voltage_drop(flow, l2),
            ]
            step = self._jacobian(flow).solve(np.concatenate(misses))
            unknowns = unknowns - step
            if np.abs(step).max() < 1e-6:
                break
        return Flow(*np.split(unknowns, 3))

    def by_demand(self, flow: Flow, gradients: FloatArray) -> FloatArray:
        """Gradients by [P, Q, v] as those by the kW and kvar drawn: [gradient, 2, place]."""
        adjoint = self._jacobian(flow).solve(gradients.T, trans="T").T
        return adjoint.reshape(len(gradients), 3, -1)[:, :2]

    def _jacobian(self, flow: Flow) -> Any:
        z, one = self.impedance, eye_array(len(self.impedance))
        lossless = block_array(
            [
                [one - self.children, None, diags_array(-self.shunt_kva.real)],
                [None, one - self.children, diags_array(-self.shunt_kva.imag)],
                [diags_array(2 * z.real), diags_array(2 * z.imag), one - self.through_ratio],
            ]
        )
        by_current = block_array([[diags_array(part)] for part in (z.real, z.imag, np.abs(z) ** 2)])
        return splu((lossless - by_current @ self.tangent(flow)[0]).tocsc())


def _net_demand_kva(equivalent: Equivalent, point: OperatingPoint) -> ComplexArray:
    """What leaves the wires at each place, whatever kind of element takes it."""
    volts, amps = point.volts, point.admittance.node_current_matrix @ point.volts
    place = equivalent.place[equivalent.node_bus[1:]]
    kva = np.zeros(len(equivalent.bus), dtype=complex)
    np.subtract.at(kva, place[place >= 0], (volts * amps.conj())[1:][place >= 0] / 1e3)
    kva[0] += point.readings.source_kw + 1j * point.readings.source_kvar
    return kva


def _source_pu(equivalent: Equivalent, point: OperatingPoint) -> float:
    readings, meters = point.readings, equivalent.network.voltmeters
    v_pu = np.sqrt(np.mean(readings.voltage_pu[meters.bus == equivalent.bus[0]] ** 2))
    current = (readings.source_kw - 1j * readings.source_kvar) / v_pu
    return float(abs(v_pu + equivalent.tree.impedance[0] * current))
