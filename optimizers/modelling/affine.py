"""Arrays of affine expressions, and the constraints and costs that are made of them.

This is the little of a modelling language that the dispatch needs. A general one takes longer to
compile these programs than the solver takes to solve them.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from scenarios.arrays import FloatArray, IntArray


@dataclass(eq=False)
class Variable:
    """A vector. It has a `value` once a program that holds it is solved."""

    size: int
    nonneg: bool = False
    boolean: bool = False
    whole: bool = False
    value: Any = None


class Term(NamedTuple):
    """Entry `row` of an expression gains `factor` times entry `column` of a variable."""

    variable: Variable
    row: IntArray
    column: IntArray
    factor: FloatArray


class Affine:
    """It works as a NumPy array does, except that only a constant may be broadcast."""

    __array_ufunc__ = None  # so that an array on the left leaves the operation to this class

    def __init__(self, constant: Any, terms: Sequence[Term] = ()) -> None:
        self.constant, self.terms = np.asarray(constant, dtype=float), terms
        self.shape, self.size = self.constant.shape, self.constant.size

    @classmethod
    def of(cls, variable: Variable, where: np.ndarray) -> "Affine":
        """The variable's entries where a mask is true, and 0 elsewhere."""
        term = Term(
            variable, np.flatnonzero(where), np.arange(variable.size), np.ones(variable.size)
        )
        return cls(np.zeros(where.shape), [term])

    @property
    def value(self) -> FloatArray:
        total = self.constant.ravel()
        for variable, row, column, factor in self.terms:
            total = total + np.bincount(row, factor * variable.value[column], self.size)
        return total.reshape(self.shape)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Cost):
            return NotImplemented
        other = other if isinstance(other, Affine) else Affine(other)
        total = self.constant + other.constant
        if any(part.terms and part.shape != total.shape for part in (self, other)):
            raise ValueError(f"cannot add expressions of shapes {self.shape} and {other.shape}")
        return Affine(total, [*self.terms, *other.terms])

    def __mul__(self, factor: Any) -> "Affine":
        each = np.broadcast_to(factor, self.shape).ravel()
        terms = [term._replace(factor=term.factor * each[term.row]) for term in self.terms]
        return Affine(self.constant * factor, terms)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Affine":
        return Affine(-self.constant, [term._replace(factor=-term.factor) for term in self.terms])

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __le__(self, other: Any) -> "Constraint":
        return Constraint("at most", self - other)

    def __ge__(self, other: Any) -> "Constraint":
        return Constraint("at most", other - self)

    def __eq__(self, other: Any) -> "Constraint":  # type: ignore[override]
        return Constraint("equal", self - other)

    def __getitem__(self, key: Any) -> "Affine":
        """No entry may be chosen twice."""
        return self._taking(np.arange(self.size).reshape(self.shape)[key])

    @property
    def T(self) -> "Affine":
        return self._taking(np.arange(self.size).reshape(self.shape).T)

    def reshape(self, *shape: int) -> "Affine":
        return Affine(self.constant.reshape(shape), self.terms)

    def sum(self) -> "Affine":
        terms = [term._replace(row=np.zeros_like(term.row)) for term in self.terms]
        return Affine(self.constant.sum(), terms)

    def added_up(self, into: IntArray, width: int) -> "Affine":
        """The columns of a matrix, summed by the one of `width` columns that each goes into."""
        target = (width * np.arange(self.shape[0])[:, None] + into).ravel()
        constant = np.bincount(target, self.constant.ravel(), self.shape[0] * width)
        terms = [term._replace(row=target[term.row]) for term in self.terms]
        return Affine(constant.reshape(-1, width), terms)

    def __rmatmul__(self, matrix: Any) -> "Affine":
        """A sparse or dense matrix times a vector."""
        matrix, terms = csr_array(matrix), []
        for variable, row, column, factor in self.terms:
            part = (matrix @ csr_array((factor, (row, column)), (self.size, variable.size))).tocoo()
            terms.append(Term(variable, part.row, part.col, part.data))
        return Affine(matrix @ self.constant, terms)

    def _taking(self, chosen: IntArray) -> "Affine":
        place = np.full(self.size, -1)
        place[chosen.ravel()] = np.arange(chosen.size)
        terms = []
        for variable, row, column, factor in self.terms:
            kept = (row := place[row]) >= 0
            terms.append(Term(variable, row[kept], column[kept], factor[kept]))
        return Affine(self.constant.ravel()[chosen], terms)


