"""What OpenDSS reports after a power flow."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from dss_models.network import Admittance, BoolArray, ComplexArray, FloatArray, IntArray


@dataclass(frozen=True)
class Readings:
    """One step's readings or, after `stack`, many with the step as the first axis.

    A step that did not converge has NaN for everything measured on the network.
    """

    converged: BoolArray
    voltage_pu: FloatArray  # one a voltmeter
    current_a: FloatArray  # one an ammeter
    loading_percent: FloatArray
    source_kw: FloatArray  # into the feeder
    source_kvar: FloatArray
    losses_kw: FloatArray
    device_kw: FloatArray  # really delivered, injection positive
    device_kvar: FloatArray
    load_kva: ComplexArray  # what each load really injects, so negative
    existing_kw: FloatArray  # from the circuit's own generators and PV systems
    taps: IntArray

    @classmethod
    def stack(cls, steps: Sequence["Readings"]) -> "Readings":
        return cls(*(np.stack([getattr(s, field.name) for s in steps]) for field in fields(cls)))

    def blank(self, steps: int) -> "Readings":
        """Room for many steps like this one. A long run fills it, where `stack` would copy."""
        parts = map(np.asarray, vars(self).values())
        return Readings(*(np.empty((steps, *part.shape), part.dtype) for part in parts))

    def fill(self, step: int, read: "Readings") -> None:
        for whole, part in zip(vars(self).values(), vars(read).values(), strict=True):
            whole[step] = part

    @property
    def gauges(self) -> FloatArray:
        """Everything that can have a limit, in the order that `Gauges` describes."""
        source = np.stack([self.source_kw, self.source_kvar], axis=-1)
        return np.concatenate([self.voltage_pu, self.loading_percent, source], axis=-1)


@dataclass(frozen=True)
class OperatingPoint:
    """A power flow with all that it takes to linearise it."""

    readings: Readings
    volts: ComplexArray  # one a node, ground first
    admittance: Admittance
    load_pu: FloatArray  # one a load
    site_kva: ComplexArray  # what the devices at each site inject
