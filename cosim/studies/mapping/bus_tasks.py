"""What a worker does with some buses."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosim.control.registry import coordinates
from cosim.errors import as_input_errors
from cosim.prepare.context import StudyContext
from cosim.results.summary import plain
from cosim.studies.ensemble.scenario_task import Task, context_for, digest_of
from cosim.studies.journal import Record
from cosim.studies.mapping.coordinated import BEYOND_DISPATCH, coordinated
from cosim.studies.mapping.firm import BusCapacity, Firm
from cosim.studies.mapping.probes import Probes
from scenarios.arrays import IntArray, Names


@dataclass(frozen=True)
class BusTask:
    task: Task
    case: str
    names: Names

    @property
    def digest(self) -> str:
        unused = {"buses", "dynamic_buses", "projects", "project_use", "sharing"}
        settings = self.task.shared.setup.study.map.model_dump_json(exclude=unused)
        return digest_of(self.task.digest, settings, self.case, self.names)


def whole_bus_sites(context: StudyContext, names: Names) -> IntArray:
    network = context.network
    buses, first = network.whole_buses[0].bus, len(context.premises.name)
    site = {network.buses.name[bus]: first + number for number, bus in enumerate(buses)}
    return np.array([site[name] for name in names])


def map_buses(buses: BusTask) -> Record:
    with as_input_errors():
        context = context_for(buses.task)
        sites, dispatched = whole_bus_sites(context, buses.names), coordinates(buses.case)
        probes = Probes(context, "static" if dispatched else buses.case, sites)
        found = {
            (probe, use): Firm(probes, probe, use).limits(every_criterion=dispatched)
            for use in context.study.map.uses  # its buses share their worst steps, and so the taps
            for probe in range(len(sites))
        }
        eased = replace(context, limits=probes.criteria.for_dispatch())
        rows: Record = [{"case": buses.case, "bus": name} for name in buses.names]
        for (probe, use), (overall, each) in found.items():
            if dispatched:
                overall = coordinated(eased, buses.case, int(sites[probe]), use, overall, each)
                each = {name: each[name] for name in BEYOND_DISPATCH if name in each}
            rows[probe] |= cells(use, overall, each)
    return list(plain(rows))


def cells(use: str, overall: BusCapacity, each: dict[str, BusCapacity]) -> dict[str, Any]:
    found = {
        "kw": overall.kw,
        "limit": overall.kind,
        "element": overall.element,
        "time": overall.step,
    }
    for name, limit in each.items():
        found |= {
            f"{name}_kw": limit.kw,
            f"{name}_element": limit.element,
            f"{name}_time": limit.step,
        }
    return {f"{use}_{column}": value for column, value in found.items()}
