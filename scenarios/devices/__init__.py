"""The physics of each kind of device. `base.py` defines the interface and its terms."""

from scenarios.devices.base import Devices
from scenarios.devices.battery import Batteries
from scenarios.devices.data_centre import DataCentres
from scenarios.devices.ev import ElectricVehicles
from scenarios.devices.heat_pump import HeatPumps
from scenarios.devices.pv import SolarArrays
from scenarios.devices.water_heater import WaterHeaters

# Uncoordinated devices act in this order. Batteries come last, because they respond to the net
# power of all the other devices at their site.
KINDS: tuple[type[Devices], ...] = (
    SolarArrays,
    HeatPumps,
    WaterHeaters,
    ElectricVehicles,
    DataCentres,
    Batteries,
)


def kind_named(name: str) -> type[Devices]:
    """Return the class of the kind that a study file calls `name`, such as "heat_pump"."""
    return next(kind for kind in KINDS if kind.kind == name)
