"""A horizon's mixed-integer program, with the default path's solution to start from."""

from collections.abc import Sequence
from dataclasses import dataclass

from optimizers.devices.base import Modes
from optimizers.dispatch.dispatch_program import Dispatch, with_leeway
from optimizers.horizon import Horizon
from optimizers.networks.base import NetworkModel
from optimizers.solvers.matrices import Matrices, entry_names, named_values
from optimizers.solvers.selection import SolverOptions, branch_and_bound
from scenarios.arrays import BoolArray, FloatArray
from scenarios.fleet import Fleet


@dataclass(frozen=True)
class Certificate:
    """Values of the program's objective, in dollars."""

    solver: str
    start: float
    best: float
    bound: float  # no solution costs less
    timed_out: bool

    @property
    def gap_percent(self) -> float:
        return 100 * max(self.best - self.bound, 0) / max(abs(self.best), 1e-9)


@dataclass(frozen=True)
class MixedInteger:
    dispatch: Dispatch
    matrices: Matrices
    start: FloatArray  # a value for each column
    relaxed_bound: float

    @classmethod
    def of(
        cls,
        fleet: Fleet,
        horizon: Horizon,
        network: NetworkModel,
        modes: Sequence[Modes],
        options: SolverOptions,
    ) -> "MixedInteger":
        def attempt(eased: Horizon) -> MixedInteger:
            relaxed = Dispatch(fleet, eased, network, ["relaxed"] * len(modes))
            relaxed.solve(options)
            fixed = Dispatch(fleet, eased, network, modes)
            fixed.solve(options)
            binary = Dispatch(fleet, eased, network, ["binary"] * len(modes))
            values = named_values(fixed.program)
            for model, forward in zip(binary.devices.models, modes, strict=True):
                for family in model.variables:
                    if family.item.boolean and not isinstance(forward, str):
                        chosen = forward[family.step, family.element].astype(float)
                        values.update(zip(entry_names(family), chosen, strict=True))
            matrices = Matrices(binary.program)
            bound = relaxed.program.objective.value
            return cls(binary, matrices, matrices.point(values), bound)

        return with_leeway(attempt, horizon)

    def search(self, options: SolverOptions) -> tuple[list[BoolArray], Certificate]:
        """The best modes that branch and bound finds in its time."""
        enough = self.relaxed_bound + options.gap * abs(self.relaxed_bound)
        found = branch_and_bound(self.matrices, self.start, enough, options)
        value = self.matrices.value
        best = self.start if found.x is None else min(self.start, found.x, key=value)
        self.matrices.assign(best)
        bound = max(found.bound, self.relaxed_bound)
        certificate = Certificate(
            found.solver, value(self.start), value(best), bound, found.outcome == "timed out"
        )
        return [model.directions() for model in self.dispatch.devices.models], certificate
