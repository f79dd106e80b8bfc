"""Variables and constraints that know what they are about.

Every entry has a family, a thing and a step, as in `charging_kw(battery_83,7)`. That names it in an
LP file, carries a solution from one program to another, and says what binds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from optimizers.modelling.affine import Affine, Columns, Constraint, Cost, Variable
from scenarios.arrays import BoolArray, IntArray

T = TypeVar("T", Variable, Constraint)


@dataclass(frozen=True)
class Family(Generic[T]):
    name: str
    item: T
    step: IntArray  # of each entry
    thing: IntArray
    things: Sequence[str]


class Block:
    """A part of a program, over some things. Matrices are [step, thing]."""

    def __init__(self, things: Sequence[str]) -> None:
        self.things = things
        self.variables: list[Family[Variable]] = []
        self.constraints: list[Family[Constraint]] = []

    def variable(self, name: str, free: BoolArray, **attributes: bool) -> Affine:
        """Zero except where `free`. A solver does badly with variables that are held at 0."""
        step, thing = np.nonzero(free)
        return self._new(name, step, thing, free, attributes)

    def vector(self, name: str, step: IntArray, thing: IntArray, **attributes: bool) -> Affine:
        return self._new(name, step, thing, np.ones(len(step), dtype=bool), attributes)

    def require(self, name: str, constraint: Constraint, where: BoolArray | None = None) -> None:
        """An equation or inequality between matrices, everywhere or only `where`."""
        if where is None:
            where = np.ones(constraint.expression.shape, dtype=bool)
        else:
            constraint = Constraint(constraint.sense, constraint.expression[where])
        self.add(name, constraint, *np.nonzero(where))

    def add(self, name: str, constraint: Constraint, step: IntArray, thing: IntArray) -> Constraint:
        constraint.dual = np.zeros(constraint.expression.shape)
        if len(step):
            self.constraints.append(Family(name, constraint, step, thing, self.things))
        return constraint

    def _new(
        self, name: str, step: IntArray, thing: IntArray, free: BoolArray, flags: dict[str, bool]
    ) -> Affine:
        if not len(step):
            return Affine(np.zeros(free.shape))
        variable = Variable(len(step), **flags)
        self.variables.append(Family(name, variable, step, thing, self.things))
        return Affine.of(variable, free)


class Program:
    def __init__(self, objective: Cost, blocks: Sequence[Block]) -> None:
        self.objective = objective
        self.variables = [family for block in blocks for family in block.variables]
        self.constraints = [family for block in blocks for family in block.constraints]
        self.columns = Columns([family.item for family in self.variables])
