"""A controller of your own: each PV inverter absorbs reactive power as its voltage rises.

cosim hca --controller droop=examples/voltage_droop.py:VoltageDroop
"""

import cosim


class VoltageDroop:
    start_pu, full_pu = 1.02, 1.05

    def act(self, seen: cosim.Observation) -> cosim.Setpoints:
        pv = seen.devices[seen.devices.kind == "pv"]
        share = ((pv.v_pu - self.start_pu) / (self.full_pu - self.start_pu)).clip(0, 1)
        return cosim.Setpoints(q_kvar=-share * pv.kvar_per_kw * pv.own_p_kw)
