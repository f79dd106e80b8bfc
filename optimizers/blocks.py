"""Variables and constraints that know what they are about.

Every entry has a family, a thing and a step, as in `charge_kw(battery_83,7)`. That names it in an
LP file, carries a solution from one program to another, and says what binds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse import coo_array

from scenarios.arrays import BoolArray, IntArray


@dataclass(frozen=True)
class Family:
    """A variable or a constraint, with the step and the thing of each entry in CVXPY's order."""

    name: str
    item: Any
    step: IntArray
    thing: IntArray
    things: Sequence[str]


class Block:
    """A part of a program, over some things. Matrices are [step, thing]."""

    def __init__(self, things: Sequence[str]) -> None:
        self.things = things
        self.variables: list[Family] = []
        self.rules: list[Family] = []

    def variable(self, name: str, free: BoolArray, **attributes: bool) -> cp.Expression:
        """Zero except where `free`. A solver does badly with variables that are held at 0."""
        where, (step, thing) = np.flatnonzero(free), np.nonzero(free)
        if not where.size:
            return cp.Constant(np.zeros(free.shape))
        entries = self.vector(name, step, thing, **attributes)
        if where.size < free.size:
            scatter = (np.ones(where.size), (where, np.arange(where.size)))
            entries = coo_array(scatter, (free.size, where.size)) @ entries
        return cp.reshape(entries, free.shape, order="C")

    def vector(self, name: str, step: IntArray, thing: IntArray, **attributes: bool) -> cp.Variable:
        variable = cp.Variable(len(step), **attributes)
        self.variables.append(Family(name, variable, step, thing, self.things))
        return variable

    def require(self, name: str, rule: cp.Constraint, where: BoolArray | None = None) -> Any:
        """An equation or inequality between matrices, everywhere or only `where`."""
        if where is None:
            thing, step = np.indices(rule.shape[::-1]).reshape(2, -1)
            return self.add(name, rule, step, thing)
        if where.any():
            left = rule.expr[where]
            equal = isinstance(rule, cp.constraints.Equality)
            return self.add(name, left == 0 if equal else left <= 0, *np.nonzero(where))
        return None

    def cone(
        self, name: str, top: cp.Expression, sides: Sequence[cp.Expression], where: BoolArray
    ) -> None:
        """The length of `sides` is at most `top`."""
        if where.any():
            stacked = cp.vstack([side[where] for side in sides])
            self.add(name, cp.SOC(top[where], stacked, axis=0), *np.nonzero(where))

    def add(self, name: str, rule: cp.Constraint, step: IntArray, thing: IntArray) -> cp.Constraint:
        self.rules.append(Family(name, rule, step, thing, self.things))
        return rule


@dataclass(frozen=True)
class Program:
    """The objective is linear in its variables and in sums of their squares."""

    objective: cp.Expression
    blocks: Sequence[Block]

    @property
    def variables(self) -> list[Family]:
        return [family for block in self.blocks for family in block.variables]

    @property
    def rules(self) -> list[Family]:
        return [family for block in self.blocks for family in block.rules]

    def problem(self) -> cp.Problem:
        return cp.Problem(cp.Minimize(self.objective), [rule.item for rule in self.rules])


def scaled(factor: Any, series: cp.Expression) -> cp.Expression:
    """Entry by entry, with a factor for each thing or, as a column, for each step."""
    return cp.multiply(np.broadcast_to(factor, series.shape), series)


def squares(weight: Any, series: cp.Expression) -> cp.Expression:
    """Σ weight series², leaving out the entries that weigh nothing."""
    weight = np.broadcast_to(weight, series.shape)
    counted = weight > 0
    if not counted.any():
        return cp.Constant(0.0)
    return cp.sum_squares(cp.multiply(np.sqrt(weight[counted]), series[counted]))


def slopes(expression: cp.Expression) -> list[tuple[cp.Variable, coo_array]]:
    """Of an affine expression whose variables have values, as [variable's entry, its own entry]."""
    gradients = expression.grad.items() if expression.variables() else ()
    return [(x, coo_array(g if hasattr(g, "nnz") else np.atleast_2d(g))) for x, g in gradients]
