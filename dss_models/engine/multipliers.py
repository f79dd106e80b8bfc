"""Set all loads and devices at once, through load shapes that read from a NumPy array.

Setting elements one by one takes longer than the power flow, and makes OpenDSS rebuild its
admittance matrix. The exported circuit drives its loads and devices through load shapes too.
"""

from collections.abc import Sequence

import numpy as np

from dss_models.engine.instance import Engine
from dss_models.network.model import ComplexArray
from dss_models.syntax import quote

# OpenDSS reads load shapes only in its time-series modes. Setting the mode resets the controls, so
# this command must come before any that sets their state.
TIMED_MODE = "set mode=yearly number=1 hour=0 sec=0"


class LoadMultipliers:
    """One complex multiplier for each element, in the array `values`.

    `kva` is each element's kW + j kvar at a multiplier of one. The real part of a multiplier scales
    the kW, and the imaginary part scales the kvar. Keep this object for as long as the compiled
    circuit is in use, because OpenDSS reads the array's memory in every power flow.
    """

    def __init__(self, engine: Engine, elements: Sequence[str], kva: ComplexArray) -> None:
        self.values = np.zeros(len(elements), dtype=complex)
        for number, (element, base_kva) in enumerate(zip(elements, kva.tolist(), strict=True)):
            engine.run([f"new loadshape.cosim_multiplier{number} npts=1 interval=1"])
            engine.link_load_shape(self.values[number : number + 1])
            size = f"kw={base_kva.real!r} kvar={base_kva.imag!r}"
            engine.run([f"edit {quote(element)} {size} yearly=cosim_multiplier{number}"])
