"""Solar arrays in the dispatch. The drive is the output, and the level is the curtailed energy."""

import numpy as np

from optimizers.devices.base import DeviceModel, Modes
from optimizers.horizon import Horizon
from optimizers.modelling.affine import FREE, Affine, Constraint, Cost, squares
from scenarios.arrays import FloatArray
from scenarios.devices.pv import SolarArrays

_SMALLEST_BUDGET_KWH = 0.01  # a smaller budget is only the leeway for the solver's rounding


class SolarModel(DeviceModel):
    """Arrays that may be curtailed within an energy budget, and may exchange reactive power."""

    of = SolarArrays

    def build(self, devices: SolarArrays, horizon: Horizon, modes: Modes) -> None:
        self._available_kw = available = devices.available_kw(horizon.steps)
        budget_kwh = _budget_kwh(horizon)
        curtailable = (available > 0) & (budget_kwh > _SMALLEST_BUDGET_KWH)
        self.p_range_kw = np.minimum(available, budget_kwh / horizon.step_h) * curtailable
        self.q_range_kvar = horizon.free_kvar(available * devices.kvar_per_kw)
        curtailed = self.variable("curtailed_kw", curtailable, nonneg=True)
        self.drive = self.p = available - curtailed
        self.q = self.variable("kvar", self.q_range_kvar > 0)
        self.level = Affine(np.zeros(available.shape))  # no cost depends on it
        self.require("available_sun", curtailed <= available, curtailable)
        self.require(
            "curtailment_budget",
            curtailment_budget(curtailed, budget_kwh, horizon.step_h),
            np.atleast_2d(curtailable.any(axis=0)),
        )
        self.power_factor(self.p, devices.kvar_per_kw)

    @staticmethod
    def moves_active_power(devices: SolarArrays, horizon: Horizon) -> bool:
        return bool((_budget_kwh(horizon) > _SMALLEST_BUDGET_KWH).any())

    @staticmethod
    def cost(
        devices: SolarArrays,
        horizon: Horizon,
        drive: Affine,
        p: Affine,
        level: Affine,
    ) -> Cost:
        """Return Σ curtailment_cost Δ (available[t] - P[t])² / rating. Δ is the step in hours."""
        if devices.settings.curtailment_percent == 0:
            return FREE
        weight = devices.settings.curtailment_cost * horizon.step_h / devices.rating_kw
        available = devices.available_kw(horizon.steps)
        return squares(weight * (available > 0), available - p)

    def setpoints(self) -> tuple[FloatArray, FloatArray]:
        p_kw = np.clip(self.p.value, 0, self._available_kw)
        most_kvar = p_kw * self.devices.kvar_per_kw
        return p_kw, np.clip(self.q.value, -most_kvar, most_kvar)


def _budget_kwh(horizon: Horizon) -> FloatArray:
    """Return the energy that each array may still curtail in the horizon."""
    return horizon.envelope.high[-1] - horizon.state.level


def curtailment_budget(curtailed: Affine, budget_kwh: FloatArray, step_h: float) -> Constraint:
    """Σ Δ curtailed[t] <= budget, for each array.

    Curtailment is in kW, Δ is the step in hours, and the budget is the kWh still left to curtail.
    """
    return step_h * curtailed.sum(axis=0).reshape(1, -1) <= budget_kwh
