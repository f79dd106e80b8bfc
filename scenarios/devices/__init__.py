"""The physics of each kind of device."""

from scenarios.devices.base import Devices
from scenarios.devices.battery import Batteries
from scenarios.devices.data_centre import DataCentres
from scenarios.devices.ev import ElectricVehicles
from scenarios.devices.heat_pump import HeatPumps
from scenarios.devices.pv import SolarArrays
from scenarios.devices.water_heater import WaterHeaters

# In the order in which they act when nothing coordinates them: a battery sees all the others.
KINDS: tuple[type[Devices], ...] = (
    SolarArrays,
    HeatPumps,
    WaterHeaters,
    ElectricVehicles,
    DataCentres,
    Batteries,
)


def kind_named(name: str) -> type[Devices]:
    return next(kind for kind in KINDS if kind.kind == name)
