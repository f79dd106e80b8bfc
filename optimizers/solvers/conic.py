"""A program in the standard form of Clarabel and SCS, and those two solvers."""

from typing import Any

import clarabel
import numpy as np
from scipy.sparse import csc_array, diags_array, eye_array, triu, vstack

from optimizers.errors import InfeasibleError, SolverError
from optimizers.modelling.blocks import Program
from scenarios.arrays import FloatArray

_CLARABEL: dict[str, Any] = {
    "verbose": False,
    "direct_solve_method": "qdldl",
    "equilibrate_enable": False,  # it scales costs by the limits' penalty, and doubles the work
    "tol_gap_rel": 1e-6,
    "tol_gap_abs": 1e-6,
    # A level on the edge of passing has almost no interior, and the last digits of its cost are
    # out of reach. Such a solution is kept if it is feasible.
    "reduced_tol_gap_rel": 1e-3,
    "reduced_tol_feas": 1e-6,
}
_ROUGH = {"tol_gap_rel": 3e-4, "tol_feas": 1e-6}
_VARIATIONS: tuple[dict[str, Any], ...] = (
    {"iterative_refinement_enable": False},
    {"max_step_fraction": 0.9, "static_regularization_constant": 1e-7},
    {"equilibrate_enable": True},
)


class Conic:
    """Minimise ½ x'Px + q'x with b - Ax zero, then not negative, then in second-order cones."""

    def __init__(self, program: Program, rough: bool = False) -> None:
        """`rough` suits a program with sizes in it: fewer digits, and rows brought to one scale."""
        self._columns = columns = program.columns
        equal, at_most, cones = (
            [family.item for family in program.constraints if family.item.sense == sense]
            for sense in ("equal", "at most", "cone")
        )
        self._constraints = [*equal, *at_most], cones
        linear, linear_constant = columns.matrix(
            [constraint.expression for constraint in self._constraints[0]]
        )
        conic, conic_constant = columns.matrix([constraint.expression for constraint in cones])
        bounds = -eye_array(columns.size, format="csr")[np.flatnonzero(columns.nonneg)]
        self.a = csc_array(vstack([linear, bounds, -conic]))
        self.b = np.concatenate([-linear_constant, np.zeros(bounds.shape[0]), conic_constant])
        self._zeros = sum(constraint.expression.size for constraint in equal)
        self._first_cone = len(self.b) - len(conic_constant)
        self._widths = [r.expression.shape[1] for r in cones for _ in range(r.expression.shape[0])]
        self._options = _CLARABEL | (_ROUGH if rough else {})
        self._row_factor = self._unit_rows() if rough else 1.0

        objective = program.objective
        weight = np.concatenate([np.zeros(0), *(part.weight for part in objective.squared)])
        squared, offset = columns.matrix([part.vector for part in objective.squared])
        self.p = csc_array(triu(squared.T @ diags_array(2 * weight) @ squared))
        self.q = (
            columns.matrix([objective.linear])[0].toarray()[0] + (2 * weight * offset) @ squared
        )

    def _unit_rows(self) -> FloatArray:
        """Bring each row's, or each cone's, largest coefficient to 1."""
        largest = abs(self.a).max(axis=1).toarray().ravel()
        if self._widths:
            starts = self._first_cone + np.cumsum([0, *self._widths[:-1]])
            largest[self._first_cone :] = np.maximum.reduceat(largest, starts).repeat(self._widths)
        factor = 1 / np.where(largest > 0, largest, 1)
        self.a, self.b = csc_array(diags_array(factor) @ self.a), factor * self.b
        return factor

    def solve(self, time_limit_s: float, persistent: bool = True) -> str:
        """Give the program its values and duals, and return the name of the solver that did."""
        failures = []
        for variation in _VARIATIONS:
            status = self._clarabel(self._options | variation)
            if status in ("Solved", "AlmostSolved"):
                return "clarabel"
            if "PrimalInfeasible" in status or not persistent:
                raise InfeasibleError("Clarabel finds the dispatch infeasible.")
            failures.append(f"clarabel: {status}")
        if (status := self._scs(time_limit_s)) == "solved":
            return "scs"
        raise SolverError(
            f"The dispatch could not be solved ({'; '.join(failures)}; scs: {status}). Try another "
            "dispatch.solver, or a shorter dispatch.horizon_hours."
        )

    def _clarabel(self, options: dict[str, Any]) -> str:
        settings = clarabel.DefaultSettings()
        for name, value in options.items():
            setattr(settings, name, value)
        cones = [
            clarabel.ZeroConeT(self._zeros),
            clarabel.NonnegativeConeT(self._first_cone - self._zeros),
            *map(clarabel.SecondOrderConeT, self._widths),
        ]
        found = clarabel.DefaultSolver(self.p, self.q, self.a, self.b, cones, settings).solve()
        self._assign(np.array(found.x), np.array(found.z))
        return str(found.status)

    def _scs(self, time_limit_s: float) -> str:
        import scs  # seldom needed

        cones = {"z": self._zeros, "l": self._first_cone - self._zeros, "q": self._widths}
        data = {"P": self.p, "A": self.a, "b": self.b, "c": self.q}
        precision = {"eps_abs": 1e-7, "eps_rel": 1e-7, "time_limit_secs": time_limit_s}
        found = scs.solve(data, cones, verbose=False, **precision)
        self._assign(found["x"], found["y"])
        return str(found["info"]["status"])

    def _assign(self, x: FloatArray, duals: FloatArray) -> None:
        self._columns.assign(x)
        duals = duals * self._row_factor
        for constraints, first in zip(self._constraints, (0, self._first_cone), strict=True):
            for constraint in constraints:
                constraint.dual = duals[first : first + constraint.expression.size].reshape(
                    constraint.expression.shape
                )
                first += constraint.expression.size
