"""Devices that the dispatch cannot move: a project, or a kind that is left to its own rule."""

import numpy as np

from optimizers.devices.base import DeviceModel, Modes
from optimizers.horizon import Horizon
from optimizers.modelling.affine import Affine
from scenarios.arrays import FloatArray
from scenarios.devices.base import Devices
from scenarios.devices.project import Projects


class HeldModel(DeviceModel):
    """A model without variables, whose power is held at that of the uncoordinated baseline."""

    of = Projects

    def build(self, devices: Devices, horizon: Horizon, modes: Modes) -> None:
        drive_kw = horizon.baseline_kw[: len(horizon)]
        self.drive, self.p = Affine(drive_kw), Affine(devices.injection(drive_kw))
        self.p_range_kw = np.zeros(drive_kw.shape)
        self.level = Affine(self.p_range_kw)

    def setpoints(self) -> tuple[FloatArray, FloatArray]:
        return self.drive.constant, self.q_range_kvar
