"""Solve power flows in which continuous taps hold each regulator at the centre of its band.

OpenDSS's own controls do this once they are given very many taps and a very narrow band, and a
solution is accepted when those controls take no further action. They close only 70 % of the
remaining error in each iteration, however, so Newton's method first moves the taps to where they
are expected to settle.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dss_models.engine.instance import Engine, SolutionMethod
from dss_models.network.controls import ControlState, Tap, read_controls, write_ratio
from dss_models.network.elements import primitive_admittance
from dss_models.network.model import ComplexArray, FloatArray
from dss_models.network.regulators import Regulator
from dss_models.network.tap_response import ContinuousTap
from dss_models.syntax import quote

# Half of the width of the narrowed band. With this band, two solutions agree to a millionth of a
# per unit, whatever taps they start from.
RESOLUTION_PU = 5e-7
# The limit is high because OpenDSS's regulators need about a dozen iterations to settle again after
# each capacitor that switches.
MOST_CONTROL_ITERATIONS = 2000

# Capacitor and inverter controls may act this often in one step. It is the same as the limit on
# control iterations with real taps (see `SolutionMethod`).
_MAX_OTHER_CONTROL_ACTIONS = 200
# Capacitors that switch into the same combination of states more often than this are hunting. A few
# visits are allowed, because other controls may still be settling in between.
_MAX_CAPACITOR_STATE_VISITS = 3
# Newton's method is only a shortcut. If it has not converged after this many steps, OpenDSS's
# controls continue from where it stopped.
_MAX_NEWTON_STEPS = 10
# This is enough for a day in steps of five minutes, which has 288 power flows.
_MAX_CACHED_SOLUTIONS = 300
# The change of tap ratio for the finite differences that give the Jacobian. A much smaller change
# would be lost in the power flow's tolerance, and a much larger one would not give the local slope.
_RATIO_PERTURBATION = 1e-3
# The Jacobian's pseudo-inverse ignores singular values below this fraction of the largest. Such a
# weak response comes from parallel regulators that move in opposite directions, and inverting it
# would drive their taps far apart.
_SINGULAR_VALUE_CUTOFF = 1e-3


def continuous_tap_commands(regulators: Sequence[Regulator], method: SolutionMethod) -> list[str]:
    """Return commands that give each regulator a nearly continuous tap and a very narrow band.

    They must follow the command that selects `method`, which would otherwise undo their higher
    limit on control iterations.
    """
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
    """Solves a circuit that has been prepared with `continuous_tap_commands`.

    `volts` is a function that returns the node voltages of the latest power flow, in the order of
    `Network.nodes` with ground first.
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
        self._cached_solutions: dict[bytes, ControlState] = {}
        self.taps: tuple[ContinuousTap, ...] = ()

    def calibrate(self, state: ControlState) -> None:
        """Measure how voltages and admittances depend on the taps, around a solved power flow.

        This finds the Jacobian of the regulators' deviations from their set points with respect to
        their tap ratios, and fits the admittance models in `taps`. The controls are left in
        `state`.
        """
        taps, solution = self._taps_of(state), self._dss.Solution
        before = self._deviations_pu()
        for column, tap in enumerate(taps):
            can_rise = tap.ratio < self._high[column] - _RATIO_PERTURBATION
            perturbation = _RATIO_PERTURBATION if can_rise else -_RATIO_PERTURBATION
            write_ratio(self._dss, tap, tap.ratio + perturbation)
            if self._engine.solve_without_controls():
                slopes = (self._deviations_pu() - before) / perturbation
                self._jacobian[:, column] = np.nan_to_num(slopes)
            write_ratio(self._dss, tap, tap.ratio)
        # A regulator in its reverse mode has no known deviation, so its diagonal entry keeps the
        # ideal slope of 1 or -1.
        unknown = np.flatnonzero(np.isnan(before))
        self._jacobian[unknown, unknown] = self._direction[unknown]
        self._inverses.clear()

        ratios, samples = np.linspace(self._low, self._high, 3), []
        for row in ratios:
            for tap, ratio in zip(taps, row, strict=True):
                write_ratio(self._dss, tap, ratio)
            solution.BuildYMatrix(2, False)  # the whole matrix, with the voltages kept
            samples.append([primitive_admittance(self._dss, tap.element) for tap in taps])
        self.taps = tuple(
            ContinuousTap.fitted(regulator, ratios[:, index], [row[index] for row in samples])
            for index, regulator in enumerate(self._regulators)
        )
        self._engine.run(state.commands())

    def forget(self) -> None:
        """Clear the cached solutions, so that earlier runs cannot affect even the rounding."""
        self._cached_solutions.clear()

    def solve_warm_started(
        self, key: bytes, state: ControlState, other_controls: bool
    ) -> ControlState | None:
        """Call `solve`, starting from the taps of the last solution with the same `key`, if any.

        `key` identifies the loads. A dispatch solves the same loads several times with setpoints
        that differ little, so the earlier taps are a good starting point.
        """
        if (earlier := self._cached_solutions.pop(key, None)) is not None:
            for tap in self._taps_of(state := replace(state, taps=earlier.taps)):
                write_ratio(self._dss, tap, tap.ratio)
        if (found := self.solve(state, other_controls)) is not None:
            self._cached_solutions[key] = found
            if len(self._cached_solutions) > _MAX_CACHED_SOLUTIONS:
                del self._cached_solutions[next(iter(self._cached_solutions))]
        return found

    def solve(self, state: ControlState, other_controls: bool = True) -> ControlState | None:
        """Return the state in which the controls settle, or None if there is no solution.

        `state` is the present state of the controls. If `other_controls` is false, capacitors and
        the circuit's own inverters stay as they are.
        """
        engine, solution = self._engine, self._dss.Solution
        solution.InitSnap()
        solution.MaxControlIterations = MOST_CONTROL_ITERATIONS
        visits, other_actions, use_newton = Counter[object](), 0, True
        for iteration in range(1, MOST_CONTROL_ITERATIONS):
            solution.ControlIterations = iteration
            found = state if engine.solve_without_controls() else None
            if found and use_newton:
                found = self._move_taps_by_newton(found)
            if found is None or not other_controls:
                return found
            solution.CheckControls()
            if solution.ControlActionsDone:
                return found
            state = read_controls(self._dss, found)
            use_newton = state.taps == found.taps
            if use_newton:  # no tap moved, so it was a capacitor or an inverter that acted
                other_actions += 1
                visits[state.capacitors] += state.capacitors != found.capacitors
                if (
                    other_actions > _MAX_OTHER_CONTROL_ACTIONS
                    or visits[state.capacitors] > _MAX_CAPACITOR_STATE_VISITS
                ):
                    break
        if engine.solve_without_controls():
            # Settle the taps first, so that the next control to act is the one that hunts.
            if use_newton:
                self._move_taps_by_newton(state)
            engine.give_up_on_controls()
        return None

    @property
    def _dss(self) -> Any:
        return self._engine.circuit

    def _taps_of(self, state: ControlState) -> list[Tap]:
        return [state.taps[regulator.tap] for regulator in self._regulators]

    def _move_taps_by_newton(self, state: ControlState) -> ControlState | None:
        """Move the taps towards their set points by Newton's method with Broyden's update.

        A power flow follows each move. Return the new state, or None if a power flow diverges. A
        tap takes no part while it is against the end of its range, or may be in reverse mode.
        """
        taps = self._taps_of(state)
        ratios = np.array([tap.ratio for tap in taps])
        free, inverse, last_move = None, np.zeros((0, 0)), None
        for _ in range(_MAX_NEWTON_STEPS):
            deviations = self._deviations_pu()
            rising = deviations * self._direction < 0
            has_range = np.where(rising, ratios < self._high, ratios > self._low)
            movable = has_range & ~np.isnan(deviations)
            errors = deviations[movable]
            if np.abs(errors).max(initial=0) < self._half_band_pu / 2:
                break
            if free is None or last_move is None or (movable != free).any():
                free, inverse = movable, self._inverse_jacobian(movable)
            else:
                step, last_errors = last_move
                change = inverse @ (errors - last_errors)
                # `change` equals `step` if the Jacobian is exact. Skip the update if the taps had
                # under a tenth of the expected effect, because it would divide by almost zero.
                if step @ change > 0.1 * step @ step:
                    inverse = inverse + np.outer(step - change, step @ inverse) / (step @ change)
            new_ratios = ratios.copy()
            new_ratios[free] -= inverse @ errors
            new_ratios = np.clip(new_ratios, self._low, self._high).round(10)
            if np.abs(new_ratios - ratios).max() < self._half_band_pu / 10:
                break
            for index in np.flatnonzero(new_ratios != ratios):
                write_ratio(self._dss, taps[index], new_ratios[index])
            last_move, ratios = ((new_ratios - ratios)[free], errors), new_ratios
            if not self._engine.solve_without_controls():
                return None
        return state.with_ratios(dict(zip(self._tap_indices, ratios.tolist(), strict=True)))

    @cached_property
    def _tap_indices(self) -> list[int]:
        return [regulator.tap for regulator in self._regulators]

    def _inverse_jacobian(self, free: Any) -> FloatArray:
        """Return the pseudo-inverse of the Jacobian for the taps that the mask `free` selects."""
        if (key := free.tobytes()) not in self._inverses:
            self._inverses[key] = np.linalg.pinv(
                self._jacobian[np.ix_(free, free)], _SINGULAR_VALUE_CUTOFF
            )
        return self._inverses[key]

    def _deviations_pu(self) -> FloatArray:
        """Return each regulator's controlled voltage minus its set point, per unit.

        The value is NaN for a regulator that may be in its reverse mode, which is left to OpenDSS.
        """
        dss, volts, deviations = self._dss, self._volts(), []
        for regulator in self._regulators:
            dss.SetActiveElement(regulator.transformer.name)
            amps = dss.ActiveCktElement.Currents.view(complex)
            if regulator.reverse and regulator.forward_kw(volts, amps) <= regulator.threshold_kw:
                deviations.append(np.nan)
            else:
                deviations.append(regulator.deviation(volts, amps, regulator.forward).pu)
        return np.array(deviations)


def _half_band_pu(method: SolutionMethod) -> float:
    """Return half of the narrowed band. It is never less than the power flow's tolerance."""
    return max(RESOLUTION_PU, method.tolerance)
