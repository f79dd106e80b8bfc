"""Power flows in which each regulator holds the centre of its band, with a continuous tap.

OpenDSS's own controls do this once they are given very many taps and a very narrow band, and they
have the last word on every power flow. They close only 70 % of the gap in each iteration, however,
so Newton's method first brings the taps to where they are expected to settle.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dss_models.engine.instance import Engine, SolutionMethod
from dss_models.network.controls import ControlState, Tap, read_controls, write_ratio
from dss_models.network.elements import own_admittance
from dss_models.network.model import ComplexArray, FloatArray
from dss_models.network.regulators import Regulator
from dss_models.network.tap_response import ContinuousTap
from dss_models.syntax import quote

# Half of the band. Two solutions then agree to a millionth, whatever taps they start from.
RESOLUTION_PU = 5e-7
# Each capacitor that switches costs OpenDSS's regulators a dozen iterations.
MOST_CONTROL_ITERATIONS = 2000

_MOST_OTHER_ACTIONS = 200  # of capacitors and inverters: as many as with real taps
_MOST_RETURNS = 3  # to one state of the capacitors, after which they are hunting
_MOST_NEWTON_STEPS = 10
_MOST_REMEMBERED = 300  # power flows: a day at five minutes
_NUDGE = 1e-3  # of a ratio, for the differences that make the Jacobian
_WEAKEST_GAIN = 1e-3  # a weaker response is that of parallel regulators to opposite moves


def continuous_tap_commands(regulators: Sequence[Regulator], method: SolutionMethod) -> list[str]:
    """What makes a circuit hold its set points. It follows the command that sets `method`."""
    half_band_pu, commands = _half_band_pu(method), []
    for regulator in regulators:
        low, high = regulator.ratio_range
        taps, band_v = round(2 * (high - low) / half_band_pu), 2 * half_band_pu
        band_v /= regulator.pu_per_volt
        commands += [
            f"edit {quote(regulator.transformer.name)} wdg={regulator.tap_winding} numtaps={taps}",
            # With no delay the regulators move together, and settle before any capacitor acts.
            f"edit {quote(regulator.name)} band={band_v:.8g} revband={band_v:.8g} "
            f"maxtapchange={taps} delay=0 inversetime=no",
        ]
    # A dead time would make a capacitor remember that it opened in an earlier step.
    return [
        *commands,
        "batchedit capcontrol..* deadtime=0",
        f"set maxcontroliter={MOST_CONTROL_ITERATIONS}",
    ]


class SetpointSolver:
    """It solves a circuit that `continuous_tap_commands` has prepared.

    `volts` gives the voltage of each surveyed node in the latest power flow.
    """

    def __init__(
        self,
        engine: Engine,
        regulators: Sequence[Regulator],
        method: SolutionMethod,
        volts: Callable[[], ComplexArray],
    ) -> None:
        self._engine, self._volts, self._half_band_pu = engine, volts, _half_band_pu(method)
        self._regulators = list({each.tap: each for each in regulators}.values())
        self._low, self._high = np.reshape([r.ratio_range for r in self._regulators], (-1, 2)).T
        self._direction = np.array([1 if each.raises else -1 for each in self._regulators])
        self._jacobian = np.diag(self._direction.astype(float))
        self._inverses: dict[bytes, FloatArray] = {}
        self._solved: dict[bytes, ControlState] = {}
        self.taps: tuple[ContinuousTap, ...] = ()

    def calibrate(self, state: ControlState) -> None:
        """Measure how the voltages and admittances follow the taps, around a solved power flow."""
        taps, solution = self._taps_of(state), self._dss.Solution
        before = self._deviations_pu()
        for column, tap in enumerate(taps):
            nudge = _NUDGE if tap.ratio < self._high[column] - _NUDGE else -_NUDGE
            write_ratio(self._dss, tap, tap.ratio + nudge)
            if self._engine.flow():
                slopes = (self._deviations_pu() - before) / nudge
                self._jacobian[:, column] = np.nan_to_num(slopes)
            write_ratio(self._dss, tap, tap.ratio)
        # What a regulator in reverse would measure is unknown, and no longer matters.
        unknown = np.flatnonzero(np.isnan(before))
        self._jacobian[unknown, unknown] = self._direction[unknown]
        self._inverses.clear()

        ratios, samples = np.linspace(self._low, self._high, 3), []
        for row in ratios:
            for tap, ratio in zip(taps, row, strict=True):
                write_ratio(self._dss, tap, ratio)
            solution.BuildYMatrix(2, False)  # the whole matrix, with the voltages kept
            samples.append([own_admittance(self._dss, tap.element) for tap in taps])
        self.taps = tuple(
            ContinuousTap.fitted(regulator, ratios[:, index], [row[index] for row in samples])
            for index, regulator in enumerate(self._regulators)
        )
        self._engine.run(state.commands())

    def forget(self) -> None:
        """So that a run does not depend, even in its rounding, on those before it."""
        self._solved.clear()

    def solve_again(
        self, key: bytes, state: ControlState, other_controls: bool
    ) -> ControlState | None:
        """As `solve`, but from the taps of the last power flow with this key, if there was one.

        A dispatch solves the same loads several times over, with setpoints that differ little.
        """
        if (earlier := self._solved.pop(key, None)) is not None:
            for tap in self._taps_of(state := replace(state, taps=earlier.taps)):
                write_ratio(self._dss, tap, tap.ratio)
        if (found := self.solve(state, other_controls)) is not None:
            self._solved[key] = found
            if len(self._solved) > _MOST_REMEMBERED:
                del self._solved[next(iter(self._solved))]
        return found

    def solve(self, state: ControlState, other_controls: bool = True) -> ControlState | None:
        """From the controls' present state to the one in which they settle; None if they do not.

        Without `other_controls`, capacitors and the circuit's own inverters stay as they are.
        """
        engine, solution = self._engine, self._dss.Solution
        solution.InitSnap()
        solution.MaxControlIterations = MOST_CONTROL_ITERATIONS
        returns, other_actions, predict = Counter[object](), 0, True
        for iteration in range(1, MOST_CONTROL_ITERATIONS):
            solution.ControlIterations = iteration
            found = state if engine.flow() else None
            if found and predict:
                found = self._predicted(found)
            if found is None or not other_controls:
                return found
            solution.CheckControls()
            if solution.ControlActionsDone:
                return found
            state = read_controls(self._dss, found)
            if predict := state.taps == found.taps:  # so it was another control that acted
                other_actions += 1
                returns[state.capacitors] += state.capacitors != found.capacitors
                if other_actions > _MOST_OTHER_ACTIONS or returns[state.capacitors] > _MOST_RETURNS:
                    break
        if engine.flow():
            if predict:  # so that the next control to act is the one that hunts
                self._predicted(state)
            engine.give_up_on_controls()
        return None

    @property
    def _dss(self) -> Any:
        return self._engine.circuit

    def _taps_of(self, state: ControlState) -> list[Tap]:
        return [state.taps[regulator.tap] for regulator in self._regulators]

    def _predicted(self, state: ControlState) -> ControlState | None:
        """Move the taps by Newton's method with Broyden's update, solving after each move."""
        taps = self._taps_of(state)
        ratios = np.array([tap.ratio for tap in taps])
        free, inverse, moved = None, np.zeros((0, 0)), None
        for _ in range(_MOST_NEWTON_STEPS):
            deviations = self._deviations_pu()
            rising = deviations * self._direction < 0
            now = np.where(rising, ratios < self._high, ratios > self._low) & ~np.isnan(deviations)
            errors = deviations[now]
            if np.abs(errors).max(initial=0) < self._half_band_pu / 2:
                break
            if free is None or moved is None or (now != free).any():
                free, inverse = now, self._inverse(now)
            else:
                step, change = moved[0], inverse @ (errors - moved[1])
                if step @ change > 0.1 * step @ step:  # otherwise the taps did not act as expected
                    inverse = inverse + np.outer(step - change, step @ inverse) / (step @ change)
            wanted = ratios.copy()
            wanted[free] -= inverse @ errors
            wanted = np.clip(wanted, self._low, self._high).round(10)
            if np.abs(wanted - ratios).max() < self._half_band_pu / 10:
                break
            for index in np.flatnonzero(wanted != ratios):
                write_ratio(self._dss, taps[index], wanted[index])
            moved, ratios = ((wanted - ratios)[free], errors), wanted
            if not self._engine.flow():
                return None
        return state.with_ratios(dict(zip(self._indices, ratios.tolist(), strict=True)))

    @cached_property
    def _indices(self) -> list[int]:
        return [regulator.tap for regulator in self._regulators]

    def _inverse(self, free: Any) -> FloatArray:
        if (key := free.tobytes()) not in self._inverses:
            self._inverses[key] = np.linalg.pinv(self._jacobian[np.ix_(free, free)], _WEAKEST_GAIN)
        return self._inverses[key]

    def _deviations_pu(self) -> FloatArray:
        """NaN for a regulator that may be in its reverse mode, which is left to OpenDSS."""
        dss, volts, found = self._dss, self._volts(), []
        for regulator in self._regulators:
            dss.SetActiveElement(regulator.transformer.name)
            amps = dss.ActiveCktElement.Currents.view(complex)
            if regulator.reverse and regulator.forward_kw(volts, amps) <= regulator.threshold_kw:
                found.append(np.nan)
            else:
                found.append(regulator.deviation(volts, amps, regulator.forward).pu)
        return np.array(found)


def _half_band_pu(method: SolutionMethod) -> float:
    """No band can be narrower than the power flow is exact."""
    return max(RESOLUTION_PU, method.tolerance)
