"""A program as sparse matrices, for Gurobi, SCIP and files.

Each sum that is squared, in the objective or in a cone, gets an auxiliary column that equals it.
The quadratic terms are then plain squares, which the solvers recognise as convex. A multiple of a
single variable needs no such column.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack, vstack

from optimizers.modelling.affine import Constraint
from optimizers.modelling.blocks import Family, Program
from scenarios.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class Cones:
    """A family of constraints Σ (factors x[sides])² <= x[tops]², with one row for each cone.

    If `tops` is None, the right side is the constant radius².
    """

    family: Family[Constraint]
    sides: IntArray  # [cone, side]
    factors: FloatArray  # [cone, side]
    tops: IntArray | None
    radius: FloatArray

    def entries(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the value at x of each cone's top, and of its sides."""
        return self.radius if self.tops is None else x[self.tops], self.factors * x[self.sides]


@dataclass(frozen=True)
class Duals:
    """The multipliers of the Lagrangian, which are not negative for inequalities.

    L = objective + rows' (A x - bounds) + Σ cones (Σ side² - top²)
    """

    rows: FloatArray
    cones: list[FloatArray]  # for each family of cones
    accurate: bool  # False if only the large ones, such as a penalty's, can be relied on


class Matrices:
    """Minimise constant + Σ linear x + Σ squared x², subject to rows @ x <= bounds and the cones.

    A row is an equation where `equal` is true. x has `size` columns. The names in `columns` and
    `row_names` take longer to make than all the numbers, so they are made only when they are read.
    """

    def __init__(self, program: Program) -> None:
        self._program, self._original = program, program.columns
        original, self.size = program.columns, program.columns.size
        # Each group of auxiliary columns equals matrix @ (the original columns) + offset.
        self._definitions: list[tuple[csr_array, FloatArray]] = []
        self.constant, linear, squared = self._add_objective(program)
        self.cones = [self._add_cones(f) for f in program.constraints if f.item.sense == "cone"]

        added = self.size - original.size
        self.linear, self.squared, self.nonneg, self.binary, self.whole = (
            np.pad(vector, (0, self.size - len(vector)))
            for vector in (linear, squared, original.nonneg, original.boolean, original.whole)
        )
        for cones in self.cones:
            if cones.tops is not None:
                self.nonneg[cones.tops] = True
        self._row_families = families = [f for f in program.constraints if f.item.sense != "cone"]
        parts = [program.constraint_matrix(families), *self._definitions]
        self.bounds = -np.concatenate([constant for _, constant in parts])
        # The last rows say: definition - auxiliary column = 0.
        defining = -eye_array(len(self.bounds), added, k=added - len(self.bounds))
        self.rows = csr_array(hstack([vstack([matrix for matrix, _ in parts]), defining]))
        equal = [family.item.sense == "equal" for family in families]
        self.equal = np.repeat([*equal, True], [*(len(family.step) for family in families), added])

    @cached_property
    def columns(self) -> list[str]:
        """The name of each column."""
        names = [name for family in self._program.variables for name in entry_names(family)]
        names += [f"change_in_{names[n]}" for n in self._last_columns_of_sums]
        for cones in self.cones:
            cone_names = entry_names(cones.family)
            auxiliary = np.argwhere(cones.sides >= self._original.size).tolist()
            names += [f"side{side + 1}_{cone_names[cone]}" for cone, side in auxiliary]
            if cones.tops is not None:
                names += [f"top_{name}" for name in cone_names]
        return _distinct(names)

    @cached_property
    def row_names(self) -> list[str]:
        """The name of each row."""
        names = [name for family in self._row_families for name in entry_names(family)]
        return names + [f"defines_{name}" for name in self.columns[self._original.size :]]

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

    def violation(self, x: FloatArray) -> float:
        """Return the most by which x breaks a constraint, as a share of that constraint's size.

        A row's size is the sum of the magnitudes of its terms, and a cone's is its top. Every size
        counts as at least 1, so that a constraint whose terms are all near 0 is not held to
        their rounding.
        """
        beyond = self.rows @ x - self.bounds
        beyond = np.where(self.equal, np.abs(beyond), beyond)
        shares = [beyond / np.maximum(abs(self.rows) @ np.abs(x), 1), -x[self.nonneg]]
        for top, sides in (cones.entries(x) for cones in self.cones):
            shares.append((np.linalg.norm(sides, axis=1) - top) / np.maximum(top, 1))
        return float(np.max(np.concatenate(shares), initial=0))

    def assign(self, x: FloatArray, duals: Duals | None = None) -> None:
        """Give the program's variables these values, and its constraints their duals if known.

        A cone with the multiplier μ has the dual 2 μ (top, -sides), as in Clarabel's form.
        """
        self._original.assign(x)
        if duals is None:
            self._program.duals = "none"
            return
        self._program.duals = "accurate" if duals.accurate else "rough"
        row = 0
        for family in self._row_families:
            expression = family.item.expression
            family.item.dual = duals.rows[row : row + expression.size].reshape(expression.shape)
            row += expression.size
        for cones, multiplier in zip(self.cones, duals.cones, strict=True):
            top, sides = cones.entries(x)
            cones.family.item.dual = 2 * multiplier[:, None] * np.column_stack([top, -sides])

    def _add_objective(self, program: Program) -> tuple[float, FloatArray, FloatArray]:
        """Return the objective's constant, and each column's linear and squared coefficients.

        A square of a single variable is multiplied out. A square of a sum gets an auxiliary column.
        """
        constant, slope, weight, matrix, offset = program.objective_matrices()
        single = np.diff(matrix.indptr) <= 1
        sums = matrix[np.flatnonzero(~single)]
        sums.sort_indices()
        self._last_columns_of_sums = sums.indices[sums.indptr[1:] - 1]
        self._add_columns(sums, offset[~single])
        return (
            float(constant + weight * single @ offset**2),
            slope + 2 * (weight * offset * single) @ matrix,
            np.concatenate([(weight * single) @ matrix.power(2), weight[~single]]),
        )

    def _add_cones(self, family: Family[Constraint]) -> Cones:
        """Return a family of cones, after adding the auxiliary columns that it needs."""
        matrix, constant = self._program.constraint_matrix([family])
        rows = np.arange(len(constant)).reshape(family.item.expression.shape)
        top_rows, side_rows = rows[:, 0], rows[:, 1:]
        single = ((np.diff(matrix.indptr) == 1) & (constant == 0))[side_rows]
        sides, factors = np.zeros(side_rows.shape, dtype=int), np.ones(side_rows.shape)
        entry, sum_rows = matrix.indptr[side_rows[single]], side_rows[~single]
        sides[single], factors[single] = matrix.indices[entry], matrix.data[entry]
        sides[~single] = self._add_columns(matrix[sum_rows], constant[sum_rows])
        matrix, radius, tops = matrix[top_rows], constant[top_rows], None
        if matrix.nnz or (radius < 0).any():  # squaring a negative radius would hide its sign
            tops = self._add_columns(matrix, radius)
        return Cones(family, sides, factors, tops, radius)

    def _add_columns(self, matrix: csr_array, offset: FloatArray) -> IntArray:
        """Add auxiliary columns that equal matrix @ x + offset, and return their numbers."""
        self._definitions.append((matrix, offset))
        self.size += len(offset)
        return np.arange(self.size - len(offset), self.size)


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
