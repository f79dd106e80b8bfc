"""What all the runs of a study share: the open feeder, the scenario and the limits."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast, get_args

import numpy as np

from cosim.errors import InputError
from cosim.loop.inputs import Inputs, read_inputs
from cosim.loop.limits import matching, study_limits
from cosim.loop.own_shapes import profile_pu
from cosim.study.schema import Study
from dss_models.balanced import balanced_circuit
from dss_models.equivalent import Equivalent
from dss_models.feeder import Feeder, Operation
from dss_models.limits import Limits
from dss_models.network import FloatArray, IntArray, Network
from dss_models.readings import Readings
from dss_models.script import read_circuit
from scenarios import placement
from scenarios.devices import KINDS
from scenarios.devices.base import Devices
from scenarios.fleet import Fleet
from scenarios.placement import Premises, Rule
from scenarios.readers.named import named_numbers
from scenarios.readers.placement import read_placement
from scenarios.scenario import Scenario

MOST_NODE_STEPS = 200_000_000  # a year at five minutes on 1,900 nodes, or two hourly on IEEE 8500
_RATING_COLUMNS = ("rating", "rating_a", "normamps", "amps", "ampacity", "kva")
_HOME_COLUMNS = ("homes", "customers")


@dataclass(frozen=True)
class Testbed:
    study: Study
    feeder: Feeder
    equivalent: Equivalent | None  # for the branch-flow model
    inputs: Inputs
    premises: Premises
    table_kw: Mapping[str, FloatArray]  # by kind and site, from the placement table
    site_load_kw: FloatArray  # [step, site]
    profile_pu: FloatArray  # [step, load or existing producer]
    base: Readings  # over the period, with no new DER
    stated_limits: Limits
    limits: Limits  # eased where the base case breaks them
    workers: int

    @property
    def network(self) -> Network:
        return self.feeder.network

    @property
    def scenario(self) -> Scenario:
        return self.inputs.scenario

    def with_settings(self, section: str, **values: Any) -> "Testbed":
        """For settings that change neither the feeder nor the scenario."""
        changed = getattr(self.study, section).model_copy(update=values)
        return replace(self, study=self.study.model_copy(update={section: changed}))

    def fleet(self, **percent: float) -> Fleet:
        """The study's devices, with any kind named here at another level."""
        groups = []
        for kind in KINDS:
            units = self._units(kind, percent.get(kind.kind))
            siting = placement.siting(units, kind, self.premises, self.study.seed)
            siting = siting.without(self.study.fleet.exclude)
            if siting.name:
                groups.append(kind.build(siting, getattr(self.study, kind.kind), self.scenario))
        return Fleet(tuple(groups))

    def _units(self, kind: type[Devices], percent: float | None) -> FloatArray:
        settings, unit_kw = self.study.fleet, getattr(self.study, kind.kind).unit_kw
        listed = self.table_kw.get(kind.kind)
        if percent is None:
            if listed is not None and not settings.scale_table:
                return listed / unit_kw
            percent = getattr(settings, f"{kind.kind}_percent")
        total = placement.units_at(percent, kind, unit_kw, self.premises)
        if listed is not None:
            return placement.by_weight(listed, total, kind)
        rule = cast(Rule, "proportional" if self.table_kw else settings.placement)
        return placement.by_rule(rule, total, kind, self.premises, self.study.seed)


@contextmanager
def open_testbed(study: Study, workers: int | None = None) -> Iterator[Testbed]:
    if workers is not None and workers < 1:
        raise InputError(f"workers = {workers} cannot be used: it should be at least 1.")
    settings = study.feeder
    ratings = named_numbers(settings.ratings, ("element", "name"), _RATING_COLUMNS, whole=False)
    circuit = read_circuit(settings.source, settings.edits)
    if settings.balanced:
        circuit, ratings = balanced_circuit(circuit, ratings), {}
    operation = Operation(settings.regulators, settings.taps, settings.source_pu, ratings)
    with Feeder(circuit, operation) as feeder:
        equivalent = feeder.equivalent() if study.dispatch.network == "branch-flow" else None
        network, none = feeder.network, np.zeros(0)
        if study.time.steps * len(network.nodes) > MOST_NODE_STEPS:
            raise InputError(
                f"{study.time.steps:,} steps on {len(network.nodes):,} nodes pass the limit of "
                f"{MOST_NODE_STEPS:,} node-steps. Use fewer time.hours, or longer steps."
            )
        premises = _premises(study, network)
        inputs = read_inputs(study, feeder, premises)
        scenario = inputs.scenario
        table_kw = _placement_table(study, premises)
        profiles = profile_pu(feeder, scenario)
        feeder.settle(profiles.mean(axis=0))
        base = Readings.stack([feeder.step(profile, none, none) for profile in profiles])
        if not base.converged.all():
            when = scenario.timeline.times[int(base.converged.argmin())]
            raise InputError(
                f"With no new DER, the power flow does not converge at {when:%Y-%m-%d %H:%M}. "
                'Check the load, or try feeder.regulators = "locked".'
            )
        stated, eased = study_limits(study.limits, network, base)
        yield Testbed(
            study=study,
            feeder=feeder,
            equivalent=equivalent,
            inputs=inputs,
            premises=premises,
            table_kw=table_kw,
            site_load_kw=site_load_kw(network, scenario),
            profile_pu=profiles,
            base=base,
            stated_limits=stated,
            limits=eased,
            workers=workers or os.cpu_count() or 1,
        )


def site_load_kw(network: Network, scenario: Scenario) -> FloatArray:
    unloaded = len(network.sites.name) - len(network.loads.name)
    return np.pad(scenario.load_pu * network.loads.kw, ((0, 0), (0, unloaded)))


def _premises(study: Study, network: Network) -> Premises:
    sites = network.sites
    return Premises(
        name=sites.name,
        bus=tuple(network.buses.name[bus] for bus in sites.bus),
        nameplate_kw=network.nameplate_kw,
        homes=_homes(study, network),
        distance=network.buses.distance[sites.bus],
        homes_per_device=study.fleet.homes_per_device,
        three_phase=sites.phases == 3,
    )


def _homes(study: Study, network: Network) -> IntArray:
    homes = placement.whole_homes(network.nameplate_kw, study.fleet.kw_per_home)
    given = named_numbers(study.fleet.homes, ("load", "name"), _HOME_COLUMNS, whole=True)
    for pattern, count in given.items():
        name = pattern.lower().removeprefix("load.")
        homes[np.flatnonzero(matching(network.loads.name, [name], "fleet.homes", "load"))] = count
    return homes * network.sites.live


def _placement_table(study: Study, premises: Premises) -> dict[str, FloatArray]:
    if study.fleet.placement in get_args(Rule):
        return {}
    path = Path(study.fleet.placement)
    if not path.is_file():
        raise InputError(
            f"fleet.placement should be {', '.join(get_args(Rule))} or a table, and there is no "
            f"file {path}."
        )
    return read_placement(path, premises)
