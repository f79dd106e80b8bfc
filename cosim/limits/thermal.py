"""Limits on the loading of each phase of each line and transformer."""

from typing import Any

import numpy as np
from pydantic import Field

from cosim.config.shorthand import Words
from cosim.name_patterns import matching
from dss_models.engine.opening import OpenedCircuit
from dss_models.limits.kind import LimitKind, Place
from dss_models.network.model import BoolArray, IntArray, Network
from dss_models.network.sensitivity import Phasors, Sensitivity
from scenarios.settings import Positive, Section


class ThermalSettings(Section):
    loading_percent: Positive = Field(
        default=100.0,
        description="The highest loading allowed, in per cent of each branch's normal rating.",
    )
    ignore_elements: Words = Field(
        default=(), description='Branches whose loading is not judged, as in ["line.sw*"].'
    )


class ThermalLimits(LimitKind):
    """|I| <= the limit, in per cent of the rating, at each of the network's ammeters."""

    name, label = "thermal", "the thermal ratings"
    violations = dict.fromkeys(
        ("line_loading", "transformer_loading"), "overload of {element}, phase {phase}"
    )
    section = ThermalSettings
    is_magnitude = True
    scale = 1.0

    def __init__(self, settings: Any, circuit: OpenedCircuit) -> None:
        self._network = network = circuit.network
        self.tolerance = settings.base_tolerance_percent
        judged = judged_branches(settings, network)[network.ammeters.branch]
        self.high = np.where(judged, settings.loading_percent, np.inf)
        self.low = np.full(len(judged), -np.inf)

    @property
    def is_stated(self) -> bool:
        """A study always gives its capacity by the ratings alone, even if it ignores them all."""
        return True

    def place(self, index: int) -> Place:
        network = self._network
        branch = network.ammeters.branch[index]
        name, bus = network.branches.name[branch], network.branches.to_bus[branch]
        kind = "transformer_loading" if name.startswith("transformer.") else "line_loading"
        return Place(name, network.ammeters.phase[index], network.buses.name[bus], "%", kind, kind)

    def row_names(self) -> list[str]:
        meters, names = self._network.ammeters, self._network.branches.name
        return [f"{names[b]}.{phase}" for b, phase in zip(meters.branch, meters.phase, strict=True)]

    def margin(self, voltage_pu: float, percent: float) -> float:
        return percent

    def linearise(self, sensitivity: Sensitivity, chosen: IntArray) -> Phasors:
        return sensitivity.current(chosen)


def judged_branches(settings: ThermalSettings, network: Network) -> BoolArray:
    """Return which branches' loadings count."""
    names = network.branches.name
    return ~matching(names, settings.ignore_elements, "limits.ignore_elements", "branch")
