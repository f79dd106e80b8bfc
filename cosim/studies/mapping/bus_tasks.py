"""The task that a worker runs to find the capacities of a group of buses."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosim.control.registry import coordinates
from cosim.errors import as_input_errors
from cosim.prepare.context import StudyContext
from cosim.studies.ensemble.scenario_task import Task, context_for, digest_of
from cosim.studies.journal import Record
from cosim.studies.mapping.coordinated import BEYOND_DISPATCH, coordinated
from cosim.studies.mapping.firm import BusCapacity
from cosim.studies.mapping.group_search import firm_capacities
from cosim.studies.mapping.probes import Probes
from cosim.summary.base import to_json_types
from scenarios.arrays import IntArray, Names


@dataclass(frozen=True)
class BusTask:
    """The names of some buses to map, and the case to map them in."""

    task: Task
    case: str
    names: Names

    @property
    def digest(self) -> str:
        """A hash of the inputs that affect the result, by which a finished task is recognised."""
        unused = {"buses", "dynamic_buses", "projects", "project_use", "sharing"}
        settings = self.task.shared.setup.study.map.model_dump_json(exclude=unused)
        return digest_of(self.task.digest, settings, self.case, self.names)


def whole_bus_sites(context: StudyContext, names: Names) -> IntArray:
    """Return the site that connects to all phases of each named bus. These follow the loads'."""
    network = context.network
    buses, first = network.whole_buses[0].bus, len(context.premises.name)
    site = {network.buses.name[bus]: first + number for number, bus in enumerate(buses)}
    return np.array([site[name] for name in names])


def map_buses(buses: BusTask) -> Record:
    """Return a row of the map for each bus of the task.

    If the case coordinates the fleet, the static capacity is found first, and the closed-loop
    search starts from it.
    """
    with as_input_errors():
        context = context_for(buses.task)
        sites, dispatched = whole_bus_sites(context, buses.names), coordinates(buses.case)
        probes = Probes(context, "static" if dispatched else buses.case, sites)
        capacities = firm_capacities(probes, every_criterion=dispatched)
        dispatch_context = replace(context, limits=probes.criteria.for_dispatch())
        rows: Record = [{"case": buses.case, "bus": name} for name in buses.names]
        for (probe, use), (overall, by_criterion) in capacities.items():
            if dispatched:
                overall = coordinated(
                    dispatch_context, buses.case, int(sites[probe]), use, overall, by_criterion
                )
                by_criterion = {
                    name: by_criterion[name] for name in BEYOND_DISPATCH if name in by_criterion
                }
            rows[probe] |= capacity_columns(use, overall, by_criterion)
    return list(to_json_types(rows))


def capacity_columns(
    use: str, overall: BusCapacity, by_criterion: dict[str, BusCapacity]
) -> dict[str, Any]:
    """Return a row's columns for one use: the overall capacity, and that of each criterion."""
    columns = {
        "kw": overall.kw,
        "limit": overall.kind,
        "element": overall.element,
        "time": overall.step,
    }
    for name, limit in by_criterion.items():
        columns |= {
            f"{name}_kw": limit.kw,
            f"{name}_element": limit.element,
            f"{name}_time": limit.step,
        }
    return {f"{use}_{column}": value for column, value in columns.items()}
