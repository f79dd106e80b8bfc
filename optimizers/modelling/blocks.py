"""Named variables and constraints, the blocks that hold them, and the program that joins blocks.

Every entry has a family name, an element (such as a device or a bus) and a step, as in
`charging_kw(battery_83,7)`. These labels name the entry in an LP file, carry a solution from one
program to another, and let a report say which constraints bind.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Literal, NoReturn, TypeVar

import numpy as np
from scipy.sparse import csr_array

from optimizers.errors import SolverError
from optimizers.modelling.affine import FREE, Affine, Constraint, Cost, Variable
from optimizers.modelling.columns import Columns
from scenarios.arrays import BoolArray, FloatArray, IntArray

T = TypeVar("T", Variable, Constraint)


@dataclass(frozen=True)
class Family(Generic[T]):
    """A variable or a constraint, with its name and the step and element of each entry."""

    name: str
    item: T
    step: IntArray
    element: IntArray  # indexes `element_names`
    element_names: Sequence[str]


class Block:
    """The variables and constraints of one set of elements, such as the batteries or the buses.

    `element_names` holds the elements' names. Matrices are indexed [step, element].
    """

    def __init__(self, element_names: Sequence[str]) -> None:
        self.element_names = element_names
        self.variables: list[Family[Variable]] = []
        self.constraints: list[Family[Constraint]] = []

    def variable(self, name: str, free: BoolArray, **attributes: bool) -> Affine:
        """Return a matrix that is a new variable where `free` is true, and 0 elsewhere.

        The zeros are constants, because solvers do badly with variables that are held at 0.
        The attributes are `nonneg`, `boolean` and `whole`.
        """
        if np.ndim(free) != 2:
            raise ValueError(
                f"The mask of {name} has shape {np.shape(free)}. Give a [step, element] matrix, "
                "or use vector()."
            )
        step, element = np.nonzero(free)
        return self._new_variable(name, step, element, free, attributes)

    def vector(self, name: str, step: IntArray, element: IntArray, **attributes: bool) -> Affine:
        """Return a new vector variable with one entry for each pair of `step` and `element`."""
        _check_labels(name, len(step), step, element)
        return self._new_variable(name, step, element, np.ones(len(step), dtype=bool), attributes)

    def require(self, name: str, constraint: Constraint, where: BoolArray | None = None) -> None:
        """Add an equation or inequality between matrices, everywhere or only where a mask says."""
        _check_is_constraint(name, constraint)
        shape = constraint.expression.shape
        if constraint.sense == "cone" or len(shape) != 2:
            raise ValueError(
                f"{name} is not an equation or inequality between [step, element] matrices. Use "
                "add(), which takes the step and element of each entry or cone."
            )
        if where is None:
            where = np.ones(shape, dtype=bool)
        else:
            where = np.asarray(where)
            if where.shape != shape or where.dtype != bool:
                raise ValueError(
                    f"The `where` of {name} holds {where.dtype} in shape {where.shape}. Give "
                    f"booleans in the constraint's shape, {shape}."
                )
            constraint = Constraint(constraint.sense, constraint.expression[where])
        self.add(name, constraint, *np.nonzero(where))

    def add(
        self, name: str, constraint: Constraint, step: IntArray, element: IntArray
    ) -> Constraint:
        """Add and return a constraint, given the step and element of each entry or cone."""
        _check_is_constraint(name, constraint)
        expression = constraint.expression
        count = expression.shape[0] if constraint.sense == "cone" else expression.size
        _check_labels(name, count, step, element)
        constraint.dual = np.zeros(expression.shape)
        if count:
            self.constraints.append(Family(name, constraint, step, element, self.element_names))
        return constraint

    def _new_variable(
        self, name: str, step: IntArray, element: IntArray, free: BoolArray, flags: dict[str, bool]
    ) -> Affine:
        if not len(step):
            return Affine(np.zeros(free.shape))
        variable = Variable(len(step), name=name, **flags)
        self.variables.append(Family(name, variable, step, element, self.element_names))
        return Affine.of(variable, free)


class Program:
    """An optimisation problem: minimise the objective, subject to the blocks' constraints."""

    def __init__(self, objective: Cost | Affine, blocks: Sequence[Block]) -> None:
        self.objective = objective if isinstance(objective, Cost) else FREE + objective
        self.variables = [family for block in blocks for family in block.variables]
        self.constraints = [family for block in blocks for family in block.constraints]
        _check_no_repeats(self.variables)
        _check_no_repeats(self.constraints)
        self.columns = Columns([family.item for family in self.variables])
        # What the latest solve gave. Of rough duals, only the large ones can be relied on.
        self.duals: Literal["none", "rough", "accurate"] = "none"

    def constraint_matrix(
        self, families: Sequence[Family[Constraint]]
    ) -> tuple[csr_array, FloatArray]:
        """Return A and b such that A x + b is these constraints' expressions, one after another.

        Every number must be finite, except the bound of an inequality such as x <= ∞.
        """
        matrix, constant = self.columns.matrix([family.item.expression for family in families])
        if not _all_finite(matrix.data, constant):
            for family in families:
                constants = family.item.expression.constant
                if family.item.sense == "at most":
                    constants = constants[constants != -np.inf]
                if not _all_finite(constants, *(t.factor for t in family.item.expression.terms)):
                    _refuse_non_finite(f"constraint {family.name}")
        return matrix, constant

    def objective_matrices(self) -> tuple[float, FloatArray, FloatArray, csr_array, FloatArray]:
        """Return c, q, w, M and m such that the objective is c + q x + Σ w (M x + m)²."""
        squared = self.objective.squared
        slope, constant = self.columns.matrix([self.objective.linear])
        weight = np.concatenate([np.zeros(0), *(part.weight for part in squared)])
        matrix, offset = self.columns.matrix([part.vector for part in squared])
        if not _all_finite(constant, slope.data, weight, matrix.data, offset):
            _refuse_non_finite("objective")
        return float(constant[0]), slope.toarray()[0], weight, matrix, offset


def _check_is_constraint(name: str, constraint: object) -> None:
    if not isinstance(constraint, Constraint):
        raise TypeError(
            f"{name} is not a constraint, but of type {type(constraint).__name__}. Compare an "
            "expression by <=, >= or ==. If both sides are constants, wrap one in Affine()."
        )


def _check_labels(name: str, count: int, step: IntArray, element: IntArray) -> None:
    if not count == len(step) == len(element):
        raise ValueError(
            f"{name} has {count} entries, but {len(step)} steps and {len(element)} elements. Give "
            "one step and one element for each entry."
        )


def _check_no_repeats(families: Sequence[Family[T]]) -> None:
    """A constraint that appeared twice would share its dual between the two copies."""
    seen = set()
    for family in families:
        if family.item in seen:
            raise ValueError(
                f"{family.name} is in the program twice. List each block once, and add each "
                "constraint once."
            )
        seen.add(family.item)


def _all_finite(*arrays: FloatArray) -> bool:
    return all(np.isfinite(array).all() for array in arrays)


def _refuse_non_finite(part: str) -> NoReturn:
    raise SolverError(
        f"The program cannot be solved, because its {part} holds NaN or an infinite number. Look "
        "for a missing value or a division by zero in the data behind it."
    )
