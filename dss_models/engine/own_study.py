"""Run the study that a master file sets up with its own `Set` and `Solve` commands."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dss_models.circuit import Circuit
from dss_models.engine.instance import Engine
from dss_models.engine.metering import LEAST_ITERATIONS, conductor_names
from dss_models.errors import FeederError

MAX_STEPS = 110_000  # enough for a leap year in steps of five minutes
MAX_READINGS = 150_000_000  # voltages and currents over all steps: about 1 GB

_SNAPSHOT_MODES = (0, 7)  # by OpenDSS's numbers: snapshot and direct
_SERIES_MODES = {1: "daily", 2: "yearly", 6: "duty"}


@dataclass(frozen=True)
class OwnStudy:
    """The voltages and currents from the study that a master file sets up.

    Each frame has one row for each step. The index is the end of the step, in milliseconds from
    OpenDSS's hour 0.
    """

    mode: str  # snapshot, daily, yearly or duty
    step_ms: int
    volts: pd.DataFrame  # phasors to ground, by node; NaN if the step did not converge
    amps: pd.DataFrame  # magnitudes, by conductor


def run_own_study(
    circuit: Circuit, steps: int | None = None, advance: Callable[[], None] = lambda: None
) -> OwnStudy:
    """Run the last study that the master solves, or else the one that it leaves ready to solve.

    A time series stops after `steps`, if that is given. `advance` is called after each step, to
    report progress.
    """
    with closing(Engine(circuit)) as engine:
        engine.clear()
        recorder = _Recorder(engine, circuit.source, steps, advance)
        changed_since_solve = True
        for command in circuit.commands:
            if command.role == "solve":
                recorder.solve()
            else:
                engine.send(command.text, command.origin)
            changed_since_solve = command.role != "solve"
        solution = engine.circuit.Solution
        if solution.Mode in _SERIES_MODES and recorder.mode != _SERIES_MODES[solution.Mode]:
            # The master expects one `Solve` for each step, as our own exports do.
            if solution.Number == 1:
                solution.Number = steps or _steps_of_shapes(engine.circuit)
            recorder.solve()
        elif changed_since_solve and recorder.mode == "snapshot":
            recorder.solve()
        return recorder.study()


class _Recorder:
    """Carries out each `Solve` one step at a time, and keeps the steps of the latest study."""

    def __init__(
        self, engine: Engine, source: str, steps: int | None, advance: Callable[[], None]
    ) -> None:
        self.mode = "snapshot"
        self._engine, self._source, self._step_limit, self._advance = engine, source, steps, advance
        self._blocks: list[tuple[pd.DataFrame, pd.DataFrame]] = []
        self._step_ms = self._steps_solved = self._steps_kept = 0

    def solve(self) -> None:
        """Carry out one `Solve`, which continues the latest time series or starts a new study."""
        solution = self._engine.circuit.Solution
        if solution.Mode not in (*_SNAPSHOT_MODES, *_SERIES_MODES):
            return  # a fault or harmonic study leaves no power flow to compare
        mode = _SERIES_MODES.get(solution.Mode, "snapshot")
        continues = self._blocks and _now_ms(solution) >= self._blocks[-1][0].index[-1]
        if mode == "snapshot" or mode != self.mode or not continues:
            self._blocks, self._steps_kept = [], 0
        self.mode, self._step_ms = mode, round(1e3 * solution.StepSize)
        number = solution.Number
        count = (
            1
            if mode == "snapshot"
            else min(number, (self._step_limit or np.inf) - self._steps_kept)
        )
        if mode != "snapshot" and (number < 1 or self._step_ms < 1):
            raise FeederError(
                f"{self._source} sets up {number} steps of {solution.StepSize:g} s. Give its time "
                "series a positive Number and StepSize."
            )
        # OpenDSS's default iteration limits are too low for large feeders. Raising them does not
        # change any result that had already converged.
        solution.MaxIterations = max(solution.MaxIterations, LEAST_ITERATIONS)
        solution.MaxControlIterations = max(solution.MaxControlIterations, LEAST_ITERATIONS)
        if count > 0:
            solution.Number = 1
            self._blocks.append(self._record(int(count)))
            solution.Number = number

    def study(self) -> OwnStudy:
        if not self._blocks:
            raise FeederError(
                f"{self._source} is a study in mode {self._engine.circuit.Solution.ModeID}. Only "
                "the modes snapshot, daily, yearly and duty can be compared; set one of them."
            )
        volts, amps = (pd.concat(frames) for frames in zip(*self._blocks, strict=True))
        return OwnStudy(self.mode, self._step_ms, volts, amps)

    def _record(self, count: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Solve `count` steps, and return their voltages and currents."""
        dss = self._engine.circuit
        self._steps_solved, self._steps_kept = self._steps_solved + count, self._steps_kept + count
        if self._steps_solved > MAX_STEPS:
            raise FeederError(
                f"{self._source} asks for {self._steps_solved:,} steps, and the limit is "
                f"{MAX_STEPS:,}. Lower its Number, or run only its first steps with --master-steps."
            )
        # The nodes and conductors are known only after the first step has been solved.
        converged = self._engine.solve(advance=True)
        nodes, conductors = [name.lower() for name in dss.YNodeOrder], conductor_names(dss)
        width = len(nodes) + len(conductors)
        if self._steps_kept * width > MAX_READINGS:
            raise FeederError(
                f"{self._source} asks for {self._steps_kept:,} steps of {width:,} readings, and "
                f"the limit is {MAX_READINGS:,} readings in all. Run only its first "
                f"{MAX_READINGS // width:,} steps, or fewer, with --master-steps."
            )
        volts = np.full((count, len(nodes)), np.nan, dtype=np.complex64)
        amps = np.full((count, len(conductors)), np.nan, dtype=np.float32)
        ends = []
        for step in range(count):
            converged = self._engine.solve(advance=True) if step else converged
            ends.append(_now_ms(dss.Solution))
            if converged:
                volts[step] = dss.YNodeVarray.view(complex)
                if conductors:
                    amps[step] = np.abs(dss.PDElements.AllCurrents.view(complex))
            self._advance()
        return (
            pd.DataFrame(volts, ends, nodes, copy=False),
            pd.DataFrame(amps, ends, conductors, copy=False),
        )


def _now_ms(solution: Any) -> int:
    return round(3.6e6 * solution.dblHour)


def _steps_of_shapes(dss: Any) -> int:
    """Return the length in steps of the loads' longest shape, or else of the generators'."""
    mode, shape = _SERIES_MODES[dss.Solution.Mode], dss.LoadShapes
    for group in (dss.Loads, dss.Generators):
        properties = dss.ActiveCktElement.Properties
        hours = []
        for name in {properties(mode).Val or properties("daily").Val for _ in group} - {""}:
            shape.Name = name
            hours.append(shape.Npts * shape.HrInterval or shape.TimeArray[-1])
        if hours:
            return max(1, round(3600 * max(hours) / (dss.Solution.StepSize or np.inf)))
    return 1
