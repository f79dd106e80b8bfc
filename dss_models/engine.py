"""OpenDSS contexts: checked, unable to start a program, and reused because they keep memory."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import opendssdirect
from dss import DSSException

from dss_models.circuit import Circuit
from dss_models.errors import FeederError

CONTROL_LIMIT_REACHED = 485  # OpenDSS's error number for controls that never settle

_idle_contexts: list[Any] = []


class Engine:
    """One OpenDSS context, with a scratch folder that takes whatever OpenDSS writes."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._scratch = tempfile.TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True)
        circuit.write_attachments(Path(self._scratch.name))
        self._owner = _idle_contexts.pop() if _idle_contexts else _new_context()
        self._context = self._owner.to_dss_python()

    @property
    def circuit(self) -> Any:
        return self._context.ActiveCircuit

    def clear(self) -> None:
        self._context.ClearAll()
        self._context.DataPath = self._scratch.name

    def compile(self) -> None:
        """Build the circuit from nothing, so that no earlier run leaves a trace."""
        self.clear()
        for command in self._circuit.definition:
            self.send(command.text, command.origin)
        if self._context.NumCircuits == 0:
            raise FeederError(
                f"{self._circuit.source} defines no circuit. Give the master file, the one that "
                "holds 'New Circuit'."
            )

    def run(self, commands: Iterable[str]) -> None:
        for command in commands:
            self.send(command, self._circuit.source)

    def solve(self) -> bool:
        """Run one power flow, and say whether it and its controls converged."""
        solution = self.circuit.Solution
        try:
            solution.Solve()
            converged = bool(solution.Converged)
        except DSSException as error:
            if error.args[0] != CONTROL_LIMIT_REACHED:
                raise FeederError(
                    f"OpenDSS cannot solve {self._circuit.source}: {_reason(error)}"
                ) from None
            self.circuit.CtrlQueue.ClearQueue()
            converged = False
        if not converged:  # diverged voltages must not be the next step's first guess
            self._context.YMatrix.SolutionInitialized = False
        return converged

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
                f"{origin}: OpenDSS rejects '{command[:120]}': {_reason(error)}"
            ) from None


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
