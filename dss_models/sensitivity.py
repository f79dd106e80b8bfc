"""How a solved power flow responds to small injections, with taps and capacitors held.

Kirchhoff's law at the nodes, Y V + I_ports(V) = I_source, is linearised in the real and
imaginary parts of V. Loads and devices enter with their true response to voltage, so the result
is the derivative of OpenDSS's own solution. One factorisation serves any number of outputs, at
one back-substitution each.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from dss_models.limits import Gauges
from dss_models.network import ComplexArray, FloatArray, IntArray, Network
from dss_models.readings import OperatingPoint

_LEAK_SIEMENS = 1e-9  # keeps dead and floating sections from making the matrix singular


@dataclass(frozen=True)
class Phasors:
    """Complex outputs, and their derivatives as [output, kW or kvar, site]."""

    value: ComplexArray
    slope: ComplexArray


class Sensitivity:
    """Derivatives with respect to the kW and kvar injected at `sites`, as [output, 2, site]."""

    def __init__(self, network: Network, point: OperatingPoint, sites: IntArray) -> None:
        self._network, self._point = network, point
        self._size = len(point.volts)
        ports = network.ports
        port_volts = point.volts[ports.plus] - point.volts[ports.minus]
        self._port_volts = np.where(np.abs(port_volts) > 1e-3, port_volts, 1e6)
        self._factors = splu(self._jacobian())
        column = np.full(len(network.sites.name), -1)
        column[sites] = np.arange(len(sites))
        self._used = np.flatnonzero(column[ports.site] >= 0)
        self._to_sites = coo_array(
            (ports.share[self._used], (column[ports.site[self._used]], np.arange(self._used.size))),
            shape=(len(sites), self._used.size),
        ).tocsr()

    def gauges(self, gauges: Gauges, chosen: IntArray) -> Phasors:
        """Of any of `Readings.gauges`. Only loadings are complex."""
        value = self._point.readings.gauges[chosen].astype(complex)
        slope = np.zeros((len(chosen), 2, self._to_sites.shape[0]), dtype=complex)
        is_voltage, is_source = chosen < gauges.voltage.stop, chosen >= gauges.source.start
        if is_voltage.any():
            slope[is_voltage] = self.voltage(chosen[is_voltage])
        if (is_loading := ~is_voltage & ~is_source).any():
            current = self.current(chosen[is_loading] - gauges.loading.start)
            value[is_loading], slope[is_loading] = current.value, current.slope
        if is_source.any():
            slope[is_source] = self.source()[chosen[is_source] - gauges.source.start]
        return Phasors(value, slope)

    def voltage(self, voltmeters: IntArray) -> FloatArray:
        """Of voltage magnitudes, in per unit."""
        rows, size = np.arange(len(voltmeters)), len(self._network.voltmeters.name)
        return self.mean_voltage(
            coo_array((np.ones(len(rows)), (rows, voltmeters)), (len(rows), size))
        )

    def mean_voltage(self, shares: Any) -> FloatArray:
        """Of weighted sums of voltage magnitudes, given as [sum, voltmeter]."""
        meters, across = self._network.voltmeters, self._across_voltmeters()
        along = across.conj() / np.maximum(np.abs(across), 1e-9) / meters.base_v
        rows, nodes = np.tile(np.arange(len(along)), 2), np.concatenate([meters.plus, meters.minus])
        of_volts = coo_array(
            (np.concatenate([along, -along]), (rows, nodes)), (len(along), self._size)
        )
        return self._derivative((coo_array(shares) @ of_volts).toarray())

    def phases(self) -> IntArray:
        """0, 1 or 2 for each voltmeter, by its angle: a service's node number does not say."""
        angle = np.angle(self._across_voltmeters() / self._across_voltmeters()[0], deg=True)
        return np.floor((angle + 45) / 60).astype(np.int64) % 3

    def _across_voltmeters(self) -> ComplexArray:
        meters = self._network.voltmeters
        return self._point.volts[meters.plus] - self._point.volts[meters.minus]

    def current(self, ammeters: IntArray) -> Phasors:
        """Of current phasors, in per cent of the rating, at the end that is loaded most."""
        meters, entries = self._network.ammeters, self._point.admittance
        wired = entries.conductor >= 0
        currents = coo_array(
            (entries.siemens[wired], (entries.conductor[wired], entries.column[wired])),
            shape=(entries.conductor.max() + 1, self._size),
        ).tocsr()
        conductor, per_amp = meters.conductor[ammeters], 100 / meters.rating_a[ammeters]
        loading = (currents @ self._point.volts)[conductor] * per_amp
        worst = (np.arange(len(ammeters)), np.abs(loading).argmax(axis=1))
        weights = currents[conductor[worst]].toarray() * per_amp[worst][:, None]
        slope = self._derivative(weights) + 1j * self._derivative(-1j * weights)
        return Phasors(loading[worst], slope)

    def source(self) -> FloatArray:
        """Of the kW and the kvar that the source supplies, in that order."""
        taken = self._branch_weights(self._point.volts) + self._consumption_weights()
        return self._derivative(taken) - np.eye(2)[:, :, None]

    def losses(self) -> FloatArray:
        """Of the kW lost in lines and transformers, as [2, site]."""
        return self._derivative(self._branch_weights(self._point.volts)[:1])[0]

    def loss_curvature(self, kva: ComplexArray) -> FloatArray:
        """How `losses` changes when each site injects this much more. Losses are quadratic in V."""
        ports, amps = self._network.ports, np.zeros(self._size, dtype=complex)
        port_amps = np.conj(1e3 * (self._to_sites.T @ kva) / self._port_volts[self._used])
        np.add.at(amps, ports.plus[self._used], port_amps)
        np.add.at(amps, ports.minus[self._used], -port_amps)
        change = np.concatenate(([0], self._factors.solve(amps[1:].view(float)).view(complex)))
        return self._derivative(self._branch_weights(change)[:1])[0]

    def _branch_weights(self, volts: ComplexArray) -> ComplexArray:
        """Rows w such that Re(w dV) is the change in the kW, and the kvar, that branches take."""
        entries = self._point.admittance
        wired = entries.conductor >= 0
        row, column, siemens = entries.row[wired], entries.column[wired], entries.siemens[wired]
        # S = Σ V[row] conj(y V[column]), so dS = direct dV + conj(mirror dV).
        direct, mirror = np.zeros((2, self._size), dtype=complex)
        np.add.at(direct, row, np.conj(siemens * volts[column]))
        np.add.at(mirror, column, np.conj(volts[row]) * siemens)
        return np.stack([direct + mirror, -1j * (direct - mirror)]) / 1e3

    def _consumption_weights(self) -> ComplexArray:
        """The same for the loads, whose power follows their voltage."""
        ports, (_, growth) = self._network.ports, self._port_power()
        per_volt = np.stack([growth.real, growth.imag]) / self._port_volts / 1e3
        weights = np.zeros((2, self._size), dtype=complex)
        np.add.at(weights.T, ports.plus, per_volt.T)
        np.add.at(weights.T, ports.minus, -per_volt.T)
        return weights

    def _port_power(self) -> tuple[ComplexArray, ComplexArray]:
        """Volt-amperes drawn at each port, and their derivative by the log of its voltage."""
        ports, loads = self._network.ports, self._network.loads
        drawn = -self._point.site_kva[ports.site]
        growth = np.zeros_like(drawn)
        loaded = np.flatnonzero(ports.site < len(loads.name))
        load = ports.site[loaded]
        v_pu = np.abs(self._port_volts[loaded]) / ports.rated_v[loaded]
        held = np.clip(v_pu, loads.v_min_pu[load], loads.v_max_pu[load])
        scale = self._point.load_pu[load] * (v_pu / held) ** 2 * self._network.sites.live[load]
        for unit, nameplate, exponent in (
            (1, loads.kw[load], loads.p_exponent[load]),
            (1j, loads.kvar[load], loads.q_exponent[load]),
        ):
            power = unit * nameplate * scale * held**exponent
            drawn[loaded] += power
            growth[loaded] += power * np.where(v_pu == held, exponent, 2)
        return 1e3 * ports.share * drawn, 1e3 * ports.share * growth

    def _jacobian(self) -> object:
        """Each entry is dI = a dV + b conj(dV), written as a real block of two by two."""
        entries, ports = self._point.admittance, self._network.ports
        drawn, growth = self._port_power()
        port_a = growth.conj() / (2 * np.abs(self._port_volts) ** 2)
        port_b = np.conj((growth / 2 - drawn) / self._port_volts**2)
        every = np.arange(self._size)
        row = np.concatenate([entries.row, every, ports.plus, ports.minus, ports.plus, ports.minus])
        col = np.concatenate(
            [entries.column, every, ports.plus, ports.minus, ports.minus, ports.plus]
        )
        passive = np.concatenate([entries.siemens, np.full(self._size, _LEAK_SIEMENS)])
        a = np.concatenate([passive, port_a, port_a, -port_a, -port_a])
        b = np.concatenate([np.zeros_like(passive), port_b, port_b, -port_b, -port_b])
        off_ground = (row > 0) & (col > 0)
        row, col = 2 * (row[off_ground] - 1), 2 * (col[off_ground] - 1)
        total, difference = (a + b)[off_ground], (a - b)[off_ground]
        return coo_array(
            (
                np.concatenate([total.real, -difference.imag, total.imag, difference.real]),
                (
                    np.concatenate([row, row, row + 1, row + 1]),
                    np.concatenate([col, col + 1, col, col + 1]),
                ),
            ),
            shape=(2 * self._size - 2,) * 2,
        ).tocsc()

    def _derivative(self, weights: ComplexArray) -> FloatArray:
        """Of the outputs Re(weights V), by solving the transposed system."""
        ports = self._network.ports
        right = np.ascontiguousarray(weights[:, 1:].conj()).view(float)
        adjoint = np.zeros((len(weights), self._size), dtype=complex)
        if len(weights):
            solved = self._factors.solve(right.T, trans="T")
            adjoint[:, 1:] = np.ascontiguousarray(solved.T).view(complex)
        across = adjoint[:, ports.plus[self._used]] - adjoint[:, ports.minus[self._used]]
        per_site = 1e3 * (self._to_sites @ np.conj(across / self._port_volts[self._used]).T).T
        return np.stack([per_site.real, per_site.imag], axis=1)
