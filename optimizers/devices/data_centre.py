"""Data centres in the dispatch."""

import numpy as np

from optimizers.devices.base import DeviceModel, Modes, cycling, previous
from optimizers.horizon import Horizon
from optimizers.modelling.affine import Affine, Constraint, Cost
from scenarios.arrays import FloatArray
from scenarios.devices.data_centre import DataCentres


class DataCentreModel(DeviceModel):
    of = DataCentres

    def build(self, devices: DataCentres, horizon: Horizon, modes: Modes) -> None:
        work = self.variable("work_kw", self.everywhere, nonneg=True)
        self.drive = work + devices.firm_kw
        self.p, self.level = -self.drive, self.served_level()
        self.p_range_kw = (devices.rating_kw - devices.firm_kw) * self.everywhere
        self.require("rating", work <= self.p_range_kw)
        self.require("work_balance", work_balance(self.level, work, devices, horizon))

    @staticmethod
    def cost(
        devices: DataCentres,
        horizon: Horizon,
        drive: Affine,
        p: Affine,
        level: Affine,
    ) -> Cost:
        """Σ cost step backlog, plus cycling."""
        waiting = devices.settings.delay_cost * horizon.step_h * level.sum()
        return waiting + cycling(devices, horizon, drive)

    def setpoints(self) -> tuple[FloatArray, FloatArray]:
        drawn_kw = np.clip(self.drive.value, self.devices.firm_kw, self.devices.rating_kw)
        return drawn_kw, self.q_range_kvar


def work_balance(
    backlog: Affine, work: Affine, devices: DataCentres, horizon: Horizon
) -> Constraint:
    """B[t+1] = B[t] + step (deferrable - work[t])."""
    arriving = devices.deferrable_kw
    return backlog == previous(backlog, horizon.state.level) + horizon.step_h * (arriving - work)
