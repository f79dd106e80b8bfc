"""What OpenDSS reports after a power flow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from dss_models.network.model import Admittance, BoolArray, ComplexArray, FloatArray, IntArray
from dss_models.network.tap_response import ContinuousTap
from dss_models.spooling import allocate, pieces, release

_STEPS_IN_MEMORY = 200  # of a long run, as it is filled


@dataclass(frozen=True)
class Readings:
    """One step's readings or, after `stack`, many with the step as the first axis.

    A step that did not converge has NaN for everything measured on the network.
    """

    converged: BoolArray
    unsettled: (
        IntArray  # the control that never settled, among `OpenedCircuit.control_names`; or -1
    )
    voltage_pu: FloatArray  # one a voltmeter
    current_a: FloatArray  # one an ammeter
    loading_percent: FloatArray
    further: FloatArray  # the quantities of the optional kinds of limit, such as unbalance
    source_kw: FloatArray  # into the feeder
    source_kvar: FloatArray
    losses_kw: FloatArray
    device_kw: FloatArray  # really delivered, injection positive
    device_kvar: FloatArray
    load_kva: ComplexArray  # what each load really injects, so negative
    existing_kw: FloatArray  # from the circuit's own generators and PV systems
    taps: IntArray  # the nearest whole position
    tap_ratio: FloatArray
    capacitors: BoolArray  # as `ControlState.closed`

    @classmethod
    def stack(cls, steps: Sequence["Readings"]) -> "Readings":
        return cls(*(np.stack([getattr(s, field.name) for s in steps]) for field in fields(cls)))

    def blank(self, steps: int) -> "Readings":
        """Room for many steps like this one. A long run fills it, where `stack` would copy."""
        parts = map(np.asarray, vars(self).values())
        return Readings(*(allocate((steps, *part.shape), part.dtype) for part in parts))

    def fill(self, step: int, read: "Readings") -> None:
        for whole, part in zip(vars(self).values(), vars(read).values(), strict=True):
            whole[step] = part
        if step % _STEPS_IN_MEMORY == _STEPS_IN_MEMORY - 1:
            release(*vars(self).values())

    def during(self, rows: slice) -> "Readings":
        return Readings(*(whole[rows] for whole in vars(self).values()))

    def pieces(self) -> Iterator[tuple[slice, "Readings"]]:
        """Some steps at a time, so that a long run is never in memory all at once."""
        for rows in pieces(self.voltage_pu, *vars(self).values()):
            yield rows, self.during(rows)

    @property
    def quantities(self) -> FloatArray:
        """Everything that can have a limit, in the order that `MonitoredQuantities` describes."""
        source = np.stack([self.source_kw, self.source_kvar], axis=-1)
        return np.concatenate(
            [self.voltage_pu, self.loading_percent, source, self.further], axis=-1
        )


@dataclass(frozen=True)
class OperatingPoint:
    """A power flow with all that it takes to linearise it."""

    readings: Readings
    volts: ComplexArray  # one a node, ground first
    admittance: Admittance
    load_pu: FloatArray  # one a load
    site_kva: ComplexArray  # what the devices at each site inject
    continuous_taps: Sequence[ContinuousTap] = ()  # those that hold their set points
