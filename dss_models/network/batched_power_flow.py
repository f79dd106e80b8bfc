"""Solve many power flows at once on one factorisation of the admittance matrix.

Each case is a step that OpenDSS has solved, plus an injection at one site. With V0 for that step's
voltages, the method iterates on the currents J that are injected at the nodes:

    Y (V - V0) = J(V) - J(V0).

Whatever J leaves out, such as the circuit's own generators, therefore keeps its current, and a case
with no injection gives OpenDSS's own solution. The results choose what OpenDSS is asked to solve,
and are never reported. Arrays have the case as their last axis.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array
from scipy.sparse.linalg import splu

from dss_models.network.batched_taps import BatchedTaps
from dss_models.network.model import BoolArray, ComplexArray, FloatArray, IntArray, Network
from dss_models.network.readings import OperatingPoint
from dss_models.network.regulators import Regulator

# A tiny shunt at every node keeps dead and floating sections from making the matrix singular.
_LEAK_SIEMENS = 1e-9
# Most cases take under ten iterations. One that takes more than this is near voltage collapse.
_MOST_ITERATIONS = 60
_DIVERGED_PU = 10.0  # No iteration that converges moves a voltage this far.
# Under several times its rated current, a regulator on one phase moves the others so much that full
# Newton steps oscillate. The taps therefore make only a share of each, once an iteration after the
# first few has left more than the same share of the error.
_FULL_TAP_MOVES, _TAP_DAMPING = 4, 0.6
# The default of OpenDSS's `vlowpu`, below which a load is its nominal impedance.
_LOW_PU = 0.5
# The change of tap ratio for the finite differences that give the regulators' gains, and the
# tolerance of those power flows, which is OpenDSS's.
_RATIO_PERTURBATION, _GAIN_TOLERANCE_PU = 1e-3, 1e-8


@dataclass(frozen=True)
class SolvedStep:
    """The part of an operating point that a case starts from."""

    volts: ComplexArray
    ratios: FloatArray
    load_kva: ComplexArray  # what each load draws at its rated voltage
    site_kva: ComplexArray  # what the devices at each site inject

    @classmethod
    def of(cls, network: Network, point: OperatingPoint) -> "SolvedStep":
        load_kva = network.loads.kw * point.load_pu + 1j * network.loads.kvar * point.load_q_pu
        return cls(point.volts, point.readings.tap_ratio, load_kva.astype(complex), point.site_kva)


@dataclass(frozen=True)
class Solutions:
    """The solutions of some cases. Those that are not `solved` hold no meaningful values."""

    solved: BoolArray
    volts: ComplexArray  # [node, case]
    ratios: FloatArray  # [tap, case]
    tap_amps: ComplexArray  # the currents into the regulators' conductors
    source_kva: ComplexArray  # what the sources supply


class BatchedPowerFlow:
    """Power flows around some `steps`, which all have the capacitors of the point `reference`."""

    def __init__(
        self,
        network: Network,
        regulators: Sequence[Regulator],
        reference: OperatingPoint,
        steps: Sequence[SolvedStep],
    ) -> None:
        self._network, self._admittance = network, reference.admittance
        admittance, ports, nodes = reference.admittance, network.ports, reference.admittance.nodes
        self._taps = BatchedTaps(regulators, admittance, reference.readings.tap_ratio)
        matrix = csr_array((admittance.siemens, (admittance.row, admittance.column)), (nodes,) * 2)
        # Ground gets the equation V = 0, so that node numbers can index the solution.
        ungrounded = eye_array(nodes, format="csr").multiply(np.arange(nodes) > 0)
        matrix = ungrounded @ matrix @ ungrounded + _LEAK_SIEMENS * eye_array(nodes)
        self._factors = splu(
            csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.1, relax=1, panel_size=1
        )
        self._per_volt_squared = np.maximum(np.abs(network.nominal_volts), 100.0) ** -2
        self._source_nodes = np.setdiff1d(admittance.row[admittance.conductor < 0], [0])
        self._source_siemens = admittance.node_current_matrix[self._source_nodes]
        self._volts = np.array([step.volts for step in steps]).T.copy()
        self._ratios = np.array([step.ratios for step in steps]).T.copy()

        site_kva = np.array([step.site_kva for step in steps]).T
        load_count = len(network.loads.name)
        used = np.flatnonzero((ports.site < load_count) | site_kva[ports.site].any(axis=1))
        site, share = ports.site[used], 1e3 * ports.share[used, None]
        load_kva = np.zeros(site_kva.shape, complex)
        load_kva[:load_count] = np.array([step.load_kva for step in steps]).T
        load_kva *= network.sites.live[:, None]
        self._device_va: ComplexArray = site_kva[site] * share
        self._load_va: ComplexArray = (load_kva[site] * share).astype(complex)
        entries = np.repeat([1.0, -1.0], len(used))
        ends = np.tile(np.arange(len(used)), 2), np.append(ports.plus[used], ports.minus[used])
        self._across = csr_array((entries, ends), (len(used), nodes))
        self._into_nodes = self._across.T.tocsr()
        self._rated_v, loads = ports.rated_v[used, None], network.loads
        self._v_min_pu, self._v_max_pu, self._p_exponent, self._q_exponent = (
            np.append(values, 1.0)[np.minimum(site, load_count), None]
            for values in (loads.v_min_pu, loads.v_max_pu, loads.p_exponent, loads.q_exponent)
        )
        self._jumps = np.append(loads.jumps, False)[np.minimum(site, load_count), None]
        self._same_exponents = np.array_equal(self._p_exponent, self._q_exponent)
        self._first_port = np.searchsorted(ports.site, np.arange(len(network.sites.name) + 1))

        self._tap_amps = self._taps.solved_amps(self._volts, self._ratios)
        inner = self._taps.inner_state(self._volts, self._ratios, self._tap_amps)
        self._amps = self._port_amps(self._volts, self._device_va, self._load_va)
        self._taps.compensate(self._amps, *inner, self._ratios)
        self._taps.gain = self._measured_gain()

    def solve(
        self,
        steps: IntArray,
        sites: IntArray,
        kw: FloatArray,
        regulate: bool,
        tolerance_pu: float,
        guess: ComplexArray | None = None,
    ) -> Solutions:
        """Solve the cases in which each of `sites` injects `kw` more in one of `steps`.

        With `regulate`, the taps hold their set points, and otherwise they stay. `guess` is a first
        guess of the solutions' `change`, such as a multiple of that in a similar case.
        """
        taps, count = self._taps, len(steps)
        volts, ratios = self._volts[:, steps], self._ratios[:, steps]
        tap_amps = self._tap_amps[:, steps]
        if guess is not None:
            more = np.split(guess, np.cumsum([len(volts), len(ratios)]))
            volts, ratios, tap_amps = volts + more[0], ratios + more[1].real, tap_amps + more[2]
        # These arrays keep only the cases that have not yet converged.
        by_case: list[Any] = [
            np.arange(count),
            *(a[:, steps] for a in (self._volts, self._amps, self._device_va, self._load_va)),
            *self._site_ports(sites, kw),
        ]
        found = Solutions(
            np.zeros(count, bool),
            self._volts[:, steps],
            self._ratios[:, steps],
            self._tap_amps[:, steps],
            np.zeros(count, complex),
        )
        inner_volts, inner_amps = taps.inner_state(volts, ratios, tap_amps)
        error, share = np.full(count, np.inf), np.ones(count)
        for iteration in range(_MOST_ITERATIONS):
            case, base_volts, base_amps, device_va, load_va, plus, minus, va = by_case
            amps, column = self._port_amps(volts, device_va, load_va), np.arange(len(case))
            injected = _current(va, volts[plus, column] - volts[minus, column])
            for port in range(len(plus)):
                amps[plus[port], column] += injected[port]
                amps[minus[port], column] -= injected[port]
            series_volts = taps.compensate(amps, inner_volts, inner_amps, ratios)
            at_sources = amps[self._source_nodes]
            amps -= base_amps
            amps[0] = 0
            before, volts = volts, np.add(base_volts, self._factors.solve(amps), order="C")
            last_error, error = error, self._largest_pu(volts - before)
            inner_volts, inner_amps = taps.updated_state(volts, series_volts)
            tap_amps, is_modelled = taps.terminal_amps(inner_amps, ratios), np.ones(len(case), bool)
            if regulate and taps.count:
                is_modelled = taps.in_forward_mode(volts, tap_amps)
                moved = taps.moved(ratios, share * taps.deviations_pu(volts, tap_amps))
                error, ratios = np.maximum(error, np.abs(moved - ratios).max(axis=0) / share), moved
                if iteration >= _FULL_TAP_MOVES:
                    share[error > _TAP_DAMPING * last_error] = _TAP_DAMPING
            done, going = error < tolerance_pu, (tolerance_pu <= error) & (error < _DIVERGED_PU)
            if going.all():
                continue
            supplied = self._source_siemens @ volts - at_sources
            kva = (volts[self._source_nodes] * supplied.conj()).sum(axis=0) / 1e3
            parts = (is_modelled, volts, ratios, tap_amps, kva)
            for whole, part in zip(vars(found).values(), parts, strict=True):
                whole[..., case[done]] = part[..., done]
            if not going.any():
                break
            error, share = error[going], share[going]
            volts, ratios, inner_volts, inner_amps, *by_case = (
                a.compress(going, -1) for a in (volts, ratios, inner_volts, inner_amps, *by_case)
            )
        return found

    def change(self, steps: IntArray, solutions: Solutions) -> ComplexArray:
        """Return how the voltages, ratios and regulators' currents differ from those of `steps`."""
        after = solutions.volts, solutions.ratios, solutions.tap_amps
        before = self._volts, self._ratios, self._tap_amps
        return np.vstack([a - b[:, steps] for a, b in zip(after, before, strict=True)])

    def conductor_amps(self, solutions: Solutions) -> ComplexArray:
        """Return the current in every conductor, as [conductor, case]."""
        amps = self._admittance.conductor_current_matrix @ solutions.volts
        amps[self._taps.conductors] = solutions.tap_amps
        return amps

    def _largest_pu(self, volts: ComplexArray) -> FloatArray:
        """Return the largest magnitude in each case, in per unit."""
        squares = (volts.real**2 + volts.imag**2).T
        return np.sqrt(np.multiply(squares, self._per_volt_squared, order="C").max(axis=1))

    def _site_ports(self, sites: IntArray, kw: FloatArray) -> tuple[IntArray, IntArray, FloatArray]:
        """Return the two nodes and the watts of each case's ports, padded with idle ports."""
        ports, first, end = self._network.ports, *(self._first_port[sites + n] for n in (0, 1))
        port = first + np.arange((end - first).max(initial=0))[:, None]
        exists, port = port < end, np.minimum(port, end - 1)
        return ports.plus[port], ports.minus[port], 1e3 * kw * ports.share[port] * exists

    def _port_amps(
        self, volts: ComplexArray, device_va: ComplexArray, load_va: ComplexArray
    ) -> ComplexArray:
        """Return the currents that the loads and the devices inject at the nodes."""
        across = self._across @ volts
        v_pu = np.abs(across) / self._rated_v
        drawn = load_va * self._load_share(v_pu, self._p_exponent)
        if not self._same_exponents:
            drawn.imag = load_va.imag * self._load_share(v_pu, self._q_exponent)
        return self._into_nodes @ _current(device_va - drawn, across)

    def _load_share(self, v_pu: FloatArray, exponent: FloatArray) -> FloatArray:
        """Return the share of its rated power that each load draws, by OpenDSS's rules.

        Above its range a load is an impedance. Below, its current falls in a straight line to that
        of its nominal impedance at `_LOW_PU`.
        """
        clipped_pu = np.clip(v_pu, self._v_min_pu, self._v_max_pu)
        share, varies = (v_pu / clipped_pu) ** 2, np.flatnonzero(exponent)
        has_jumped = self._jumps[varies] & (v_pu != clipped_pu)[varies]
        share[varies] *= np.where(has_jumped, 1, clipped_pu[varies] ** exponent[varies])
        if (low := v_pu < self._v_min_pu).any():
            port = np.nonzero(low)[0]
            v, v_min = v_pu[low], self._v_min_pu[port, 0]
            edge_exponent = np.where(self._jumps[port, 0], 0, exponent[port, 0])
            slope = (v_min ** (edge_exponent - 1) - _LOW_PU) / np.maximum(v_min - _LOW_PU, 1e-9)
            share[low] = v * np.where(v > _LOW_PU, _LOW_PU + slope * (v - _LOW_PU), v)
        return share

    def _measured_gain(self) -> FloatArray:
        """Return the derivatives of the regulators' deviations by their ratios, at one step."""
        taps = self._taps
        first = np.zeros(taps.count + 1, dtype=np.int64)
        rows = len(self._volts) + len(self._ratios) + len(self._tap_amps)
        guess = np.zeros((rows, len(first)), complex)
        guess[len(self._volts) + taps.indices, np.arange(taps.count)] = _RATIO_PERTURBATION
        found = self.solve(first, first, np.zeros(len(first)), False, _GAIN_TOLERANCE_PU, guess)
        deviations = taps.deviations_pu(found.volts, found.tap_amps)
        return (deviations[:, :-1] - deviations[:, -1:]) / _RATIO_PERTURBATION


def _current(va: ComplexArray | FloatArray, volts: ComplexArray) -> ComplexArray:
    """Return I = conj(S / V), which is zero across a dead port."""
    return va.conj() * volts * (1 / (volts.real**2 + volts.imag**2 + 1e-9))
