"""Reach the equations Y V = I(V) that OpenDSS solves: its matrix, voltages and currents.

The arrays are in OpenDSS's own order of the nodes, which can change whenever the circuit does.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.sparse import csc_matrix

from dss_models.network.model import ComplexArray, IntArray

_WHOLE_MATRIX = 2  # OpenDSS's number for the admittance matrix with both branches and shunts
_REUSE_PIVOTS = 3  # one of OpenDSS's solver options


class Equations:
    """The equations of the active circuit in a DSS-Python context."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def update_matrix_in_place(self) -> None:
        """Make a tap's move change only its own entries of the matrix, and keep the pivots.

        The next power flow first builds and factorises the matrix afresh.
        """
        solver = self._context.YMatrix
        solver.SolverOptions, solver.SystemYChanged = _REUSE_PIVOTS, True

    def build_matrix(self, renumber: bool = False) -> None:
        """Bring the admittance matrix up to date. The voltages are lost only with `renumber`."""
        self._context.ActiveCircuit.Solution.BuildYMatrix(_WHOLE_MATRIX, renumber)

    def forget_admittances(self) -> None:
        """Make the next power flow work out every element's admittance again.

        A load otherwise keeps the admittance of the first power that it drew. OpenDSS has no
        command for this, but does it whenever the frequency has been changed.
        """
        solution = self._context.ActiveCircuit.Solution
        frequency = solution.Frequency
        solution.Frequency = 2 * frequency
        solution.Frequency = frequency

    def matrix(self) -> Any:
        """Return the admittance matrix, with the loads in it, in OpenDSS's order of the nodes."""
        size = self._context.ActiveCircuit.NumNodes
        return csc_matrix(self._context.YMatrix.GetCompressedYMatrix(), shape=(size, size))

    def voltages(self) -> ComplexArray:
        """Return OpenDSS's own array of node voltages, ground first, for use before it solves."""
        return self._node_array(self._context.YMatrix.GetVPointer())

    def injected_amps(self) -> ComplexArray:
        """Return OpenDSS's own array of the currents that are injected at `voltages`."""
        solver, amps = self._context.YMatrix, self.source_amps()
        solver.GetPCInjCurr()
        solver.LoadsNeedUpdating = False  # They have now read their shapes.
        return amps

    def source_amps(self) -> ComplexArray:
        """Return OpenDSS's own array of injected currents, holding only those of the sources."""
        solver = self._context.YMatrix
        solver.ZeroInjCurr()
        solver.GetSourceInjCurrents()
        return self._node_array(solver.GetIPointer())

    def substitute(self, amps: ComplexArray, order: IntArray) -> None:
        """Set `voltages` to Y⁻¹ I, for currents `amps` at the nodes that `order` lists."""
        solver = self._context.YMatrix
        self._node_array(solver.GetIPointer())[order] = amps
        self._context.ActiveCircuit._lib.YMatrix_SolveSystem(solver.GetVPointer())

    @contextmanager
    def confirming(self) -> Iterator[None]:
        """Let a power flow end after one iteration, if that confirms the present voltages."""
        solution = self._context.ActiveCircuit.Solution
        usual, solution.MinIterations = solution.MinIterations, 1
        self._context.YMatrix.CheckConvergence()  # This saves the voltages to compare with.
        try:
            yield
        finally:
            solution.MinIterations = usual

    def _node_array(self, pointer: Any) -> ComplexArray:
        size = (self._context.ActiveCircuit.NumNodes + 1) * np.dtype(complex).itemsize
        return np.frombuffer(self._context._api_util.ffi.buffer(pointer, size), dtype=complex)
