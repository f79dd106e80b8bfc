"""Data centres in the dispatch. The drive is the demand, and the level is the deferred work."""

import numpy as np

from optimizers.devices.base import DeviceModel, Modes, cycling, previous
from optimizers.horizon import Horizon
from optimizers.modelling.affine import Affine, Constraint, Cost
from scenarios.arrays import FloatArray
from scenarios.devices.data_centre import DataCentres


class DataCentreModel(DeviceModel):
    """A firm load, plus deferrable work that may wait until its deadline."""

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
        """Return Σ delay_cost Δ backlog[t], plus the cycling cost. Δ is the step in hours."""
        waiting = devices.settings.delay_cost * horizon.step_h * level.sum()
        return waiting + cycling(devices, horizon, drive)

    def setpoints(self) -> tuple[FloatArray, FloatArray]:
        drawn_kw = np.clip(self.drive.value, self.devices.firm_kw, self.devices.rating_kw)
        return drawn_kw, self.q_range_kvar


def work_balance(
    backlog: Affine, work: Affine, devices: DataCentres, horizon: Horizon
) -> Constraint:
    """B[t] = B[t-1] + Δ (deferrable - work[t]).

    B is the backlog in kWh at the end of a step, and Δ is the step in hours. Deferrable work
    arrives at a constant kW, and `work` is the kW spent on it.
    """
    arriving = devices.deferrable_kw
    return backlog == previous(backlog, horizon.state.level) + horizon.step_h * (arriving - work)
