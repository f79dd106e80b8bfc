"""A program as sparse matrices with a name for every row and column.

CVXPY can neither start SCIP from a solution nor keep names, so branch and bound and the LP and MPS
files are built from this. Squares and the sides of cones get columns of their own: a solver then
sees at a glance that the objective and the cones are convex.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse import coo_array, csr_array, eye_array, hstack, vstack

from optimizers.blocks import Family, Program, slopes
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

    linear: FloatArray
    squared: FloatArray

    def __init__(self, program: Program) -> None:
        self._variables = program.variables
        self.columns = [name for family in self._variables for name in entry_names(family)]
        self._own, self._first = len(self.columns), {}
        self.lower, self.binary = list[float](), list[bool]()
        for family in self._variables:
            variable, self._first[family.item.id] = family.item, len(self.lower)
            variable.value = np.zeros(variable.size)
            self.lower += [0.0 if variable.is_nonneg() else -np.inf] * variable.size
            self.binary += [bool(variable.attributes["boolean"])] * variable.size
        self.cones: list[Cone] = []
        self._defined: list[tuple[csr_array, FloatArray]] = []  # the added columns, by the own
        self._objective(program.objective)

        linear = [rule for rule in program.rules if not isinstance(rule.item, cp.SOC)]
        for rule in program.rules:
            if isinstance(rule.item, cp.SOC):
                self._cone(rule)
        added = len(self.columns) - self._own
        parts = [self._affine(rule.item.expr) for rule in linear] + self._defined
        own = vstack([matrix for matrix, _ in parts])
        defining = -eye_array(own.shape[0], added, k=added - own.shape[0])
        self.rows = csr_array(hstack([own, defining]))
        self.bounds = -np.concatenate([constant for _, constant in parts])
        self.row_names = [name for rule in linear for name in entry_names(rule)]
        self.row_names += [f"defines_{name}" for name in self.columns[self._own :]]
        equal = [isinstance(rule.item, cp.constraints.Equality) for rule in linear]
        self.equal = np.repeat([*equal, True], [*(rule.item.size for rule in linear), added])
        self.linear, self.squared = (
            np.pad(vector, (0, len(self.columns) - len(vector)))
            for vector in (self.linear, self.squared)
        )

    def point(self, values: Mapping[str, float]) -> FloatArray:
        """Every column, from the values of the program's own. One that is not given is 0."""
        own = np.array([values.get(name, 0.0) for name in self.columns[: self._own]])
        own = np.maximum(own, self.lower[: self._own])
        return np.concatenate(
            [own, *(matrix @ own + constant for matrix, constant in self._defined)]
        )

    def value(self, x: FloatArray) -> float:
        return float(self.constant + self.linear @ x + self.squared @ x**2)

    def assign(self, x: FloatArray) -> None:
        """Give the program's variables these values."""
        for family in self._variables:
            variable, first = family.item, self._first[family.item.id]
            variable.value = variable.project(x[first : first + variable.size])

    def _objective(self, objective: cp.Expression) -> None:
        sums: list[tuple[cp.Variable, cp.Expression]] = []
        outer = _without_squares(objective, sums)
        slope, constant = self._affine(outer)
        self.linear, self.squared = slope.toarray()[0], np.zeros(self._own)
        self.constant, weights = float(constant[0]), {x.id: w for x, w in slopes(outer)}
        for stand_in, squared in sums:
            matrix, offset = self._affine(squared)
            weight = np.broadcast_to(weights[stand_in.id].toarray()[:, 0], offset.shape)
            alone = np.diff(matrix.indptr) <= 1
            self.linear += 2 * (weight * offset * alone) @ matrix
            self.squared[: self._own] += (weight * alone) @ matrix.power(2)
            self.constant += float(weight * alone @ offset**2)
            rest = matrix[np.flatnonzero(~alone)]
            last = rest.indices[rest.indptr[1:] - 1]
            names = [f"change_in_{self.columns[column]}" for column in last]
            self._define(names, rest, offset[~alone], -np.inf)
            self.squared = np.concatenate([self.squared, weight[~alone]])

    def _cone(self, rule: Family) -> None:
        top, sides = rule.item.args
        names, width = entry_names(rule), sides.shape[0]
        side_names = [f"side{side + 1}_{name}" for name in names for side in range(width)]
        columns = self._define(side_names, *self._affine(sides), -np.inf).reshape(-1, width)
        matrix, radius = self._affine(top)
        tops: Any = [None] * len(names)
        if matrix.nnz:
            tops = self._define([f"top_{name}" for name in names], matrix, radius, 0.0).tolist()
        self.cones += map(Cone, names, columns, tops, radius)

    def _define(
        self, names: list[str], matrix: csr_array, constant: FloatArray, lower: float
    ) -> IntArray:
        first = len(self.columns)
        self.columns = _distinct([*self.columns, *names])
        self.lower += [lower] * len(names)
        self.binary += [False] * len(names)
        self._defined.append((matrix, constant))
        return np.arange(first, len(self.columns))

    def _affine(self, expression: cp.Expression) -> tuple[csr_array, FloatArray]:
        """Its slope and its value where every variable is 0."""
        matrix = csr_array((expression.size, self._own))
        for variable, part in slopes(expression):
            if variable.id in self._first:
                entries = (part.col, part.row + self._first[variable.id])
                matrix += coo_array((part.data, entries), matrix.shape)
        matrix = csr_array(matrix)
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix, np.ravel(expression.value, order="F").astype(float)


def entry_names(family: Family) -> list[str]:
    """In the few characters that every reader of LP and MPS files takes."""
    things = {n: re.sub(r"[^A-Za-z0-9_.]", "_", family.things[n])[:80] for n in set(family.thing)}
    entries = zip(family.thing, family.step, strict=True)
    return _distinct([f"{family.name}({things[thing]},{step})" for thing, step in entries])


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


def _without_squares(
    expression: cp.Expression, found: list[tuple[cp.Variable, cp.Expression]]
) -> cp.Expression:
    """A variable stands in for each `square` and `sum_squares`, and `found` says of what."""
    if expression.is_affine():
        return expression
    if expression.is_atom_concave():
        return expression.copy([_without_squares(part, found) for part in expression.args])
    stand_in = cp.Variable(expression.shape, value=np.zeros(expression.shape))
    found.append((stand_in, expression.args[0]))
    return stand_in