@dataclass(eq=False)
class Constraint:
    """Each entry is 0, or at most 0; or, in a cone, each row's first is at least the rest's length.

    The dual is what a unit more of each entry would cost or, in a cone, would save.
    """

    sense: Literal["equal", "at most", "cone"]
    expression: Affine
    dual: Any = None


class Squares(NamedTuple):
    weight: FloatArray
    vector: Affine
    thing: IntArray  # each entry's place on the last axis of the series that it came from


@dataclass(frozen=True)
class Cost:
    """linear + Σ weight entry², over each weighted vector."""

    linear: Affine
    squared: Sequence[Squares] = ()

    @property
    def value(self) -> float:
        return float(self.linear.value + sum(s.weight @ s.vector.value**2 for s in self.squared))

    def __add__(self, other: Any) -> "Cost":
        other = other if isinstance(other, Cost) else Cost(Affine(0) + other)
        return Cost(self.linear + other.linear, [*self.squared, *other.squared])

    def __mul__(self, factor: float) -> "Cost":
        squared = [s._replace(weight=factor * s.weight) for s in self.squared if factor]
        return Cost(factor * self.linear, squared)

    __radd__, __rmul__ = __add__, __mul__


FREE = Cost(Affine(0))


def squares(weight: Any, series: Affine) -> Cost:
    """Σ weight series², leaving out the entries that weigh nothing."""
    weight = np.broadcast_to(weight, series.shape)
    counts = weight > 0
    return Cost(Affine(0), [Squares(weight[counts], series[counts], np.nonzero(counts)[-1])])


def joined(parts: Iterable[Any], axis: int = 0) -> Affine:
    """As `numpy.concatenate`."""
    parts = [part if isinstance(part, Affine) else Affine(part) for part in parts]
    constant = np.concatenate([part.constant for part in parts], axis)
    ends = np.cumsum([part.shape[axis] for part in parts])[:-1]
    places = np.split(np.arange(constant.size).reshape(constant.shape), ends, axis)
    terms = [
        term._replace(row=place.ravel()[term.row])
        for part, place in zip(parts, places, strict=True)
        for term in part.terms
    ]
    return Affine(constant, terms)


def cone(top: Any, *sides: Affine) -> Constraint:
    """The length of the sides is at most `top`, entry by entry."""
    return Constraint(
        "cone", joined([(Affine(0) + part).reshape(-1, 1) for part in (top, *sides)], 1)
    )


class Columns:
    """Variables side by side, as a solver has them."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables, sizes = variables, [variable.size for variable in variables]
        self.size = sum(sizes)
        self.first = dict(zip(variables, np.cumsum([0, *sizes]), strict=False))
        self.nonneg, self.boolean, self.whole = (
            np.repeat([getattr(variable, flag) for variable in variables], sizes).astype(bool)
            for flag in ("nonneg", "boolean", "whole")
        )

    def matrix(self, expressions: Sequence[Affine]) -> tuple[csr_array, FloatArray]:
        """The slopes and constants of some expressions' entries, one below the other."""
        none, ends = np.zeros(0, dtype=int), np.cumsum([0, *(each.size for each in expressions)])
        triples = [
            (row + start, column + self.first[variable], factor)
            for each, start in zip(expressions, ends, strict=False)
            for variable, row, column, factor in each.terms
        ]
        row, column, factor = map(np.concatenate, zip((none, none, none), *triples, strict=True))
        matrix = coo_array((factor.astype(float), (row, column)), (ends[-1], self.size)).tocsr()
        matrix.eliminate_zeros()
        return matrix, np.concatenate([none, *(each.constant.ravel() for each in expressions)])

    def assign(self, x: FloatArray) -> None:
        for variable, first in self.first.items():
            variable.value = x[first : first + variable.size]
