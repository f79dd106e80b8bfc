"""A program as sparse matrices with a name for every row and column, for Gurobi, SCIP and files.

Each sum that is squared, and each entry of a cone, gets an auxiliary column that equals it. The
quadratic terms are then plain squares, which the solvers recognise as convex.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack, vstack

from optimizers.modelling.affine import Constraint
from optimizers.modelling.blocks import Family, Program
from scenarios.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class Cone:
    """The constraint Σ x[sides]² <= x[top]², or Σ x[sides]² <= radius² if `top` is None."""

    name: str
    sides: IntArray
    top: int | None
    radius: float


class Matrices:
    """Minimise constant + Σ linear x + Σ squared x², subject to rows @ x <= bounds and the cones.

    A row is an equation where `equal` is true. `columns` and `row_names` hold the names.
    """

    def __init__(self, program: Program) -> None:
        self._original = original = program.columns
        self.columns = [name for family in program.variables for name in entry_names(family)]
        self.nonneg, self.cones = original.nonneg.tolist(), list[Cone]()
        # Each group of auxiliary columns equals matrix @ (the original columns) + offset.
        self._definitions: list[tuple[csr_array, FloatArray]] = []
        self.constant, linear, squared = self._add_objective(program)
        for family in program.constraints:
            if family.item.sense == "cone":
                self._add_cones(program, family)

        added, self.columns = len(self.columns) - original.size, _distinct(self.columns)
        self.linear, self.squared, self.binary, self.whole = (
            np.pad(vector, (0, len(self.columns) - len(vector)))
            for vector in (linear, squared, original.boolean, original.whole)
        )
        constraints = [family for family in program.constraints if family.item.sense != "cone"]
        parts = [program.constraint_matrix(constraints), *self._definitions]
        self.bounds = -np.concatenate([constant for _, constant in parts])
        # The last rows say: definition - auxiliary column = 0.
        defining = -eye_array(len(self.bounds), added, k=added - len(self.bounds))
        self.rows = csr_array(hstack([vstack([matrix for matrix, _ in parts]), defining]))
        self.row_names = [name for family in constraints for name in entry_names(family)]
        self.row_names += [f"defines_{name}" for name in self.columns[original.size :]]
        equal = [family.item.sense == "equal" for family in constraints]
        self.equal = np.repeat(
            [*equal, True], [*(len(family.step) for family in constraints), added]
        )

    @property
    def kinds(self) -> np.ndarray:
        """The type of each column, as solvers write it: B(inary), I(nteger) or C(ontinuous)."""
        return np.select([self.binary, self.whole], ["B", "I"], "C")

    def point(self, values: Mapping[str, float]) -> FloatArray:
        """Return a whole x from the variables' values by name. A missing variable is 0."""
        original = np.array([values.get(name, 0.0) for name in self.columns[: self._original.size]])
        original[self._original.nonneg & (original < 0)] = 0
        auxiliary = (matrix @ original + offset for matrix, offset in self._definitions)
        return np.concatenate([original, *auxiliary])

    def value(self, x: FloatArray) -> float:
        """Return the objective at x."""
        return float(self.constant + self.linear @ x + self.squared @ x**2)

    def assign(self, x: FloatArray) -> None:
        """Give the program's variables these values."""
        self._original.assign(x)

    def _add_objective(self, program: Program) -> tuple[float, FloatArray, FloatArray]:
        """Return the objective's constant, and each column's linear and squared coefficients.

        A square of a single variable is multiplied out. A square of a sum gets an auxiliary column.
        """
        constant, slope, weight, matrix, offset = program.objective_matrices()
        single = np.diff(matrix.indptr) <= 1
        sums = matrix[np.flatnonzero(~single)]
        sums.sort_indices()
        last_columns = sums.indices[sums.indptr[1:] - 1]
        names = [f"change_in_{self.columns[n]}" for n in last_columns]
        self._add_columns(names, sums, offset[~single], False)
        return (
            float(constant + weight * single @ offset**2),
            slope + 2 * (weight * offset * single) @ matrix,
            np.concatenate([(weight * single) @ matrix.power(2), weight[~single]]),
        )

    def _add_cones(self, program: Program, family: Family[Constraint]) -> None:
        """Add a family of cones, with auxiliary columns for the sides and any variable top."""
        names, width = entry_names(family), family.item.expression.shape[1] - 1
        matrix, constant = program.constraint_matrix([family])
        is_top = np.arange(len(constant)) % (width + 1) == 0
        top_rows, side_rows = np.flatnonzero(is_top), np.flatnonzero(~is_top)
        side_names = [f"side{side + 1}_{name}" for name in names for side in range(width)]
        sides = self._add_columns(side_names, matrix[side_rows], constant[side_rows], False)
        matrix, radius = matrix[top_rows], constant[top_rows]
        tops: list[int | None] = [None] * len(names)
        if matrix.nnz or (radius < 0).any():  # squaring a negative radius would hide its sign
            tops = self._add_columns(
                [f"top_{name}" for name in names], matrix, radius, True
            ).tolist()
        self.cones += map(Cone, names, sides.reshape(-1, width), tops, radius)

    def _add_columns(
        self, names: list[str], matrix: csr_array, offset: FloatArray, nonneg: bool
    ) -> IntArray:
        """Add auxiliary columns that equal matrix @ x + offset, and return their numbers."""
        self.columns += names
        self.nonneg += [nonneg] * len(names)
        self._definitions.append((matrix, offset))
        return np.arange(len(self.columns) - len(names), len(self.columns))


def entry_names(family: Family) -> list[str]:
    """Name each entry as family(element,step), in characters that LP and MPS files allow."""
    safe = {
        n: re.sub(r"[^A-Za-z0-9_.]", "_", family.element_names[n])[:80] for n in set(family.element)
    }
    entries = zip(family.element, family.step, strict=True)
    return _distinct([f"{family.name}({safe[element]},{step})" for element, step in entries])


def named_values(program: Program) -> dict[str, float]:
    """Return the value of every variable of a solved program, by the entry's name."""
    return {
        name: float(value)
        for family in program.variables
        for name, value in zip(entry_names(family), family.item.value, strict=True)
    }


def _distinct(names: list[str]) -> list[str]:
    """Make the names unique, by adding underscores to any that is repeated."""
    taken: dict[str, None] = {}
    for name in names:
        while name in taken:
            name += "_"
        taken[name] = None
    return list(taken)
