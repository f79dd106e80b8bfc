"""How taps that hold their set points answer a small change in the power flow.

A move dt of the taps changes the node voltages by R dt, and each control's deviation from its set
point by M dt. If an injection alone would change the deviations by G dV, the taps move by
dt = -M⁻¹ G dV, which leaves every deviation at zero.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dss_models.network.model import ComplexArray, FloatArray, IntArray
from dss_models.network.regulators import Deviation, Regulator

_AT_SETPOINT_PU = 2e-4  # twice the widest half band that a continuous tap is given
_WEAKEST_GAIN = 1e-6


@dataclass(frozen=True)
class ContinuousTap:
    """A regulator, and its transformer's admittance at a ratio t: Y = Y0 + Y1 / t + Y2 / t²."""

    regulator: Regulator
    siemens: ComplexArray  # [power of 1 / t, conductor, conductor]

    @classmethod
    def fitted(
        cls, regulator: Regulator, ratios: FloatArray, siemens: Sequence[ComplexArray]
    ) -> Self:
        """To OpenDSS's own admittance matrix at three ratios."""
        powers = np.vander(1 / ratios, 3, increasing=True)
        return cls(regulator, np.tensordot(np.linalg.inv(powers), np.array(siemens), 1))

    def admittance(self, ratio: float) -> ComplexArray:
        return self.siemens[0] + self.siemens[1] / ratio + self.siemens[2] / ratio**2

    def admittance_slope(self, ratio: float) -> ComplexArray:
        return -self.siemens[1] / ratio**2 - 2 * self.siemens[2] / ratio**3

    def held(self, volts: ComplexArray, ratio: float) -> Deviation | None:
        """The deviation that it keeps at zero; None at the end of its range, or in reverse."""
        regulator = self.regulator
        if not regulator.ratio_range[0] < ratio < regulator.ratio_range[1]:
            return None
        amps = self.admittance(ratio) @ volts[regulator.nodes]
        modes = (regulator.forward, regulator.reverse if regulator.cogeneration else None)
        deviations = (regulator.deviation(volts, amps, mode) for mode in modes if mode)
        nearest = min(deviations, key=lambda deviation: abs(deviation.pu))
        return nearest if abs(nearest.pu) < _AT_SETPOINT_PU else None


class TapResponse:
    """At one operating point. `solved` turns currents injected at the nodes into their voltages."""

    def __init__(
        self,
        taps: Sequence[ContinuousTap],
        ratios: FloatArray,
        volts: ComplexArray,
        solved: Callable[[ComplexArray], ComplexArray],
    ) -> None:
        found = ((tap, tap.held(volts, ratios[tap.regulator.tap])) for tap in taps)
        moving = [(tap, deviation) for tap, deviation in found if deviation]
        gradient, drawn = np.zeros((2, len(moving), len(volts)), dtype=complex)
        self._own_amps: list[tuple[int, ComplexArray]] = []
        own_gain = np.zeros(len(moving))
        for row, (tap, deviation) in enumerate(moving):
            regulator, ratio = tap.regulator, ratios[tap.regulator.tap]
            amps = tap.admittance_slope(ratio) @ volts[regulator.nodes]
            self._own_amps.append((regulator.transformer.first_conductor, amps))
            np.add.at(drawn[row], regulator.nodes, amps)
            compensator = deviation.per_amp * tap.admittance(ratio)[deviation.conductor]
            np.add.at(gradient[row], regulator.nodes, compensator)
            gradient[row, list(deviation.nodes)] += deviation.per_volt * np.array([1, -1])
            own_gain[row] = (deviation.per_amp * amps[deviation.conductor]).real
        self._sensed = np.flatnonzero(gradient.any(axis=0))  # the few nodes that G depends on
        self._gradient, self._volts_per_ratio = gradient[:, self._sensed], solved(-drawn)
        self._kva_per_ratio = drawn.conj() @ volts / 1e3
        gain = (gradient @ self._volts_per_ratio.T).real + np.diag(own_gain)
        self._inverse_gain = np.linalg.pinv(gain, _WEAKEST_GAIN)

    def weights(self, weights: ComplexArray, per_ratio: FloatArray | float = 0.0) -> ComplexArray:
        """Weights that give, with the taps held, what these give with the taps responding.

        An output changes by Re(weights dV) + per_ratio dt, with `per_ratio` as [output, tap].
        """
        effect = (weights @ self._volts_per_ratio.T).real + per_ratio
        regulated = weights.copy()
        regulated[:, self._sensed] -= effect @ self._inverse_gain @ self._gradient
        return regulated

    def response(self, held: ComplexArray) -> ComplexArray:
        """Changes of the node voltages, one to a row, once the taps have answered them."""
        moves = -(held[:, self._sensed] @ self._gradient.T).real @ self._inverse_gain.T
        return held + moves @ self._volts_per_ratio

    def amps_per_ratio(self, conductors: IntArray) -> ComplexArray:
        """[conductor, tap], at constant voltages. Only a regulator's own currents change so."""
        found = np.zeros((len(conductors), len(self._own_amps)), dtype=complex)
        for column, (first, amps) in enumerate(self._own_amps):
            own = (first <= conductors) & (conductors < first + len(amps))
            found[own, column] = amps[conductors[own] - first]
        return found

    def losses_per_ratio(self) -> FloatArray:
        """[kW or kvar, tap], at constant voltages."""
        return np.stack([self._kva_per_ratio.real, self._kva_per_ratio.imag])
