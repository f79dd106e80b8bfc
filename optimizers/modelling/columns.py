"""Number a program's variables, and turn expressions into the sparse matrices that solvers take."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array, csr_array

from optimizers.modelling.affine import Affine, Variable
from scenarios.arrays import FloatArray


class Columns:
    """All of a program's variables, one after another in a single vector x."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables, sizes = variables, [variable.size for variable in variables]
        self.size = sum(sizes)
        self._first_column = dict(zip(variables, np.cumsum([0, *sizes]), strict=False))
        self.nonneg, self.boolean, self.whole = (
            np.repeat([getattr(variable, flag) for variable in variables], sizes).astype(bool)
            for flag in ("nonneg", "boolean", "whole")
        )

    def matrix(self, expressions: Sequence[Affine]) -> tuple[csr_array, FloatArray]:
        """Return A and b such that A x + b is the expressions, flattened and concatenated."""
        empty, starts = np.zeros(0, dtype=int), np.cumsum([0, *(each.size for each in expressions)])
        triples = [(empty, empty, empty)]
        for expression, start in zip(expressions, starts, strict=False):
            for variable, row, column, factor in expression.terms:
                if variable not in self._first_column:
                    raise ValueError(
                        f"The variable {variable.name} is in no block of the program. Add the "
                        "block that made it to the program's blocks."
                    )
                triples.append((row + start, column + self._first_column[variable], factor))
        row, column, factor = map(np.concatenate, zip(*triples, strict=True))
        matrix = coo_array((factor.astype(float), (row, column)), (starts[-1], self.size)).tocsr()
        matrix.eliminate_zeros()
        return matrix, np.concatenate([empty, *(each.constant.ravel() for each in expressions)])

    def assign(self, x: FloatArray) -> None:
        """Give each variable its part of the solution x as its value."""
        for variable, first in self._first_column.items():
            variable.value = x[first : first + variable.size]
