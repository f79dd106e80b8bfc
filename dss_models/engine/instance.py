"""Run commands and power flows in an OpenDSS context (an independent instance of OpenDSS).

OpenDSS's errors are raised as `FeederError`, and no context is allowed to start a program. Contexts
are reused, because a discarded context does not give back its memory.
"""

import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal

import opendssdirect
from dss import DSSException

from dss_models.circuit import Circuit, Command
from dss_models.engine.equations import Equations
from dss_models.errors import FeederError
from dss_models.network.model import ComplexArray

_CONTROLS_OFF = -1
CONTROL_LIMIT_REACHED = 485  # OpenDSS's error number for controls that never settle

_idle_contexts: list[Any] = []
# Every context is kept alive. If the garbage collector found one in a simulation that was never
# closed, it could dispose of the context and then return it to the idle ones.
_all_contexts: list[Any] = []


@dataclass(frozen=True)
class SolutionMethod:
    """The algorithm and tolerance of a power flow. `str` gives the command that selects them."""

    algorithm: Literal["normal", "newton"]
    tolerance: float

    @property
    def selection(self) -> str:
        """The command that selects them, and leaves the limits on iterations alone."""
        return f"set algorithm={self.algorithm} tolerance={self.tolerance:g}"

    def __str__(self) -> str:
        # OpenDSS's defaults of 15 power-flow and 10 control iterations are too few for a feeder as
        # large as IEEE 8500.
        return (
            "set maxiterations=200 maxcontroliter=200 controlmode=static "
            f"algorithm={self.algorithm} tolerance={self.tolerance:g}"
        )


# The methods are tried in this order. A tolerance of 1e-8 is tight enough that a replay from a
# different initial guess makes the same tap decisions. Some circuits never converge that closely,
# so the fallback is OpenDSS's default of 1e-4.
METHODS = (
    SolutionMethod("normal", 1e-8),
    SolutionMethod("newton", 1e-8),
    SolutionMethod("normal", 1e-4),
    SolutionMethod("newton", 1e-4),
)


class Engine:
    """One OpenDSS context, with a temporary folder for any files that OpenDSS reads or writes."""

    def __init__(self, circuit: Circuit) -> None:
        # The circuit that `compile` builds. A caller may replace it, but only with a circuit that
        # needs no other attachments, because those are written just once, below.
        self.source = circuit
        self._scratch = tempfile.TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True)
        circuit.write_attachments(Path(self._scratch.name))
        # These are two interfaces to the same context: OpenDSSDirect's, and DSS-Python's, which
        # returns NumPy arrays.
        self._direct_context = _idle_contexts.pop() if _idle_contexts else _new_context()
        self._context = self._direct_context.to_dss_python()
        self.equations = Equations(self._context)
        self.unsettled = ""  # the control that was still acting when the last solve gave up
        # Whether a solve has failed since the last compile, which can leave a control half-way
        # through an action.
        self.has_failed = False

    @property
    def circuit(self) -> Any:
        """OpenDSS's active circuit, as DSS-Python presents it."""
        return self._context.ActiveCircuit

    def clear(self) -> None:
        self._context.ClearAll()
        self._context.DataPath = self._scratch.name
        self.has_failed = False

    def compile(self) -> None:
        """Clear OpenDSS and build the circuit again, so that no state remains from earlier runs."""
        self.clear()
        for command in self.source.definition:
            self.define(command)
        if self._context.NumCircuits == 0:
            raise FeederError(
                f"{self.source.source} defines no circuit. Give the master file, the one that "
                "holds 'New Circuit'."
            )
        self.check_new_names(True)

    def define(self, command: Command) -> None:
        """Run one command of a circuit's definition, whose reader has made every name unique."""
        self.send(command.text, command.origin)
        if command.text.startswith(("new circuit.", 'new "circuit.')):
            self.check_new_names(False)

    def check_new_names(self, check: bool) -> None:
        """Choose whether `New` first looks for an element of the same name.

        OpenDSS's search by name slows as the circuit grows. With 40,000 elements, this one takes
        three quarters of the time to compile.
        """
        self.circuit.Settings.AllowDuplicates = not check

    def run(self, commands: Iterable[str]) -> None:
        for command in commands:
            self.send(command, self.source.source)

    def add_linked_shape(self, name: str, value: ComplexArray, actual: bool = False) -> None:
        """Define a load shape that reads its single point directly from the memory of `value`.

        `value` has one element. Its real part is the multiplier of kW, and its imaginary part is
        the multiplier of kvar. With `actual`, they are kW and kvar themselves.
        """
        circuit = self.circuit
        circuit.LoadShapes.New(name)
        if actual:
            circuit.LoadShapes.UseActual = True
        ffi = circuit._api_util.ffi  # dss-python has no wrapper for this call of its C API
        real = ffi.cast("double*", ffi.from_buffer(value))
        circuit._lib.LoadShapes_Set_Points(1, ffi.NULL, real, real + 1, True, False, 1)

    def follow_newest_shape(self, index: int, kind: str, mode: str, kva: complex) -> None:
        """Give an element the size `kva`, and the shape of `add_linked_shape` in a solution mode.

        `index` is its place among all the circuit's elements, and `kind` is "load" or "generator".
        This does what `Edit` would, without searching for the element and the shape by name.
        """
        circuit, number = self.circuit, vocabulary().properties[kind].index
        context, api = circuit._lib, circuit._api_util.lib_unpatched
        shape = context.LoadShapes_Get_Pointer()
        circuit.CktElements(index)
        element = context.CktElement_Get_Pointer()
        api.Obj_SetFloat64(element, number("kw") + 1, kva.real, 0)
        api.Obj_SetFloat64(element, number("kvar") + 1, kva.imag, 0)
        api.Obj_SetObject(element, number(mode) + 1, shape, 0)

    @property
    def has_first_guess(self) -> bool:
        """Whether the next power flow starts from the present voltages."""
        return bool(self._context.YMatrix.SolutionInitialized)

    @has_first_guess.setter
    def has_first_guess(self, value: bool) -> None:
        self._context.YMatrix.SolutionInitialized = value

    def solve(self, advance: bool = False, frozen: bool = False) -> bool:
        """Run one power flow, and return whether it converged and its controls settled.

        With `advance`, solve in the circuit's present mode, which moves the clock in a time series.
        With `frozen`, no control acts.
        """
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
            self.has_first_guess, self.has_failed = False, True
        return converged

    def solve_without_controls(self) -> bool:
        """Run one power flow with no control actions, and return whether it converged.

        This is for a caller that runs the control iterations of a step itself.
        """
        solution, self.unsettled = self.circuit.Solution, ""
        try:
            solution.SolveNoControl()
        except DSSException as error:
            raise self._cannot_solve(error) from None
        if not (converged := bool(solution.Converged)):
            self.has_first_guess, self.has_failed = False, True
        return converged

    def give_up_on_controls(self) -> None:
        """Record in `unsettled` the control that would act next, and empty the control queue.

        The queued actions are carried out, and the caller must undo them. If an action were simply
        deleted, its control would go on waiting for it and would never act again.
        """
        solution, queue = self.circuit.Solution, self.circuit.CtrlQueue
        self.has_failed = True
        solution.SampleControlDevices()
        waiting = [row.split(",", 5)[-1].strip().lower() for row in queue.Queue[1:]]
        controls = (name.lower() for name in self.circuit.AllElementNames if is_control(name))
        full_names = {name.partition(".")[2]: name for name in reversed(list(controls))}
        self.unsettled = next((full_names[name] for name in waiting if name in full_names), "")
        for _ in waiting:
            solution.DoControlActions()
        queue.ClearQueue()

    def _cannot_solve(self, error: Exception) -> FeederError:
        return FeederError(f"OpenDSS cannot solve {self.source.source}: {_reason(error)}")

    def close(self) -> None:
        """Keep the context for reuse, and delete the temporary folder."""
        if self._direct_context is not None:
            self._context.ClearAll()
            _idle_contexts.append(self._direct_context)
            self._direct_context = self._context = None
            self._scratch.cleanup()

    def send(self, command: str, origin: str) -> None:
        """Run one command. If OpenDSS rejects it, the error cites `origin` as its location."""
        try:
            self._context.Text.Command = command
        except DSSException as error:
            raise FeederError(
                f"{origin}: OpenDSS rejects this command. {_reason(error)[:300]} Correct it there."
            ) from None


