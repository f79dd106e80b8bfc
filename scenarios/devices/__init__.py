"""The physics of each kind of device."""

from scenarios.devices.base import Devices
from scenarios.devices.battery import Batteries
from scenarios.devices.ev import ElectricVehicles
from scenarios.devices.heat_pump import HeatPumps
from scenarios.devices.pv import SolarArrays

# In the order in which they act when nothing coordinates them: a battery sees all the others.
KINDS: tuple[type[Devices], ...] = (SolarArrays, HeatPumps, ElectricVehicles, Batteries)
