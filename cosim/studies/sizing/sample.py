"""The scenarios that a plan must pass, and the means to run sizes in them on the workers."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from cosim.config.schema import Study
from cosim.errors import InputError, SolverError
from cosim.prepare.context import StudyContext
from cosim.prepare.sampler import Sampler
from cosim.progress import Progress
from cosim.studies.ensemble.scenario_task import SharedSetup, Task
from cosim.studies.sizing import sizing_tasks
from cosim.studies.sizing.critical_steps import CriticalSteps
from cosim.studies.sizing.first_stage import candidates_in
from cosim.studies.sizing.sizing_tasks import Purpose, SizingTask, Verdict
from cosim.studies.sizing.trial_feeder import TrialFeeder
from cosim.workers import Workers
from dss_models.network.model import ComplexArray
from optimizers.sizing.choices import SizingChoices
from optimizers.sizing.cuts import Cuts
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
    """A plan's scenarios and choices. Its methods run given sizes in those scenarios.

    Use it in a `with` block, which opens and closes the feeder for trial power flows.
    """

    shared: SharedSetup
    choices: SizingChoices
    scenarios: Mapping[int, Scenario]
    probability: Mapping[int, float]  # of the scenarios that count towards the feasibility rate
    load_kw: FloatArray  # each load's nameplate
    workers: Workers
    progress: Progress
    at_setpoints: bool = False  # if so, a plan must also be checked with the real taps
    _verdicts: dict[Any, Verdict] = field(default_factory=dict)
    _critical_steps: dict[int, CriticalSteps] = field(default_factory=dict)

    def __enter__(self) -> Self:
        self._feeder = TrialFeeder(self.shared.setup, self.scenarios, self.choices.site)
        return self

    def __exit__(self, *_: object) -> None:
        self._feeder.close()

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

    def cuts_without_dispatch(
        self, numbers: Sequence[int], case: str, kw: FloatArray
    ) -> list[Cuts | None]:
        """Return each scenario's linear limits on sizes near `kw`, or None if it diverges."""
        if case != "static" or not self._feeder.steps_are_independent:
            scenarios = ((n, self.scenarios[n]) for n in numbers)
            verdicts = self.judge_on(scenarios, len(numbers), case, kw, "sizing")
            return [verdicts[number].cuts for number in numbers]
        for number in numbers:
            if number not in self._critical_steps:
                self._critical_steps[number] = CriticalSteps(self._feeder, number, self.choices)
        return [self._critical_steps[number].cuts(kw) for number in numbers]

    def judge(self, numbers: Iterable[int], case: str, kw: FloatArray) -> dict[int, Verdict]:
        """Run the closed loop with the sizes `kw` in the numbered scenarios.

        Results are kept until the sizes or the case change, so a repeated call runs nothing twice.
        """
        key, numbers = (case, kw.tobytes()), list(numbers)
        self._verdicts = {k: verdict for k, verdict in self._verdicts.items() if k[0] == key}
        new = {n: self.scenarios[n] for n in numbers if (key, n) not in self._verdicts}
        found = self.judge_on(new.items(), len(new), case, kw, "proof")
        self._verdicts |= {(key, number): verdict for number, verdict in found.items()}
        return {number: self._verdicts[key, number] for number in numbers}

    def judge_on(
        self,
        scenarios: Iterable[tuple[int, Scenario]],
        count: int,
        case: str,
        kw: FloatArray,
        purpose: Purpose,
    ) -> dict[int, Verdict]:
        """Run the closed loop in any `count` numbered scenarios, without keeping the results."""
        keyed_tasks = (
            (n, SizingTask(Task(self.shared, s), self.choices, kw, case, purpose))
            for n, s in scenarios
        )
        return self._run(sizing_tasks.judge, keyed_tasks, f"{case}: scenarios in OpenDSS", count)

    def worst_uncoordinated(self, numbers: Sequence[int], kw: FloatArray) -> list[int]:
        """Return the numbers in order of how badly the devices' own rules break the limits."""
        scenarios = ((n, self.scenarios[n]) for n in numbers)
        verdicts = self.judge_on(scenarios, len(numbers), "static", kw, "verdict")
        return sorted(numbers, key=lambda n: -verdicts[n].severity)

    def judge_with_real_taps(
        self, numbers: Sequence[int], case: str, kw: FloatArray
    ) -> dict[int, Verdict]:
        """Run the closed loop in the numbered scenarios, with the controls as built.

        A coordinator starts from the schedule that it applied at the set points.
        """
        keyed_tasks = (
            (n, SizingTask(self._task(n), self.choices, kw, case, preferred=verdict.schedule))
            for n, verdict in self.judge(numbers, case, kw).items()
        )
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
        candidates = candidates_in(self._feeder.context(number), self.choices, among)
        grid = self._feeder.access(number, candidates.fleet)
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
