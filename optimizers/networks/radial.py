"""The branch-flow equations of a balanced equivalent, for all of a horizon's steps at once.

A *place* is a bus of the equivalent, and place 0 is the source's bus. A branch has the number of
the place that it feeds, so branch 0 is the source's impedance. Vectors run over steps, and within a
step over places.

P and Q enter a branch, in kW and kvar, and R + jX is its impedance. v is a voltage squared. l (`l2`
in the code) is a current squared, so that l = (P² + Q²) / v at the sending end. G and B are a
place's shunt conductance and susceptance. Each equation is returned as its residual, which is 0
where the equation holds.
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

# Newton's method converges in a few iterations from a flat start. This stops one that diverges.
_MOST_ITERATIONS = 15


class Flow(NamedTuple):
    """P and Q of every branch and v of every place, as numbers or as a program's expressions."""

    p: Any
    q: Any
    v: Any


@dataclass(frozen=True)
class Radial:
    """The coefficients of the branch-flow equations, with an entry for each step and place."""

    impedance: ComplexArray
    shunt_kva: ComplexArray  # the power that each place's shunts draw at 1 pu
    load_kva: ComplexArray  # the load in OpenDSS, less the circuit's own generation
    device_kva: ComplexArray  # what the devices injected in the trial power flow
    children: csr_array  # this matrix sums the flows that leave each place
    through_ratio: csr_array  # this matrix gives n² times the parent's v, for a turns ratio n
    source_v: FloatArray  # v behind the source's impedance, and 0 for every other branch
    loading_per_kva: FloatArray  # [step, ammeter]

    @classmethod
    def of(cls, equivalent: Equivalent, points: Sequence[OperatingPoint]) -> Self:
        """Build the equations with the taps, capacitors and loads of each operating point."""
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
        """Return v at the sending end of each branch, after its turns ratio."""
        return self.through_ratio @ flow.v + self.source_v

    def current_squared(self, flow: Flow) -> FloatArray:
        """Return l = (P² + Q²) / v_sending."""
        return (flow.p**2 + flow.q**2) / self.sending_v(flow)

    def voltage_drop(self, flow: Flow, l2: Any) -> Any:
        """v = v_sending - 2 (R P + X Q) + (R² + X²) l."""
        z = self.impedance
        drop = 2 * (z.real * flow.p + z.imag * flow.q) - np.abs(z) ** 2 * l2
        return flow.v - self.sending_v(flow) + drop

    def real_balance(self, flow: Flow, l2: Any, injected_kw: Any) -> Any:
        """P = R l + Σ P_children + G v + load - injection."""
        consumed = self.impedance.real * l2 + self.shunt_kva.real * flow.v
        return flow.p - self.children @ flow.p - consumed - self.load_kva.real + injected_kw

    def reactive_balance(self, flow: Flow, l2: Any, injected_kvar: Any) -> Any:
        """Q = X l + Σ Q_children - B v + load - injection."""
        consumed = self.impedance.imag * l2 + self.shunt_kva.imag * flow.v
        return flow.q - self.children @ flow.q - consumed - self.load_kva.imag + injected_kvar

    def tangent(self, flow: Flow) -> tuple[Any, FloatArray]:
        """Return the matrix A and constant b of the linearisation l ≈ A [P, Q, v] + b at `flow`."""
        sending, l2 = self.sending_v(flow), self.current_squared(flow)
        slopes = [diags_array(2 * power / sending) for power in (flow.p, flow.q)]
        by_voltage = diags_array(-l2 / sending)
        matrix = block_array([[*slopes, by_voltage @ self.through_ratio]]).tocsr()
        return matrix, by_voltage @ self.source_v

    def solve(self) -> Flow:
        """Solve the equations by Newton's method, with the injections of the trial power flow."""
        unknowns = np.repeat([0.0, 0.0, 1.0], len(self.impedance))
        for _ in range(_MOST_ITERATIONS):
            flow = Flow(*np.split(unknowns, 3))
            l2 = self.current_squared(flow)
            residuals = [
                self.real_balance(flow, l2, self.device_kva.real),
                self.reactive_balance(flow, l2, self.device_kva.imag),
                self.voltage_drop(flow, l2),
            ]
            step = self._jacobian(flow).solve(np.concatenate(residuals))
            unknowns = unknowns - step
            if np.abs(step).max() < 1e-6:
                break
        return Flow(*np.split(unknowns, 3))

    def demand_gradients(self, flow: Flow, gradients: FloatArray) -> FloatArray:
        """Turn gradients with respect to [P, Q, v] into gradients with respect to demand.

        The result is [gradient, kW or kvar, step and place].
        """
        adjoint = self._jacobian(flow).solve(gradients.T, trans="T").T
        return adjoint.reshape(len(gradients), 3, -1)[:, :2]

    def _jacobian(self, flow: Flow) -> Any:
        """Return the LU factors of the Jacobian of the three equations at `flow`."""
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
    """Return the net power that is drawn from the network at each place, by any element."""
    volts, amps = point.volts, point.admittance.node_current_matrix @ point.volts
    place = equivalent.place[equivalent.node_bus[1:]]
    kva = np.zeros(len(equivalent.bus), dtype=complex)
    np.subtract.at(kva, place[place >= 0], (volts * amps.conj())[1:][place >= 0] / 1e3)
    kva[0] += point.readings.source_kw + 1j * point.readings.source_kvar
    return kva


def _source_pu(equivalent: Equivalent, point: OperatingPoint) -> float:
    """Return the per-unit voltage behind the source's impedance."""
    readings, meters = point.readings, equivalent.network.voltmeters
    v_pu = np.sqrt(np.mean(readings.voltage_pu[meters.bus == equivalent.bus[0]] ** 2))
    current = (readings.source_kw - 1j * readings.source_kvar) / v_pu
    return float(abs(v_pu + equivalent.tree.impedance[0] * current))
