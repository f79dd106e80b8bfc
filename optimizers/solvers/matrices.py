"""A program as sparse matrices with a name for every row and column, for Gurobi, SCIP and files.

Squares and the sides of cones get columns of their own. A solver then sees at a glance that the
objective and the cones are convex.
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
    """Σ x[sides]² <= x[top]², or <= radius² where there is no top."""

    name: str
    sides: IntArray
    top: int | None
    radius: float


class Matrices:
    """Minimise constant + linear x + Σ squared x², with rows x <= bounds, or = where `equal`."""

    def __init__(self, program: Program) -> None:
        self._own = own = program.columns
        self.columns = [name for family in program.variables for name in entry_names(family)]
        self.nonneg, self.cones = own.nonneg.tolist(), list[Cone]()
        self._defined: list[tuple[csr_array, FloatArray]] = []  # the added columns, by the own
        self.constant, linear, squared = self._objective(program)
        for family in program.constraints:
            if family.item.sense == "cone":
                self._cone(program, family)

        added, self.columns = len(self.columns) - own.size, _distinct(self.columns)
        self.linear, self.squared, self.binary, self.whole = (
            np.pad(vector, (0, len(self.columns) - len(vector)))
            for vector in (linear, squared, own.boolean, own.whole)
        )
        constraints = [family for family in program.constraints if family.item.sense != "cone"]
        parts = [program.constraint_matrix(constraints), *self._defined]
        self.bounds = -np.concatenate([constant for _, constant in parts])
        defining = -eye_array(len(self.bounds), added, k=added - len(self.bounds))
        self.rows = csr_array(hstack([vstack([matrix for matrix, _ in parts]), defining]))
        self.row_names = [name for family in constraints for name in entry_names(family)]
        self.row_names += [f"defines_{name}" for name in self.columns[own.size :]]
        equal = [family.item.sense == "equal" for family in constraints]
        self.equal = np.repeat(
            [*equal, True], [*(len(family.step) for family in constraints), added]
        )

    @property
    def kinds(self) -> np.ndarray:
        """Binary, integer or continuous, as solvers abbreviate them."""
        return np.select([self.binary, self.whole], ["B", "I"], "C")

    def point(self, values: Mapping[str, float]) -> FloatArray:
        """Every column, from the values of the program's own. One that is not given is 0."""
        own = np.array([values.get(name, 0.0) for name in self.columns[: self._own.size]])
        own[self._own.nonneg & (own < 0)] = 0
        return np.concatenate([own, *(matrix @ own + offset for matrix, offset in self._defined)])

    def value(self, x: FloatArray) -> float:
        return float(self.constant + self.linear @ x + self.squared @ x**2)

    def assign(self, x: FloatArray) -> None:
        """Give the program's variables these values."""
        self._own.assign(x)

    def _objective(self, program: Program) -> tuple[float, FloatArray, FloatArray]:
        constant, slope, weight, matrix, offset = program.objective_matrices()
        alone = np.diff(matrix.indptr) <= 1
        rest = matrix[np.flatnonzero(~alone)]
        rest.sort_indices()
        last = rest.indices[rest.indptr[1:] - 1]
        self._define([f"change_in_{self.columns[n]}" for n in last], rest, offset[~alone], False)
        return (
            float(constant + weight * alone @ offset**2),
            slope + 2 * (weight * offset * alone) @ matrix,
            np.concatenate([(weight * alone) @ matrix.power(2), weight[~alone]]),
        )

    def _cone(self, program: Program, family: Family[Constraint]) -> None:
        names, width = entry_names(family), family.item.expression.shape[1] - 1
        matrix, constant = program.constraint_matrix([family])
        is_top = np.arange(len(constant)) % (width + 1) == 0
        top_rows, side_rows = np.flatnonzero(is_top), np.flatnonzero(~is_top)
        side_names = [f"side{side + 1}_{name}" for name in names for side in range(width)]
        sides = self._define(side_names, matrix[side_rows], constant[side_rows], False)
        matrix, radius = matrix[top_rows], constant[top_rows]
        tops: list[int | None] = [None] * len(names)
        if matrix.nnz or (radius < 0).any():  # squaring a negative radius would hide its sign
            tops = self._define([f"top_{name}" for name in names], matrix, radius, True).tolist()
        self.cones += map(Cone, names, sides.reshape(-1, width), tops, radius)

    def _define(
        self, names: list[str], matrix: csr_array, offset: FloatArray, nonneg: bool
    ) -> IntArray:
        self.columns += names
        self.nonneg += [nonneg] * len(names)
        self._defined.append((matrix, offset))
        return np.arange(len(self.columns) - len(names), len(self.columns))


def entry_names(family: Family) -> list[str]:
    """In the few characters that every reader of LP and MPS files takes."""
    safe = {
        n: re.sub(r"[^A-Za-z0-9_.]", "_", family.element_names[n])[:80] for n in set(family.element)
    }
    entries = zip(family.element, family.step, strict=True)
    return _distinct([f"{family.name}({safe[element]},{step})" for element, step in entries])


def named_values(program: Program) -> dict[str, float]:
    return {
        name: float(value)
        for family in program.variables
        for name, value in zip(entry_names(family), family.item.value, strict=True)
    }


def _distinct(names: list[str]) -> list[str]:
    taken: dict[str, None] = {}
    for name in names:
        while name in taken:
            name += "_"
        taken[name] = None
    return list(taken)
