"""Limits on the voltage magnitude at each node."""

from types import MappingProxyType
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from cosim.config.shorthand import Words, as_list, by_kv
from cosim.errors import InputError
from cosim.name_patterns import matching
from dss_models.engine.opening import OpenedCircuit
from dss_models.limits.kind import LimitKind, Place
from dss_models.network.model import BoolArray, FloatArray, IntArray, Network
from dss_models.network.sensitivity import Phasors, Sensitivity
from scenarios.settings import Positive, Section

# People round a level, as in 4.2 for 4.16 kV. The nearest standard levels, 13.2 and 13.8 kV,
# differ by more than this share.
_SAME_LEVEL = 0.03


class VoltageSettings(Section):
    v_min_pu: Positive = Field(
        default=0.95,
        description="The lowest voltage allowed. 0.95 is the floor of ANSI C84.1 range A for "
        "service at up to 600 V. Above 600 V that floor is 0.975, and 0.95 is the floor of "
        "range B.",
    )
    v_max_pu: Positive = Field(
        default=1.05,
        description="The highest voltage allowed. 1.05 is the top of ANSI C84.1 range A.",
    )
    v_min_pu_by_kv: dict[str, Positive] = Field(
        default={},
        description='Replaces v_min_pu at a line-to-line voltage level, as in {"4.16" = 0.975}.',
    )
    v_max_pu_by_kv: dict[str, Positive] = Field(
        default={}, description="Replaces v_max_pu at a line-to-line voltage level."
    )
    buses: Words = Field(
        default=("*",), description="The buses whose voltage is judged. * stands for any letters."
    )
    ignore_buses: Words = Field(default=(), description="Buses whose voltage is not judged.")
    levels_kv: Annotated[tuple[Positive, ...], BeforeValidator(as_list)] = Field(
        default=(), description="The line-to-line voltage levels that are judged. Empty: all."
    )

    @field_validator("v_min_pu_by_kv", "v_max_pu_by_kv", mode="before")
    @classmethod
    def _named_by_kv(cls, value: Any) -> Any:
        return by_kv(value)

    @model_validator(mode="after")
    def _band_is_open(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError("v_min_pu must be lower than v_max_pu")
        if max([self.v_max_pu, *self.v_min_pu_by_kv.values(), *self.v_max_pu_by_kv.values()]) > 2:
            raise ValueError("voltages are per unit: write 105 % as 1.05")
        return self


class VoltageLimits(LimitKind):
    """v_min <= |V| <= v_max, in per unit, at each of the network's voltmeters."""

    name, label = "voltage", "the voltage limits"
    violations = MappingProxyType(
        {
            "overvoltage": "overvoltage at node {element}",
            "undervoltage": "undervoltage at node {element}",
        }
    )
    section = VoltageSettings
    price_part = "voltage"
    scale = 0.001  # 1 % of the usual band of 0.1 pu, as a loading's scale is 1 % of its rating
    back_off = 0.2  # more than for the others, because a real tap can move between two rounds

    def __init__(self, settings: Any, circuit: OpenedCircuit) -> None:
        self._network = network = circuit.network
        self.tolerance = settings.base_tolerance_pu
        low, high = bus_bands_pu(settings, network)[:, network.voltmeters.bus]
        judged = judged_buses(settings, network)[network.voltmeters.bus]
        if not judged.any():
            raise InputError("No live bus counts. Widen limits.buses, ignore_buses or levels_kv.")
        self.low, self.high = np.where(judged, low, -np.inf), np.where(judged, high, np.inf)

    def place(self, index: int) -> Place:
        meters = self._network.voltmeters
        node, bus = meters.name[index], self._network.buses.name[meters.bus[index]]
        phase = int(node[len(bus) :].split(".")[1])
        return Place(node, phase, bus, "pu", "overvoltage", "undervoltage")

    def row_names(self) -> list[str]:
        return [f"voltage_{name}" for name in self._network.voltmeters.name]

    def margin(self, voltage_pu: float, percent: float) -> float:
        return voltage_pu

    def linearise(self, sensitivity: Sensitivity, chosen: IntArray) -> Phasors:
        return Phasors(sensitivity.point.readings.voltage_pu[chosen], sensitivity.voltage(chosen))


def bus_bands_pu(settings: VoltageSettings, network: Network) -> FloatArray:
    """Return the lowest and the highest voltage allowed at each bus, as two rows."""
    bands = np.outer([settings.v_min_pu, settings.v_max_pu], np.ones(len(network.buses.name)))
    for side, key in zip(bands, ("v_min_pu_by_kv", "v_max_pu_by_kv"), strict=True):
        for kv, limit_pu in getattr(settings, key).items():
            side[_at_voltage_level(network, float(kv), f"limits.{key}")] = limit_pu
    for bus in np.flatnonzero(bands[0] >= bands[1])[:1]:
        raise InputError(
            f"At {np.sqrt(3) * network.buses.base_kv[bus]:.4g} kV the voltage limits would run "
            f"from {bands[0, bus]:g} to {bands[1, bus]:g} pu. In limits.v_min_pu_by_kv and "
            "v_max_pu_by_kv, put the floor below the top."
        )
    return bands


def judged_buses(settings: VoltageSettings, network: Network) -> BoolArray:
    """Return which buses' voltages count."""
    buses = network.buses
    judged = matching(buses.name, settings.buses, "limits.buses", "bus")
    judged &= ~matching(buses.name, settings.ignore_buses, "limits.ignore_buses", "bus")
    at_chosen_level = np.full(len(judged), not settings.levels_kv)
    for kv in settings.levels_kv:
        at_chosen_level |= _at_voltage_level(network, kv, "limits.levels_kv")
    return judged & at_chosen_level


def voltage_levels(network: Network) -> list[float]:
    """Return the feeder's line-to-line voltage levels in kV, highest first."""
    levels = {float(f"{np.sqrt(3) * kv:.4g}") for kv in np.unique(network.buses.base_kv) if kv > 0}
    return sorted(levels, reverse=True)


def _at_voltage_level(network: Network, kv: float, key: str) -> BoolArray:
    """Return which buses are at a line-to-line voltage level that the setting `key` names."""
    # A split-phase or single-phase service is known by its 0.24 or 0.12 kV, not by 0.208.
    centre_tapped = np.isin(network.buses.system, ("split-phase", "four-wire delta"))
    centre_tapped &= np.isclose(2 * network.buses.base_kv, kv, rtol=_SAME_LEVEL)
    for ratio in (np.sqrt(3), *([1, 2] if kv < 1 else [])):
        if (here := np.isclose(ratio * network.buses.base_kv, kv, rtol=_SAME_LEVEL)).any():
            return here | centre_tapped
    raise InputError(
        f"{key} names {kv:g} kV. Choose from this feeder's levels: "
        f"{', '.join(f'{level:g}' for level in voltage_levels(network))}."
    )
