"""One scenario's search, as a worker runs it."""

import hashlib
import threading
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cosim.code_version import source_digest
from cosim.errors import as_input_errors
from cosim.prepare.context import Setup, StudyContext, context_on
from cosim.prepare.scenario_inputs import Inputs
from cosim.progress import Progress
from cosim.results.summary import plain, versions
from cosim.studies.hosting.all_cases import find_capacities
from cosim.studies.journal import Record
from dss_models.engine.feeder import Feeder
from scenarios.scenario import Scenario

_STATISTICS = ("v_min_pu", "v_mean_pu", "v_max_pu", "loading_mean_percent", "loading_max_percent")
# Settings that reach a scenario only through the circuit and the arrays, or not at all.
_INDIRECT: Any = {
    "inputs": True,
    "plan": True,
    "sweep": True,
    "map": True,
    "uncertainty": True,
    "feeder": {"source", "ratings"},
    "fleet": {"homes"},
}

_kept = threading.local()  # a worker's open feeder, for its next scenario


@dataclass(frozen=True)
class SharedSetup:
    setup: Setup

    def __post_init__(self) -> None:
        for supplied in self.setup.controllers.values():
            supplied.prepare_for_workers()

    @cached_property
    def digest(self) -> str:
        """A hash of all but the scenario that decides a result, our code and the user's too."""
        setup, settings = self.setup, self.setup.study.uncertainty
        premises = setup.premises
        return digest_of(
            setup.study.model_dump_json(exclude=_INDIRECT),
            (settings.vary_devices, settings.vary_placement, setup.operation, versions()),
            source_digest(),
            sorted((case, supplied.digest) for case, supplied in setup.controllers.items()),
            *(part for item in sorted(setup.circuit.files().items()) for part in item),
            premises.homes,
            *(part for item in sorted(setup.table_kw.items()) for part in item),
        )


@dataclass(frozen=True)
class Task:
    shared: SharedSetup
    scenario: Scenario

    @property
    def digest(self) -> str:
        s = self.scenario
        series = (s.solar_pu, s.outdoor_c, s.price_per_mwh, s.load_pu, s.hot_water_share)
        return digest_of(self.shared.digest, s.seed, s.day, *series, *astuple(s.ev_habits))


def context_for(task: Task) -> StudyContext:
    """On this thread's open feeder, if the task before had the same."""
    setup = task.shared.setup
    if getattr(_kept, "digest", None) != task.shared.digest:
        close_feeder()
        _kept.feeder = Feeder(setup.circuit, setup.operation)
        _kept.digest = task.shared.digest
    return context_on(_kept.feeder, setup, Inputs(task.scenario, {}, []), workers=1)


def close_feeder() -> None:
    if hasattr(_kept, "feeder"):
        _kept.feeder.close()
    vars(_kept).clear()


def search_scenario(task: Task) -> Record:
    with as_input_errors():
        context = context_for(task)
        _, left_out, found = find_capacities(context, Progress())
    rows = []
    for case, capacity in found.items():
        level = next(row for row in capacity.levels if row["percent"] == capacity.percent)
        limit = {key: capacity.limit.get(key) for key in ("kind", "element", "time", "value")}
        rows.append(
            {
                "case": case,
                "capacity_percent": capacity.percent,
                "capacity_kw": capacity.kw,
                "passed": capacity.limit.get("level_percent") != 0,
                "lowered_from_percent": capacity.real_taps.get("lowered_from_percent"),
                **{f"limit_{key}": value for key, value in limit.items()},
                **{name: level[name] for name in _STATISTICS},
                "left_out": len(left_out),
                "day": task.scenario.day,
            }
        )
    return list(plain(rows))


def digest_of(*parts: Any) -> str:
    total = hashlib.sha256()
    for part in parts:
        content = part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
        total.update(hashlib.sha256(content).digest())
    return total.hexdigest()[:32]
