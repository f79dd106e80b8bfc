"""Set every load and device at a stroke, through load shapes whose values are our own memory.

Setting elements one by one takes longer than the power flow, and makes OpenDSS build its admittance
matrix anew. Shapes are also how the exported circuit drives them.
"""

from collections.abc import Sequence

import numpy as np

from dss_models.engine.instance import Engine
from dss_models.network.model import ComplexArray
from dss_models.syntax import quote

# Only the timed modes read shapes. Setting the mode resets the controls, so it goes first.
TIMED_MODE = "set mode=yearly number=1 hour=0 sec=0"


class LoadMultipliers:
    """`values` multiplies each element's kW by its real part, and its kvar by its imaginary part.

    It must outlive the compiled circuit, which reads it at every solve.
    """

    def __init__(self, engine: Engine, elements: Sequence[str], kva: ComplexArray) -> None:
        self.values = np.zeros(len(elements), dtype=complex)
        for number, (element, full) in enumerate(zip(elements, kva.tolist(), strict=True)):
            engine.run([f"new loadshape.cosim_dial{number} npts=1 interval=1"])
            engine.share(self.values[number : number + 1])
            size = f"kw={full.real!r} kvar={full.imag!r}"
            engine.run([f"edit {quote(element)} {size} yearly=cosim_dial{number}"])
