"""The constraints and costs of each kind of device. `MODELS` maps a kind to its model."""

from optimizers.devices.base import DeviceModel
from optimizers.devices.data_centre import DataCentreModel
from optimizers.devices.heat_pump import HeatPumpModel
from optimizers.devices.held import HeldModel
from optimizers.devices.pv import SolarModel
from optimizers.devices.storage import BatteryModel, EvModel
from optimizers.devices.water_heater import WaterHeaterModel

_MODELS: tuple[type[DeviceModel], ...] = (
    SolarModel,
    HeatPumpModel,
    WaterHeaterModel,
    EvModel,
    DataCentreModel,
    BatteryModel,
    HeldModel,
)
MODELS = {model.of.kind: model for model in _MODELS}
