"""Solve one step of a driven circuit: choose where to start, let the controls act, and read it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from dss_models.engine.driven import Detail, DrivenCircuit
from dss_models.engine.first_guess import LEAST_LOADS, FirstGuess
from dss_models.engine.instance import METHODS, SolutionMethod
from dss_models.engine.opening import OpenedCircuit
from dss_models.engine.setpoint import SetpointSolver
from dss_models.network.controls import ControlState, read_controls
from dss_models.network.model import ComplexArray
from dss_models.network.readings import Readings

# Which of the circuit's own controls may act in a step. "regulators" applies only in the setpoint
# mode, and otherwise acts as "none".
Acting: TypeAlias = Literal["all", "regulators", "none"]

# This is enough for a day in steps of five minutes, which has 288 power flows.
_MOST_SOLUTIONS = 300
# A solution takes about 60 bytes for each node, so this holds them all to about 150 MB. It still
# leaves room for an hourly day on 100,000 nodes.
_MOST_NODE_SOLUTIONS = 2_500_000


@dataclass(frozen=True)
class _Solution:
    """A power flow that OpenDSS has solved."""

    inputs: Hashable  # all that it depends on, apart from the loads
    readings: Readings
    volts: ComplexArray
    controls: ControlState


class StepSolver:
    """Solves the step that has been pushed into `driven`."""

    def __init__(
        self, driven: DrivenCircuit, opened: OpenedCircuit, setpoints: SetpointSolver | None
    ) -> None:
        self._driven, self._usual, self._setpoints = driven, opened.method, setpoints
        is_large = len(opened.network.loads.name) >= LEAST_LOADS
        self._needs_first_guess = is_large and not opened.existing.producers
        self._first_guess: FirstGuess | None = None
        nodes = max(driven.dss.NumNodes, 1)
        self._capacity = min(_MOST_SOLUTIONS, _MOST_NODE_SOLUTIONS // nodes)
        self._latest: dict[Hashable, _Solution] = {}  # by the loads, the least recently used first
        self._is_predicted = False  # whether the next step starts from a prediction of its solution

    def calibrate(self, state: ControlState) -> None:
        """Build the models that predict solutions, for the present loads and the controls' `state`.

        This must be repeated whenever OpenDSS gives the loads other admittances.
        """
        if self._setpoints:
            self._setpoints.calibrate(state)
        taps_are_predicted = self._setpoints and self._setpoints.taps
        if self._needs_first_guess and self._driven.is_driven and not taps_are_predicted:
            self._first_guess = FirstGuess(self._driven)

    def forget(self) -> None:
        """Drop the kept solutions, so that earlier runs cannot affect even the rounding."""
        self._latest.clear()
        self._is_predicted = False

    def start_from(self, volts: ComplexArray) -> None:
        """Start the next step from these voltages and the present taps, with no own prediction."""
        self.forget()
        self._driven.start_from(volts)
        self._is_predicted = True

    def solve(self, acting: Acting = "all", detail: Detail = "all") -> Readings:
        """Solve the step, starting from the circuit's present voltages and controls."""
        engine = self._driven.engine
        if self._is_predicted or not (self._first_guess and engine.has_first_guess):
            return self._driven.read(self._converging_method(acting), detail)
        self._first_guess.write(self._usual.tolerance)
        with engine.equations.confirming():
            return self._driven.read(self._converging_method(acting), detail)

    def solve_or_recall(self, acting: Acting, source_pu: float, detail: Detail = "all") -> Readings:
        """Solve a step that does not depend on the one before it, unless its solution is known.

        A dispatch solves the same loads in each round, with setpoints that differ little, and the
        run then repeats its last round. The latest solution for each set of loads is therefore
        kept. `source_pu` is the voltage to which the source has been set.
        """
        driven, present = self._driven, self._driven.controls
        taps_settle = bool(self._setpoints and self._setpoints.taps) and acting != "none"
        held = present.closed.tobytes(), None if taps_settle else present.ratios.tobytes()
        loads, inputs = driven.own_inputs(), (driven.injections(), held, acting, source_pu, detail)
        known = self._latest.pop(loads, None)
        if known and known.inputs == inputs:
            self._latest[loads] = known
            driven.recall(known.volts, known.controls)
            return known.readings
        # Otherwise the step starts from the one before it, as it does in the export. That matters
        # to a load whose model jumps at Vmaxpu or Vminpu, which can give two solutions.
        if known and taps_settle:
            driven.move_to(replace(present, taps=known.controls.taps))
            driven.start_from(known.volts)
        readings = self.solve(acting, detail)
        if readings.converged:
            self._latest[loads] = _Solution(inputs, readings, driven.volts, driven.controls)
            if len(self._latest) > self._capacity:
                del self._latest[next(iter(self._latest))]
        else:
            driven.move_to(present)
        return readings

    def _converging_method(self, acting: Acting) -> SolutionMethod | None:
        """Solve the power flow, and return the method that converged, or None if it failed.

        The circuit's usual solution method is tried first, and then the later ones in METHODS.
        """
        usual, driven, engine = self._usual, self._driven, self._driven.engine
        for method in METHODS[METHODS.index(usual) :]:
            if method != usual:
                engine.run([str(method)])
            settled = self._settled_controls(acting)
            if method != usual:
                engine.run([str(usual)])
            if settled:
                driven.controls = settled
                return method
            # Undo any tap changes, which followed the voltages of a failed solution.
            driven.restore(driven.controls)
            if engine.unsettled:  # A control hunts, and would do so with any method.
                break
        return None

    def _settled_controls(self, acting: Acting) -> ControlState | None:
        """Solve, and return the state in which the controls come to rest, or None on failure."""
        driven, is_predicted, self._is_predicted = self._driven, self._is_predicted, False
        if self._setpoints and acting != "none":
            return self._setpoints.solve(driven.controls, acting == "all", is_predicted)
        if not driven.engine.solve(frozen=acting != "all"):
            return None
        acted = driven.dss.Solution.ControlIterations > 1
        return read_controls(driven.dss, driven.controls) if acted else driven.controls
