"""Work out a large feeder's voltages with NumPy, so that OpenDSS has only to confirm them.

OpenDSS solves Y V = I(V) by repeated substitution, and finds I(V) by visiting each load and
generator. Once those no longer fit in the processor's cache, that takes most of a power flow's
time. Here the same substitution uses OpenDSS's factors of Y, with I(V) calculated on arrays. The
result is only a first guess, so a load whose model differs from this one costs iterations and
no accuracy.
"""

from typing import Any

import numpy as np
from scipy.sparse import coo_array

from dss_models.engine.driven import DrivenCircuit

# A run on 1,400 loads takes a fifth less time with this first guess, and one on 14,000 takes half.
# On a small feeder, NumPy's overhead exceeds the saving.
LEAST_LOADS = 1000
# An iteration gains more than a digit on a healthy feeder. If these are too few, OpenDSS continues.
_MOST_ITERATIONS = 15


class FirstGuess:
    """A model of a circuit that has no producers of its own, with the matrix that it now has."""

    def __init__(self, driven: DrivenCircuit) -> None:
        self._driven, network, ports = driven, driven.network, driven.network.ports
        self._site, self._share, self._rated_v = ports.site, ports.share, ports.rated_v
        count, size = len(ports.site), len(network.nodes) + 1
        ends = np.tile(np.arange(count), 2), np.concatenate([ports.plus, ports.minus])
        signs = np.repeat([1.0 + 0j, -1.0], count)
        self._incidence = coo_array((signs, ends), shape=(count, size)).tocsr()  # [port, node]
        # OpenDSS puts a part of each load into Y, and makes up for that in I(V).
        self._load_siemens: Any = (driven.matrix() - driven.branch_matrix()).tocsr()

    def write(self, tolerance_pu: float) -> None:
        """Replace OpenDSS's voltages by those that the pushed loads and devices should give."""
        driven, loads = self._driven, self._driven.network.loads
        load_kva, site_kva = driven.load_kva(), driven.site_kva()
        used = np.flatnonzero((self._site < len(load_kva)) | (site_kva[self._site] != 0))
        site, incidence = self._site[used], self._incidence[used]
        rated_v, va_per_kva = self._rated_v[used], 1e3 * self._share[used]
        load = np.minimum(site, len(load_kva) - 1)
        load_va = np.where(site == load, load_kva[load], 0) * va_per_kva
        device_va = site_kva[site] * va_per_kva
        low, high = loads.v_min_pu[load], loads.v_max_pu[load]
        p_exponent, q_exponent = loads.p_exponent[load], loads.q_exponent[load]
        to_nodes, source_amps = incidence.T, driven.source_amps()
        volts = driven.node_volts()
        across = incidence @ volts
        for _ in range(_MOST_ITERATIONS):
            v_pu = np.abs(across) / rated_v
            # Beyond its range of voltage, a load is the impedance that takes its power at the edge.
            edge_pu = np.clip(v_pu, low, high)
            within, as_impedance = v_pu == edge_pu, (v_pu / edge_pu) ** 2
            drawn_w = load_va.real * np.where(within, v_pu**p_exponent, as_impedance)
            drawn_var = load_va.imag * np.where(within, v_pu**q_exponent, as_impedance)
            va = device_va - drawn_w - 1j * drawn_var
            port_amps = np.divide(va, across, out=np.zeros_like(va), where=v_pu > 0).conj()
            amps = source_amps + to_nodes @ port_amps
            amps[1:] += self._load_siemens @ volts[1:]
            before, updated = across, driven.volts_for(amps)
            across = incidence @ updated
            change_pu = (np.abs(across - before) / rated_v).max()
            if not change_pu < 1:  # It diverges, which is for OpenDSS to find.
                break
            volts = updated
            if change_pu < tolerance_pu:
                break
        driven.start_from(volts)
