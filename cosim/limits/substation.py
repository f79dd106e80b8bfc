"""Limits on the power that the feeder takes from its substation, or sends back to it."""

from types import MappingProxyType
from typing import Any

import numpy as np
from pydantic import Field

from dss_models.engine.opening import OpenedCircuit
from dss_models.limits.kind import LimitKind, Place
from dss_models.network.model import IntArray
from dss_models.network.sensitivity import Phasors, Sensitivity
from scenarios.settings import NonNegative, Section


def _power_limit(description: str, example: float) -> Any:
    return Field(default=None, description=f"{description} Unset: no limit.", examples=[example])


class SubstationSettings(Section):
    import_kw: NonNegative | None = _power_limit(
        "The most power that the substation supplies.", 4000.0
    )
    export_kw: NonNegative | None = _power_limit(
        "The most backfeed into the substation. 0 forbids it.", 0.0
    )
    import_kvar: NonNegative | None = _power_limit(
        "The most kvar that the substation supplies.", 2000.0
    )
    export_kvar: NonNegative | None = _power_limit(
        "The most kvar sent back to the substation.", 2000.0
    )


class SubstationLimits(LimitKind):
    """-export <= supply <= import, for the source's kW and then for its kvar."""

    name, label = "substation", "the substation's limits"
    violations = MappingProxyType(
        {"import": "import at the substation", "export": "export at the substation"}
    )
    section = SubstationSettings
    reports_low_side_unsigned = True
    back_off = 0.02  # less than for the others, because the supply is nearly linear in injections

    def __init__(self, settings: Any, circuit: OpenedCircuit) -> None:
        network = circuit.network
        self._bus, nameplate_kw = network.buses.name[network.source_bus], network.nameplate_kw.sum()
        # The substation has no rating here, so percentages are of the loads' nameplate.
        self.scale = 0.01 * max(nameplate_kw, 1.0)
        self.tolerance = settings.base_tolerance_percent / 100 * nameplate_kw

        def stated(*limits: float | None) -> Any:
            return np.array([np.inf if limit is None else limit for limit in limits])

        self.high = stated(settings.import_kw, settings.import_kvar)
        self.low = -stated(settings.export_kw, settings.export_kvar)

    def place(self, index: int) -> Place:
        return Place("vsource.source", 0, self._bus, ("kW", "kvar")[index], "import", "export")

    def row_names(self) -> list[str]:
        return ["source_kw", "source_kvar"]

    def margin(self, voltage_pu: float, percent: float) -> float:
        return percent * self.scale

    def linearise(self, sensitivity: Sensitivity, chosen: IntArray) -> Phasors:
        readings = sensitivity.point.readings
        supply = np.array([readings.source_kw, readings.source_kvar])
        return Phasors(supply[chosen], sensitivity.source()[chosen])
