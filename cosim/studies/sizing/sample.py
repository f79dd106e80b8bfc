"""The scenarios that a plan must pass, and the means to run sizes in them on the workers."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from cosim.config.schema import Study
from cosim.errors import InputError, SolverError
from cosim.prepare.context import StudyContext
from cosim.prepare.sampler import Sampler
from cosim.progress import Progress
from cosim.studies.ensemble.scenario_task import SharedSetup, Task, context_for
from cosim.studies.sizing import sizing_tasks
from cosim.studies.sizing.first_stage import candidates_in
from cosim.studies.sizing.sizing_tasks import SizingTask, Verdict
from cosim.workers import Workers
from dss_models.network.model import ComplexArray
from optimizers.sizing.choices import SizingChoices
from optimizers.sizing.recourse import Recourse
from optimizers.sizing.stage import ScenarioDispatch
from optimizers.solvers.selection import SolverOptions
from scenarios.arrays import BoolArray, FloatArray
from scenarios.scenario import Scenario
from scenarios.uncertainty import reduction

BASELINE = 0  # the scenario number of the study's inputs as given


def planning_scenarios(context: StudyContext) -> tuple[dict[int, Scenario], dict[int, float]]:
    """Return the scenarios that a plan is made for, and their probabilities, by number.

    Where the scenarios are noise about the study's inputs, the plan must also pass those inputs as
    given. They are added as the scenario `BASELINE`, which has no probability.
    """
    settings, given = context.study.uncertainty, context.study.plan.probabilities
    count = settings.scenarios if settings.many else 1
    if given and len(given) != count:
        raise InputError(
            f"plan.probabilities has {len(given)} entries, and the study {count} scenarios. Give "
            "one for each, or none."
        )
    if not settings.many:
        number = settings.scenario or BASELINE
        return {number: context.scenario}, {number: 1.0}
    sampler = Sampler(context.study, context.feeder, context.premises, context.scenario)
    scenarios = {number: sampler.scenario(number) for number in range(1, count + 1)}
    weights = np.array(given or [1.0] * count)
    probability = dict(zip(scenarios, (weights / weights.sum()).tolist(), strict=True))
    if not settings.source and settings.generator != "days":
        scenarios[BASELINE] = context.scenario
    return scenarios, probability


@dataclass
class Sample:
    """A plan's scenarios and choices. Its methods run given sizes in those scenarios."""

    shared: SharedSetup
    choices: SizingChoices
    scenarios: Mapping[int, Scenario]
    probability: Mapping[int, float]  # of the scenarios that count towards the feasibility rate
    load_kw: FloatArray  # each load's nameplate
    workers: Workers
    progress: Progress
    at_setpoints: bool = False  # if so, a plan must also be checked with the real taps
    _verdicts: dict[Any, Verdict] = field(default_factory=dict)

    @property
    def study(self) -> Study:
        return self.shared.setup.study

    @property
    def solver(self) -> SolverOptions:
        settings = self.study.dispatch
        return SolverOptions(settings.solver, time_limit_s=settings.time_limit_seconds)

    @cached_property
    def total_load_kw(self) -> FloatArray:
        """The feeder's total load in each scenario that has a probability, as [scenario, step]."""
        return np.array([self.scenarios[n].load_pu @ self.load_kw for n in self.probability])

    @cached_property
    def hardest(self) -> list[int]:
        """The numbers of the scenarios that stress the feeder most. Those for `hca.der` lead."""
        counted, generation = list(self.probability), self.study.hca.der == "pv"
        scenarios = [self.scenarios[number] for number in counted]
        return [counted[n] for n in reduction.extremes(scenarios, self.total_load_kw, generation)]

    def judge(
        self, numbers: Iterable[int], case: str, kw: FloatArray, cuts: bool = False
    ) -> dict[int, Verdict]:
        """Run the closed loop with the sizes `kw` in the numbered scenarios.

        Results are kept until the sizes, the case or `cuts` change, so a repeated call runs nothing
        twice. With `cuts`, the limits are linearised even in scenarios that pass.
        """
        key, numbers = (case, kw.tobytes(), cuts), list(numbers)
        self._verdicts = {k: verdict for k, verdict in self._verdicts.items() if k[0] == key}
        new = {n: self.scenarios[n] for n in numbers if (key, n) not in self._verdicts}
        found = self.judge_on(new.items(), len(new), case, kw, cuts)
        self._verdicts |= {(key, number): verdict for number, verdict in found.items()}
        return {number: self._verdicts[key, number] for number in numbers}

    def judge_on(
        self,
        scenarios: Iterable[tuple[int, Scenario]],
        count: int,
        case: str,
        kw: FloatArray,
        cuts: bool = False,
    ) -> dict[int, Verdict]:
        """Run the closed loop in any `count` numbered scenarios, without keeping the results."""
        keyed_tasks = (
            (n, SizingTask(Task(self.shared, s), self.choices, kw, case, cuts))
            for n, s in scenarios
        )
        return self._run(sizing_tasks.judge, keyed_tasks, f"{case}: scenarios in OpenDSS", count)

    def judge_with_real_taps(
        self, numbers: Sequence[int], case: str, kw: FloatArray
    ) -> dict[int, Verdict]:
        """Run the closed loop in the numbered scenarios, with the controls as built."""
        keyed_tasks = ((n, SizingTask(self._task(n), self.choices, kw, case)) for n in numbers)
        return self._run(
            sizing_tasks.judge_with_real_taps, keyed_tasks, f"{case}: real taps", len(numbers)
        )

    def solve_subproblems(self, shifts: Mapping[int, Any], kw: FloatArray) -> dict[int, Recourse]:
        """Solve the Benders subproblem at the sizes `kw`, for each scenario in `shifts`.

        A scenario's shift is a first guess at what coordination adds to each kW's injection.
        """
        keyed_tasks = (
            (n, SizingTask(self._task(n), self.choices, kw, shift=s)) for n, s in shifts.items()
        )
        return self._run(sizing_tasks.solve_subproblem, keyed_tasks, "Subproblems", len(shifts))

    def stage(
        self, number: int, kw: FloatArray, shift: ComplexArray | float, among: BoolArray
    ) -> ScenarioDispatch:
        """Return a scenario's dispatch for the sizing program, with the entries in `among`."""
        ready_context = partial(context_for, self._task(number))
        context = ready_context()
        candidates = candidates_in(context, self.choices, among)
        grid = sizing_tasks.feeder_access(context, candidates.fleet, ready_context)
        return ScenarioDispatch(
            candidates, grid, self.study.dispatch.loss_cost_per_mwh / 1e3, kw, shift
        )

    def _task(self, number: int) -> Task:
        return Task(self.shared, self.scenarios[number])

    def _run(
        self,
        work: Callable[[SizingTask], Any],
        keyed_tasks: Iterable[tuple[int, SizingTask]],
        label: str,
        count: int,
    ) -> dict[int, Any]:
        """Run tasks on the workers, and return their results in order of scenario number."""
        found: dict[Any, Any] = {}
        with self.progress.bar(label, count) as advance:
            for outcome in self.workers.run(work, keyed_tasks):
                if outcome.cause:
                    raise SolverError(f"Scenario {outcome.key} could not be run: {outcome.cause}")
                found[outcome.key] = outcome.value
                advance()
        return dict(sorted(found.items()))