@dataclass(frozen=True)
class Vocabulary:
    """The names of OpenDSS's commands, options and properties, in lower case.

    They are in OpenDSS's own order, because that order decides what an abbreviation means.
    """

    commands: tuple[str, ...]
    options: tuple[str, ...]
    properties: Mapping[str, tuple[str, ...]]  # by class
    # The classes of general objects, such as line codes and shapes, which are not circuit elements.
    general_classes: frozenset[str]
    built_in: tuple[str, ...]  # the general objects that every circuit has, as `class.name`


@cache
def vocabulary() -> Vocabulary:
    """Ask OpenDSS for the names that it knows, by creating one element of every class."""
    direct_context = _new_context()
    context, properties = direct_context.to_dss_python(), {}
    context.Text.Command = "new circuit.probe"
    general_classes, built_in = set(), []
    for kind in context.Classes:
        # A control that has no element to control raises an error, but is still created.
        with suppress(DSSException):
            context.Text.Command = f"new {kind}.probe"
        context.SetActiveClass(kind)
        _ = context.ActiveClass.First
        names = context.ActiveCircuit.ActiveDSSElement.AllPropertyNames
        properties[kind.lower()] = tuple(name.lower() for name in names)
        if "enabled" not in properties[kind.lower()]:
            general_classes.add(kind.lower())
            built_in += [f"{kind}.{name}".lower() for name in context.ActiveClass.AllNames[:-1]]
    executive = context.Executive
    commands = tuple(executive.Command(n + 1).lower() for n in range(executive.NumCommands))
    options = tuple(executive.Option(n + 1).lower() for n in range(executive.NumOptions))
    context.ClearAll()
    _idle_contexts.append(direct_context)
    return Vocabulary(commands, options, properties, frozenset(general_classes), tuple(built_in))


def is_control(element: str) -> bool:
    """Return whether an element, named as `class.name`, is a control such as a RegControl."""
    return element.partition(".")[0].lower().endswith(("control", "controller"))


def version() -> str:
    return str(opendssdirect.Basic.Version()).split(" revision")[0]


def _new_context() -> Any:
    opendssdirect.Basic.AllowChangeDir(False)
    opendssdirect.Basic.AllowEditor(False)
    context = opendssdirect.dss.NewContext()
    context.Basic.AllowDOScmd(False)
    context.Basic.AllowForms(False)
    _all_contexts.append(context)
    return context


def _reason(error: Exception) -> str:
    return " ".join(str(error.args[-1]).split())
