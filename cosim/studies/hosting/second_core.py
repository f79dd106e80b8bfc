"""Run the next penetration of a coordinated search in another process, before it is asked for.

A search that is well predicted runs two levels, which can go side by side. An outcome is used only
when the search asks for it, so the results are the same with or without this process.
"""

from concurrent.futures import Future
from dataclasses import replace
from typing import Self

from cosim.config.schema import Study
from cosim.control.registry import optimises
from cosim.prepare.context import Setup, StudyContext, context_on
from cosim.prepare.scenario_inputs import Inputs
from cosim.progress import Progress
from cosim.studies.hosting.penetrations import PenetrationOutcome, Penetrations
from cosim.workers import BackgroundWorker
from dss_models.engine.feeder import Feeder
from scenarios.scenario import Scenario

# The process takes about two seconds to start, and as much memory as the main one. It is used from
# IEEE 123 over a day, in nodes times steps, up to a feeder of about 20,000 nodes.
_FEWEST_NODE_STEPS, _MOST_NODE_STEPS = 6_000, 500_000

_worker_context: StudyContext  # set only in the other process


class SecondCore:
    """A process with its own copy of the feeder. None is started if it would not pay."""

    def __init__(self, context: StudyContext) -> None:
        self._worker: BackgroundWorker | None = None
        self._running: Future | None = None
        node_steps = context.scenario.timeline.steps * len(context.network.nodes)
        study = context.study
        is_predicted = study.hca.search == "fast" and any(map(optimises, study.dispatch.cases))
        is_worthwhile = is_predicted and _FEWEST_NODE_STEPS <= node_steps <= _MOST_NODE_STEPS
        # Branch and bound has its own threads.
        if context.workers > 1 and is_worthwhile and not study.dispatch.exact:
            self._worker = BackgroundWorker()
            self._worker.submit(_open, (replace(context.setup, controllers={}), context.scenario))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._worker:
            self._worker.close()

    def run_ahead(self, penetrations: Penetrations, penetration: int) -> None:
        """Start a penetration of the whole period, unless the process is busy with another."""
        is_new = penetration <= penetrations.top and penetration not in penetrations.outcomes
        is_free = self._running is None or self._running.done()
        if (worker := self._worker) and is_new and is_free and not penetrations.days:
            task = (penetrations.context.study, penetrations.case, penetration)
            self._running = running = worker.submit(_run, task)
            penetrations.started_elsewhere[penetration] = lambda: worker.value_of(running)


def _open(task: tuple[Setup, Scenario]) -> None:
    global _worker_context
    setup, scenario = task
    feeder = Feeder(setup.circuit, setup.operation)
    _worker_context = context_on(feeder, setup, Inputs(scenario, {}, []), workers=1)


def _run(task: tuple[Study, str, int]) -> PenetrationOutcome:
    """Run one penetration. The study may differ from the first in what needs no new base case."""
    study, case, penetration = task
    context = replace(_worker_context, setup=replace(_worker_context.setup, study=study))
    return Penetrations(context, case, Progress()).outcome(penetration)
