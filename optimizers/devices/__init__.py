"""The constraints and costs of each kind of device."""

from optimizers.devices.base import DeviceModel
from optimizers.devices.heat_pump import HeatPumpModel
from optimizers.devices.pv import SolarModel
from optimizers.devices.storage import BatteryModel, EvModel

MODELS: dict[str, type[DeviceModel]] = {
    "pv": SolarModel,
    "heat_pump": HeatPumpModel,
    "ev": EvModel,
    "battery": BatteryModel,
}
