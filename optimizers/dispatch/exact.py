"""A horizon's mixed-integer program, in which branch and bound chooses the devices' modes."""

from collections.abc import Sequence
from dataclasses import dataclass

from optimizers.devices.base import Modes
from optimizers.dispatch.dispatch_program import DispatchProgram, with_leeway
from optimizers.horizon import Horizon
from optimizers.networks.base import NetworkModel
from optimizers.solvers.matrices import Matrices, entry_names, named_values
from optimizers.solvers.selection import SolverOptions, branch_and_bound
from scenarios.arrays import BoolArray, FloatArray
from scenarios.fleet import Fleet


@dataclass(frozen=True)
class Certificate:
    """How near to the optimum branch and bound came, by the program's objective in dollars."""

    solver: str
    start: float  # of the starting solution
    best: float  # of the best solution found
    bound: float  # no solution costs less
    timed_out: bool

    @property
    def gap_percent(self) -> float:
        return 100 * max(self.best - self.bound, 0) / max(abs(self.best), 1e-9)


@dataclass(frozen=True)
class MixedInteger:
    """The dispatch program with a binary variable for each mode, and a solution to start from."""

    dispatch: DispatchProgram
    matrices: Matrices
    start: FloatArray  # a value for each column
    relaxed_bound: float  # the objective with relaxed modes

    @classmethod
    def of(
        cls,
        fleet: Fleet,
        horizon: Horizon,
        network: NetworkModel,
        modes: Sequence[Modes],
        options: SolverOptions,
    ) -> "MixedInteger":
        """Build the program on the network model's present linearisation.

        Two cone programs are solved on the way. Relaxed modes give a lower bound on the objective,
        and the fixed `modes` give the starting solution.
        """

        def attempt(widened: Horizon) -> MixedInteger:
            relaxed = DispatchProgram(fleet, widened, network, ["relaxed"] * len(modes))
            relaxed.solve(options)
            fixed = DispatchProgram(fleet, widened, network, modes)
            fixed.solve(options)
            binary = DispatchProgram(fleet, widened, network, ["binary"] * len(modes))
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
        """Return the best modes that branch and bound finds within its gap and its time limit."""
        target_cost = self.relaxed_bound + options.gap * abs(self.relaxed_bound)
        found = branch_and_bound(self.matrices, self.start, target_cost, options)
        value = self.matrices.value
        best = self.start if found.x is None else min(self.start, found.x, key=value)
        self.matrices.assign(best)
        bound = max(found.bound, self.relaxed_bound)
        certificate = Certificate(
            found.solver, value(self.start), value(best), bound, found.outcome == "timed out"
        )
        return [model.directions() for model in self.dispatch.devices.models], certificate
