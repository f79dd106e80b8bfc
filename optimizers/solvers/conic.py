"""Put a program into the standard form of Clarabel and SCS, and solve it with them."""

from typing import Any

import clarabel
import numpy as np
from scipy.sparse import csc_array, diags_array, eye_array, triu, vstack

from optimizers.errors import InconclusiveError, InfeasibleError, SolverError
from optimizers.modelling.blocks import Program
from optimizers.solvers.watching import solve_watched
from scenarios.arrays import FloatArray

ADVICE = "Try another dispatch.solver, or a shorter dispatch.horizon_hours."

_CLARABEL: dict[str, Any] = {
    "verbose": False,
    "max_threads": 1,  # so that every machine rounds alike
    # Equilibration scales the costs by the large penalty on limits, which doubles the iterations.
    "equilibrate_enable": False,
    "tol_gap_rel": 1e-6,
    "tol_gap_abs": 1e-6,
    # At a penetration that only just passes, the feasible set has almost no interior, and the
    # solver cannot find the last digits of the cost. Such a solution is kept if it is feasible.
    "reduced_tol_gap_rel": 1e-3,
    "reduced_tol_feas": 1e-6,
}
# Rows with many coefficients fill the factors. The supernodal factorisation, faer, is three times
# as slow as qdldl with 300 such rows, and five times as fast with 900.
_DENSE_ROW_COEFFICIENTS, _MOST_DENSE_ROWS_FOR_QDLDL = 50, 500
_BRIEF_COEFFICIENTS = 50_000  # A smaller program is solved within a second or two.
_ROUGH = {"tol_gap_rel": 3e-4, "tol_feas": 1e-6}  # sizes are rounded to whole units afterwards
# Clarabel tries these in turn. The first is the fastest, and the others are more careful.
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"iterative_refinement_enable": False},
    {"max_step_fraction": 0.9, "static_regularization_constant": 1e-7},
    {"equilibrate_enable": True},
)


