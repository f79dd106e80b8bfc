"""Move the taps of many power flows without changing the factorised admittance matrix.

A transformer whose tap is r times the one in the matrix is that transformer behind an ideal one of
ratio r. It sees the *inner* voltage V / r at the tapped winding, and of the current I that it then
draws, I / r comes from the node. Both effects are injected as compensation currents. Arrays have
the case as their last axis.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from dss_models.network.model import Admittance, BoolArray, ComplexArray, FloatArray
from dss_models.network.regulators import Regulator

# The pseudo-inverse of the gains ignores singular values below this fraction of the largest. They
# come from regulators in parallel, whose taps would otherwise be driven far apart.
_SINGULAR_VALUE_CUTOFF = 1e-3


class BatchedTaps:
    """The regulators of a feeder whose `admittance` has its taps at `ratios`."""

    gain: FloatArray  # the derivatives of the deviations by the ratios; set it before `moved`

    def __init__(
        self, regulators: Sequence[Regulator], admittance: Admittance, ratios: FloatArray
    ) -> None:
        self._regulators = list({each.tap: each for each in regulators}.values())
        self.count = len(self._regulators)
        self.indices = np.array([each.tap for each in self._regulators], dtype=np.int64)
        self._reference = ratios[self.indices, None]
        ranges = np.reshape([each.ratio_range for each in self._regulators], (-1, 2))
        self._low, self._high = ranges.T[:, :, None]
        self._direction = np.array([1 if r.raises else -1 for r in self._regulators])[:, None]
        blocks: list[ComplexArray] = [np.zeros((0, 0), complex)]
        nodes, conductors, tapped = list[int](), list[int](), list[int]()
        self._inverses: dict[bytes, FloatArray] = {}
        self._first: list[int] = []
        for number, regulator in enumerate(self._regulators):
            size, width = len(regulator.nodes), regulator.transformer.nodes.shape[1]
            own = regulator.transformer.first_conductor + np.arange(size)
            blocks.append(admittance.siemens[np.isin(admittance.conductor, own)].reshape(size, -1))
            self._first.append(len(nodes))
            nodes += regulator.nodes.tolist()
            conductors += own.tolist()
            on_winding = np.arange(size) // width == regulator.tap_winding - 1
            tapped += np.where(on_winding, number, self.count).tolist()
        self._siemens = csr_array(block_diag(*blocks))
        self._nodes, self.conductors, self._tapped = (
            np.array(each, dtype=np.int64) for each in (nodes, conductors, tapped)
        )
        self._touched, row = np.unique(self._nodes, return_inverse=True)
        self._into_nodes = csr_array(np.eye(len(self._touched))[:, row])

    def inner_state(
        self, volts: ComplexArray, ratios: FloatArray, amps: ComplexArray
    ) -> tuple[ComplexArray, ComplexArray]:
        """Return the inner voltages and currents, given the currents `amps` into `conductors`."""
        relative = self._relative(ratios)
        return volts[self._nodes] / relative, amps * relative

    def solved_amps(self, volts: ComplexArray, ratios: FloatArray) -> ComplexArray:
        """Return the currents into `conductors` in a power flow that has converged fully."""
        relative = self._relative(ratios)
        return self._siemens @ (volts[self._nodes] / relative) / relative

    def updated_state(
        self, volts: ComplexArray, series_volts: ComplexArray
    ) -> tuple[ComplexArray, ComplexArray]:
        """Return the inner voltages and currents after an iteration that used `series_volts`.

        A regulator has almost no impedance, so a current that came from the unconverged V / r would
        be huge, and the iteration would diverge.
        """
        inner_volts = volts[self._nodes] + series_volts
        return inner_volts, self._siemens @ inner_volts

    def compensate(
        self, amps: ComplexArray, inner_volts: ComplexArray, inner: ComplexArray, ratios: FloatArray
    ) -> ComplexArray:
        """Add the compensation currents to the nodes' `amps`, and return the series voltages."""
        relative = self._relative(ratios)
        series_volts = (1 - relative) * inner_volts
        drawn = self._siemens @ series_volts + (1 / relative - 1) * inner
        amps[self._touched] -= self._into_nodes @ drawn
        return series_volts

    def terminal_amps(self, inner: ComplexArray, ratios: FloatArray) -> ComplexArray:
        """Return the currents into `conductors`, given the inner ones."""
        return inner / self._relative(ratios)

    def deviations_pu(self, volts: ComplexArray, amps: ComplexArray) -> FloatArray:
        """Return each regulator's deviation from its forward set point, as [regulator, case]."""
        found = np.zeros((self.count, volts.shape[1]))
        for row, (regulator, first) in enumerate(zip(self._regulators, self._first, strict=True)):
            found[row] = regulator.forward_deviations_pu(volts, amps[first:])
        return found

    def in_forward_mode(self, volts: ComplexArray, amps: ComplexArray) -> BoolArray:
        """Return the cases in which no regulator can have changed to its reverse mode."""
        forward = np.ones(volts.shape[1], bool)
        for regulator, first in zip(self._regulators, self._first, strict=True):
            if regulator.reverse:
                own = first + np.array(regulator.conductors)
                kw = -(amps[own].conj() * volts[self._nodes[own]]).real.sum(axis=0) / 1e3
                forward &= kw > regulator.threshold_kw
        return forward

    def moved(self, ratios: FloatArray, deviations_pu: FloatArray) -> FloatArray:
        """Return the ratios after a Newton step, in which a tap at the end of its range stays."""
        own, moved = ratios[self.indices], ratios.copy()
        rising = deviations_pu * self._direction < 0
        free = np.where(rising, own < self._high, own > self._low).T
        step = self._inverse(np.ones(self.count, bool)) @ deviations_pu
        # Few cases have a tap at an end, and those mostly have the same ones.
        held = ~free.all(axis=1)
        while held.any():
            mask = free[held.argmax()]
            alike = (free == mask).all(axis=1)
            step[:, alike] = self._inverse(mask) @ deviations_pu[:, alike]
            held &= ~alike
        moved[self.indices] = np.clip(own - step, self._low, self._high)
        return moved

    def _inverse(self, free: BoolArray) -> FloatArray:
        """Return the pseudo-inverse of the gains among the `free` taps, with zeros for the rest."""
        if (key := free.tobytes()) not in self._inverses:
            among_free = self.gain * np.outer(free, free)
            self._inverses[key] = np.linalg.pinv(among_free, _SINGULAR_VALUE_CUTOFF).astype(float)
        return self._inverses[key]

    def _relative(self, ratios: FloatArray) -> FloatArray:
        """Return r for each conductor, which is 1 unless it belongs to a tapped winding."""
        relative = np.ones((self.count + 1, ratios.shape[1]))
        relative[:-1] = ratios[self.indices] / self._reference
        return relative[self._tapped]
