"""Calculate how taps that hold their set points respond to a small change in the power flow.

A change dt in the tap ratios changes the node voltages by R dt, and each control's deviation from
its set point by M dt. Suppose that an injection, with the taps fixed, changes the node voltages by
dV and the deviations by G dV. The taps then move by dt = -M⁻¹ G dV, which leaves every deviation at
zero.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dss_models.network.model import ComplexArray, FloatArray, IntArray
from dss_models.network.regulators import Deviation, Regulator

# A regulator within this distance of its set point is taken to be holding it. This is twice the
# widest half band that a continuous tap is given, which is the loosest power-flow tolerance.
_AT_SETPOINT_PU = 2e-4
# The pseudo-inverse of M ignores singular values below this fraction of the largest. M is almost
# singular where regulators in parallel control the same voltage.
_SINGULAR_VALUE_CUTOFF = 1e-6


@dataclass(frozen=True)
class ContinuousTap:
    """A regulator, and its transformer's admittance at a ratio t: Y = Y0 + Y1 / t + Y2 / t²."""

    regulator: Regulator
    siemens: ComplexArray  # [power of 1 / t, conductor, conductor]

    @classmethod
    def fitted(
        cls, regulator: Regulator, ratios: FloatArray, siemens: Sequence[ComplexArray]
    ) -> Self:
        """Fit Y0, Y1 and Y2 to the admittance matrices that OpenDSS gives at three ratios."""
        powers = np.vander(1 / ratios, 3, increasing=True)
        return cls(regulator, np.tensordot(np.linalg.inv(powers), np.array(siemens), 1))

    def admittance(self, ratio: float) -> ComplexArray:
        return self.siemens[0] + self.siemens[1] / ratio + self.siemens[2] / ratio**2

    def admittance_slope(self, ratio: float) -> ComplexArray:
        """Return dY/dt at the ratio t."""
        return -self.siemens[1] / ratio**2 - 2 * self.siemens[2] / ratio**3

    def regulated_deviation(self, volts: ComplexArray, ratio: float) -> Deviation | None:
        """Return the deviation that the tap is keeping at zero, or None if it is not regulating.

        A tap is not regulating at the end of its range, or when it is away from its set point, as
        it is in a reverse mode other than cogeneration.
        """
        regulator = self.regulator
        if not regulator.ratio_range[0] < ratio < regulator.ratio_range[1]:
            return None
        amps = self.admittance(ratio) @ volts[regulator.nodes]
        modes = (regulator.forward, regulator.reverse if regulator.cogeneration else None)
        deviations = (regulator.deviation(volts, amps, mode) for mode in modes if mode)
        nearest = min(deviations, key=lambda deviation: abs(deviation.pu))
        return nearest if abs(nearest.pu) < _AT_SETPOINT_PU else None


class TapResponse:
    """The linear response of the regulating taps at one operating point.

    `ratios` and `volts` are the tap ratios and node voltages at that point. `solved` is a function
    that turns currents injected at the nodes into the changes of voltage that they cause.
    """

    def __init__(
        self,
        taps: Sequence[ContinuousTap],
        ratios: FloatArray,
        volts: ComplexArray,
        solved: Callable[[ComplexArray], ComplexArray],
    ) -> None:
        deviations = (
            (tap, tap.regulated_deviation(volts, ratios[tap.regulator.tap])) for tap in taps
        )
        regulating = [(tap, deviation) for tap, deviation in deviations if deviation]
        gradient, drawn = np.zeros((2, len(regulating), len(volts)), dtype=complex)
        self._transformer_amps_per_ratio: list[tuple[int, ComplexArray]] = []
        direct_gain = np.zeros(len(regulating))
        for row, (tap, deviation) in enumerate(regulating):
            regulator, ratio = tap.regulator, ratios[tap.regulator.tap]
            amps = tap.admittance_slope(ratio) @ volts[regulator.nodes]
            self._transformer_amps_per_ratio.append((regulator.transformer.first_conductor, amps))
            np.add.at(drawn[row], regulator.nodes, amps)
            compensator = deviation.per_amp * tap.admittance(ratio)[deviation.conductor]
            np.add.at(gradient[row], regulator.nodes, compensator)
            gradient[row, list(deviation.nodes)] += deviation.per_volt * np.array([1, -1])
            direct_gain[row] = (deviation.per_amp * amps[deviation.conductor]).real
        # G depends on only these few nodes.
        self._sensed_nodes = np.flatnonzero(gradient.any(axis=0))
        self._gradient = gradient[:, self._sensed_nodes]  # G
        self._volts_per_ratio = solved(-drawn)  # R, as [tap, node]
        self._kva_per_ratio = drawn.conj() @ volts / 1e3
        gain = (gradient @ self._volts_per_ratio.T).real + np.diag(direct_gain)  # M
        self._inverse_gain = np.linalg.pinv(gain, _SINGULAR_VALUE_CUTOFF)

    def weights(self, weights: ComplexArray, per_ratio: FloatArray | float = 0.0) -> ComplexArray:
        """Fold the taps' response into the weights of some linear outputs.

        An output changes by Re(weights dV) + per_ratio dt, with `per_ratio` as [output, tap]. The
        returned weights give that whole change, taps included, when they are applied to the dV that
        was calculated with the taps fixed.
        """
        effect = (weights @ self._volts_per_ratio.T).real + per_ratio
        regulated = weights.copy()
        regulated[:, self._sensed_nodes] -= effect @ self._inverse_gain @ self._gradient
        return regulated

    def response(self, held: ComplexArray) -> ComplexArray:
        """Add the effect of the taps' response to changes of the node voltages.

        Each row of `held` is one set of changes, calculated with the taps held fixed.
        """
        moves = -(held[:, self._sensed_nodes] @ self._gradient.T).real @ self._inverse_gain.T
        return held + moves @ self._volts_per_ratio

    def amps_per_ratio(self, conductors: IntArray) -> ComplexArray:
        """Return the derivative of current by tap ratio at fixed voltages, as [conductor, tap].

        It is zero except in the conductors of the regulator's own transformer.
        """
        derivatives = np.zeros(
            (len(conductors), len(self._transformer_amps_per_ratio)), dtype=complex
        )
        for column, (first, amps) in enumerate(self._transformer_amps_per_ratio):
            in_transformer = (first <= conductors) & (conductors < first + len(amps))
            derivatives[in_transformer, column] = amps[conductors[in_transformer] - first]
        return derivatives

    def losses_per_ratio(self) -> FloatArray:
        """Return the derivative of losses by tap ratio at fixed voltages, as [kW or kvar, tap]."""
        return np.stack([self._kva_per_ratio.real, self._kva_per_ratio.imag])