class Conic:
    """A program in the form: minimise ½ x'Px + q'x, subject to b - Ax in a cone.

    The first entries of b - Ax must be zero, the next must not be negative, and the rest form
    second-order cones.
    """

    def __init__(self, program: Program, rough: bool = False, parts: int = 1) -> None:
        """`rough` suits a sizing program: it asks for fewer digits, and scales the rows alike.

        Dense rows fill the factors only within each of the program's `parts`.
        """
        self._program, columns = program, program.columns
        if columns.boolean.any() or columns.whole.any():
            raise ValueError(
                "Clarabel and SCS cannot keep variables boolean or whole. Solve this program with "
                "solve_mixed_integer()."
            )
        equal, at_most, cones = (
            [family for family in program.constraints if family.item.sense == sense]
            for sense in ("equal", "at most", "cone")
        )
        self._linear_families, self._cone_families = [*equal, *at_most], cones
        linear, linear_constant = program.constraint_matrix(self._linear_families)
        conic, conic_constant = program.constraint_matrix(cones)
        bounds = -eye_array(columns.size, format="csr")[np.flatnonzero(columns.nonneg)]
        self.a = csc_array(vstack([linear, bounds, -conic]))
        self.b = np.concatenate([-linear_constant, np.zeros(bounds.shape[0]), conic_constant])
        self._equations = sum(family.item.expression.size for family in equal)
        self._first_cone = len(self.b) - len(conic_constant)
        shapes = [family.item.expression.shape for family in cones]
        self._cone_widths = [width for count, width in shapes for _ in range(count)]
        self._options = _CLARABEL | (_ROUGH if rough else {})
        dense_rows = np.count_nonzero(np.bincount(self.a.indices) > _DENSE_ROW_COEFFICIENTS)
        is_dense = dense_rows > parts * _MOST_DENSE_ROWS_FOR_QDLDL
        self._options["direct_solve_method"] = "faer" if is_dense else "qdldl"
        self._row_factor = self._scale_rows() if rough else 1.0

        _, slope, weight, squared, offset = program.objective_matrices()
        self.p = csc_array(triu(squared.T @ diags_array(2 * weight) @ squared))
        self.q = slope + (2 * weight * offset) @ squared

    def _scale_rows(self) -> FloatArray:
        """Scale each row, or each cone, to a largest coefficient of 1, and return the factors."""
        largest = abs(self.a).max(axis=1).toarray().ravel()
        if widths := self._cone_widths:
            starts = self._first_cone + np.cumsum([0, *widths[:-1]])
            largest[self._first_cone :] = np.maximum.reduceat(largest, starts).repeat(widths)
        factor = 1 / np.where(largest > 0, largest, 1)
        self.a, self.b = csc_array(diags_array(factor) @ self.a), factor * self.b
        return factor

    def solve(self, time_limit_s: float, retry: bool = True) -> str:
        """Give the program its values and duals, and return the name of the solver that did.

        After a numerical failure Clarabel tries other settings, and then SCS tries for at most
        `time_limit_s`. Without `retry`, the first failure raises a SolverError.
        """
        failures = []
        for settings in _ATTEMPTS:
            status = self._clarabel(self._options | settings)
            if status in ("Solved", "AlmostSolved"):
                return "clarabel"
            if status == "PrimalInfeasible":
                raise InfeasibleError("Clarabel proves the program infeasible.")
            failures.append(f"clarabel: {_describe(status)}")
            if status == "AlmostPrimalInfeasible":
                raise InconclusiveError(_failure_message(failures))
            if not retry:
                raise SolverError(_failure_message(failures))
        status = self._scs(time_limit_s)
        if status == "solved":
            return "scs"
        if status == "infeasible":
            raise InfeasibleError("SCS proves the program infeasible.")
        raise SolverError(_failure_message([*failures, f"scs: {_describe(status)}"]))

    def _clarabel(self, options: dict[str, Any]) -> str:
        """Run Clarabel once, and return its status."""
        settings = clarabel.DefaultSettings()
        for name, value in options.items():
            setattr(settings, name, value)
        cones = [
            clarabel.ZeroConeT(self._equations),
            clarabel.NonnegativeConeT(self._first_cone - self._equations),
            *map(clarabel.SecondOrderConeT, self._cone_widths),
        ]
        solver = clarabel.DefaultSolver(self.p, self.q, self.a, self.b, cones, settings)
        is_brief = self.a.nnz < _BRIEF_COEFFICIENTS
        found = solver.solve() if is_brief else solve_watched(solver, len(self.q))
        self._assign(np.array(found.x), np.array(found.z))
        return str(found.status)

    def _scs(self, time_limit_s: float) -> str:
        """Run SCS once, and return its status."""
        import scs  # seldom needed, so it is not imported at start-up

        # SCS takes no infinite bound, so such a row becomes 0 <= 1.
        finite = np.isfinite(self.b)
        a, b = csc_array(diags_array(1.0 * finite) @ self.a), np.where(finite, self.b, 1.0)
        data = {"P": self.p, "A": a.sorted_indices(), "b": b, "c": self.q}
        inequalities = self._first_cone - self._equations
        cones = {"z": self._equations, "l": inequalities, "q": self._cone_widths}
        precision = {"eps_abs": 1e-7, "eps_rel": 1e-7, "time_limit_secs": time_limit_s}
        try:
            found = scs.solve(data, cones, verbose=False, **precision)
        except ValueError as error:  # it cannot factorise the matrices, or they have no rows
            return f"could not start: {error}"
        if found["info"]["status"] == "interrupted":  # SCS catches Ctrl-C itself
            raise KeyboardInterrupt
        self._assign(found["x"], found["y"])
        return str(found["info"]["status"])

    def _assign(self, x: FloatArray, duals: FloatArray) -> None:
        self._program.columns.assign(x)
        self._program.duals = "accurate"
        duals = duals * self._row_factor
        for families, row in ((self._linear_families, 0), (self._cone_families, self._first_cone)):
            for family in families:
                expression = family.item.expression
                family.item.dual = duals[row : row + expression.size].reshape(expression.shape)
                row += expression.size


def _describe(status: str) -> str:
    """Reword the statuses of Clarabel and SCS that say "infeasible" without having proved it."""
    if "DualInfeasible" in status:
        return "the cost appears to be unbounded"
    if "infeasible" in status.lower():
        return "stopped with neither a solution nor a proof that there is none"
    return status


def _failure_message(failures: list[str]) -> str:
    return f"The program could not be solved ({'; '.join(failures)}). {ADVICE}"
