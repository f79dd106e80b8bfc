"""Every monitored quantity of a study in one vector, with a part for each kind of limit."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dss_models.limits.kind import LimitKind, PhasorKind, Place
from dss_models.network.model import BoolArray, ComplexArray, FloatArray, IntArray
from dss_models.network.sensitivity import Phasors, Sensitivity


class MonitoredQuantities:
    """The layout of `Readings.quantities`, and what each entry's kind says about it.

    The voltages, the loadings and the substation's power come first, because every power flow
    reads those. The kinds that are worked out from phasors follow.
    """

    def __init__(self, kinds: Sequence[LimitKind]) -> None:
        self.kinds = {kind.name: kind for kind in kinds}
        ends = np.cumsum([0, *map(len, kinds)]).tolist()
        self.parts = dict(zip(self.kinds, map(slice, ends, ends[1:]), strict=True))
        self.voltage, self.loading, self.source = list(self.parts.values())[:3]
        self.further = [kind for kind in kinds if isinstance(kind, PhasorKind)]
        self.scale: FloatArray = self.spread(kind.scale for kind in kinds)
        self.back_off: FloatArray = self.spread(kind.back_off for kind in kinds)
        self.tolerance: FloatArray = self.spread(kind.tolerance for kind in kinds)
        self.is_magnitude: BoolArray = self.spread(kind.is_magnitude for kind in kinds)
        self.priced_as_voltage: BoolArray = self.spread(k.price_part == "voltage" for k in kinds)

    def __iter__(self) -> Iterator[tuple[LimitKind, slice]]:
        return zip(self.kinds.values(), self.parts.values(), strict=True)

    def spread(self, by_kind: Iterable[float | bool]) -> Any:
        """Return a value for every quantity, from one value for each kind."""
        return np.repeat(list(by_kind), [len(kind) for kind in self.kinds.values()])

    def locate(self, quantity: int) -> tuple[LimitKind, Place]:
        """Return the kind of a quantity, and where it is measured."""
        kind, part = next((kind, part) for kind, part in self if quantity < part.stop)
        return kind, kind.place(quantity - part.start)

    @cached_property
    def row_names(self) -> list[str]:
        return [name for kind in self.kinds.values() for name in kind.row_names()]

    def measure_further(self, volts: ComplexArray, amps: ComplexArray) -> FloatArray:
        """Return `Readings.further` for a power flow with these voltages and currents."""
        return np.abs(np.concatenate([[], *(kind.phasors(volts, amps) for kind in self.further)]))

    def linearise(self, sensitivity: Sensitivity, chosen: IntArray) -> Phasors:
        """Return some quantities' values and derivatives. Only those of magnitudes are complex."""
        value = np.zeros(len(chosen), dtype=complex)
        slope = np.zeros((len(chosen), 2, sensitivity.site_count), dtype=complex)
        for kind, part in self:
            if (of_kind := (part.start <= chosen) & (chosen < part.stop)).any():
                found = kind.linearise(sensitivity, chosen[of_kind] - part.start)
                value[of_kind], slope[of_kind] = found.value, found.slope
        return Phasors(value, slope)
