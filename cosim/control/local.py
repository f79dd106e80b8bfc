"""The `local` case: PV inverters follow their volt-var and volt-watt curves."""

from dataclasses import dataclass

import numpy as np

from cosim.control.base import CaseController
from cosim.control.inverters import Inverters
from cosim.control.observation import Observation
from scenarios.fleet import Schedule


@dataclass
class LocalController(CaseController):
    """Each PV inverter answers the voltage at its terminals. Other devices keep their own rules."""

    def __post_init__(self) -> None:
        is_pv = np.array(self.fleet.kind, dtype=str) == "pv"
        self._inverters = Inverters(self.context, self.fleet.site, is_pv)

    def act(self, seen: Observation) -> Schedule:
        own = seen.own_rules
        p_kw, q_kvar = self._inverters.settle(seen.step, own.p_kw[0], self.fleet.rating_kw)
        drive_kw = np.where(self._inverters.smart, p_kw, own.drive_kw[0])
        return Schedule(drive_kw[None], p_kw[None], q_kvar[None])
