"""OpenDSS contexts: checked, unable to start a program, and reused because they keep memory."""

import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal

import opendssdirect
from dss import DSSException

from dss_models.circuit import Circuit
from dss_models.errors import FeederError

_CONTROLS_OFF = -1
CONTROL_LIMIT_REACHED = 485  # OpenDSS's error number for controls that never settle

_idle_contexts: list[Any] = []


@dataclass(frozen=True)
class SolutionMethod:
    """How a power flow is solved."""

    algorithm: Literal["normal", "newton"]
    tolerance: float

    def __str__(self) -> str:
        return (
            "set maxiterations=200 maxcontroliter=200 controlmode=static "
            f"algorithm={self.algorithm} tolerance={self.tolerance:g}"
        )


# In order of preference. 1e-8 is tight enough that a replay from another first guess takes the
# same tap decisions. Some circuits never get that close, and 1e-4 is OpenDSS's default.
METHODS = (
    SolutionMethod("normal", 1e-8),
    SolutionMethod("newton", 1e-8),
    SolutionMethod("normal", 1e-4),
    SolutionMethod("newton", 1e-4),
)


class Engine:
    """One OpenDSS context, with a scratch folder that takes whatever OpenDSS writes."""

    def __init__(self, circuit: Circuit) -> None:
        self.source = circuit  # what `compile` builds; a replacement may read no other files
        self._scratch = tempfile.TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True)
        circuit.write_attachments(Path(self._scratch.name))
        self._owner = _idle_contexts.pop() if _idle_contexts else _new_context()
        self._context = self._owner.to_dss_python()
        self.unsettled = ""  # the control that was still acting when the last solve gave up

    @property
    def circuit(self) -> Any:
        return self._context.ActiveCircuit

    def clear(self) -> None:
        self._context.ClearAll()
        self._context.DataPath = self._scratch.name

    def compile(self) -> None:
        """Build the circuit from nothing, so that no earlier run leaves a trace."""
        self.clear()
        for command in self.source.definition:
            self.send(command.text, command.origin)
        if self._context.NumCircuits == 0:
            raise FeederError(
                f"{self.source.source} defines no circuit. Give the master file, the one that "
                "holds 'New Circuit'."
            )

    def run(self, commands: Iterable[str]) -> None:
        for command in commands:
            self.send(command, self.source.source)

    def share(self, value: Any) -> None:
        """Make the newest load shape read its one point from this complex NumPy array."""
        circuit = self.circuit
        circuit.LoadShapes.idx = circuit.LoadShapes.Count
        ffi = circuit._api_util.ffi  # dss-python has no wrapper for this call of its C API
        real = ffi.cast("double*", value.ctypes.data)
        circuit._lib.LoadShapes_Set_Points(1, ffi.NULL, real, real + 1, True, False, 1)

    def solve(self, advance: bool = False, frozen: bool = False) -> bool:
        """Run one power flow, and say whether it and its controls converged."""
        solution, self.unsettled = self.circuit.Solution, ""
        if frozen:
            mode, solution.ControlMode = solution.ControlMode, _CONTROLS_OFF
        try:
            (solution.Solve if advance else solution.SolveSnap)()
            converged = bool(solution.Converged)
        except DSSException as error:
            if error.args[0] != CONTROL_LIMIT_REACHED:
                raise self._cannot_solve(error) from None
            self.give_up_on_controls()
            converged = False
        finally:
            if frozen:
                solution.ControlMode = mode
        if not converged:  # diverged voltages must not be the next step's first guess
            self.forget_solution()
        return converged

    def flow(self) -> bool:
        """Run one power flow within a step, with no control acting, and say if it converged."""
        solution, self.unsettled = self.circuit.Solution, ""
        try:
            solution.SolveNoControl()
        except DSSException as error:
            raise self._cannot_solve(error) from None
        if not (converged := bool(solution.Converged)):
            self.forget_solution()
        return converged

    def give_up_on_controls(self) -> None:
        """Note the control that would act next, and leave none of them waiting to act.

        The actions are carried out, and the caller undoes them. A control whose action is only
        deleted goes on waiting for it, and never acts again.
        """
        solution, queue = self.circuit.Solution, self.circuit.CtrlQueue
        solution.SampleControlDevices()
        waiting = [row.split(",", 5)[-1].strip().lower() for row in queue.Queue[1:]]
        controls = (name.lower() for name in self.circuit.AllElementNames if is_control(name))
        named = {name.partition(".")[2]: name for name in reversed(list(controls))}
        self.unsettled = next((named[name] for name in waiting if name in named), "")
        for _ in waiting:
            solution.DoControlActions()
        queue.ClearQueue()

    def _cannot_solve(self, error: Exception) -> FeederError:
        return FeederError(f"OpenDSS cannot solve {self.source.source}: {_reason(error)}")

    def forget_solution(self) -> None:
        self._context.YMatrix.SolutionInitialized = False

    def close(self) -> None:
        if self._owner is not None:
            self._context.ClearAll()
            _idle_contexts.append(self._owner)
            self._owner = self._context = None
            self._scratch.cleanup()

    def send(self, command: str, origin: str) -> None:
        try:
            self._context.Text.Command = command
        except DSSException as error:
            raise FeederError(
                f"{origin}: OpenDSS rejects this command. {_reason(error)[:300]} Correct it there."
            ) from None


@dataclass(frozen=True)
class Vocabulary:
    """In lower case and in OpenDSS's order, which decides what an abbreviation means."""

    commands: tuple[str, ...]
    options: tuple[str, ...]
    properties: Mapping[str, tuple[str, ...]]  # by class


@cache
def vocabulary() -> Vocabulary:
    owner = _new_context()
    context, properties = owner.to_dss_python(), {}
    context.Text.Command = "new circuit.probe"
    for kind in context.Classes:
        with suppress(DSSException):  # a control without its element complains, and still exists
            context.Text.Command = f"new {kind}.probe"
        context.SetActiveClass(kind)
        _ = context.ActiveClass.First
        names = context.ActiveCircuit.ActiveDSSElement.AllPropertyNames
        properties[kind.lower()] = tuple(name.lower() for name in names)
    words = context.Executive
    commands = tuple(words.Command(n + 1).lower() for n in range(words.NumCommands))
    options = tuple(words.Option(n + 1).lower() for n in range(words.NumOptions))
    context.ClearAll()
    _idle_contexts.append(owner)
    return Vocabulary(commands, options, properties)


def is_control(element: str) -> bool:
    return element.partition(".")[0].lower().endswith(("control", "controller"))


def version() -> str:
    return str(opendssdirect.Basic.Version()).split(" revision")[0]


def _new_context() -> Any:
    opendssdirect.Basic.AllowChangeDir(False)
    opendssdirect.Basic.AllowEditor(False)
    context = opendssdirect.dss.NewContext()
    context.Basic.AllowDOScmd(False)
    context.Basic.AllowForms(False)
    return context


def _reason(error: Exception) -> str:
    return " ".join(str(error.args[-1]).split())
