"""Where inverters that each follow their own voltage come to rest, on the real feeder."""

import numpy as np
from scipy.sparse import csr_array

from cosim.errors import SolverError
from cosim.prepare.context import StudyContext
from scenarios.arrays import BoolArray, FloatArray, IntArray
from scenarios.devices.inverter_curves import response

_SETTLED_PU = 1e-6
_MOST_ITERATIONS = 300
_MOST_TAP_MOVES = 6


class Inverters:
    """`smart` marks them among the feeder's connected devices, which are at `sites`."""

    def __init__(self, context: StudyContext, sites: IntArray, smart: BoolArray) -> None:
        self._context, self._feeder, self.smart = context, context.feeder, smart
        self._settings, ports = context.study.local, context.network.ports
        entries = (ports.share / ports.rated_v, (ports.site, np.arange(len(ports.site))))
        self._mean_pu = csr_array(entries)[sites[smart]]

    def settle(
        self, step: int, p_kw: FloatArray, rating_kw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Every device's kW and kvar. The feeder is left as it was.

        Inverters act in seconds and taps in minutes, so they come to rest before each tap move.
        Regulators that hold their set points have no dead band, and settle together with them.
        """
        feeder, setpoints = self._feeder, (p_kw, np.zeros_like(p_kw))
        if not (p_kw[self.smart] > 0).any():
            return setpoints
        before, profile = feeder.controls, self._context.profile_pu[step]
        feeder.switch(self._context.capacitors_at(step))
        for _ in range(_MOST_TAP_MOVES):
            held, setpoints = feeder.controls, self._at_rest(profile, p_kw, rating_kw)
            if feeder.has_memory or held.capacitors:
                feeder.step(profile, *setpoints)
            now = feeder.controls
            if now == held or (feeder.at_setpoints and now.capacitors == held.capacitors):
                break
        feeder.restore(before)
        return setpoints

    def _at_rest(
        self, profile: FloatArray, available_kw: FloatArray, rating_kw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """A fixed point in the voltages that they see, with Barzilai and Borwein's damping."""
        smart, ports = self.smart, self._feeder.network.ports
        p_kw, q_kvar = available_kw.copy(), np.zeros_like(available_kw)
        v_pu, last, damping = np.ones(smart.sum()), np.zeros(smart.sum()), 0.5
        for iteration in range(_MOST_ITERATIONS):
            own = response(self._settings, v_pu, available_kw[smart], rating_kw[smart])
            p_kw[smart], q_kvar[smart] = own
            if not self._feeder.step(profile, p_kw, q_kvar, "regulators").converged:
                return p_kw, q_kvar  # the step itself will say so
            volts = self._feeder.volts
            miss = self._mean_pu @ np.abs(volts[ports.plus] - volts[ports.minus]) - v_pu
            if np.abs(miss).max() < max(_SETTLED_PU, self._feeder.opened.method.tolerance):
                return p_kw, q_kvar
            if iteration:
                fall = last - miss
                secant = damping * (last @ fall) / max(fall @ fall, 1e-30)
                damping = float(np.clip(secant, damping / 4, min(2 * damping, 1)))
            v_pu, last = v_pu + damping * miss, miss
        raise SolverError(
            "The inverters of the local case never come to rest. Flatten local.volt_var or "
            "local.volt_watt."
        )
