"""The limits that a feeder must keep, step by step."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dss_models.network.model import BoolArray, FloatArray, IntArray, Network
from dss_models.network.readings import Readings
from dss_models.spooling import release, room_for

# These excesses count as equally severe: 1 % of a rating, and 1 % of the usual voltage band.
_VOLTAGE_SCALE_PU = 0.001
_LOADING_SCALE_PERCENT = 1.0
_SOURCE_SCALE_SHARE = 0.01  # of the loads' nameplate kW
NOISE = 1e-4  # in those units: a gauge that the power flow puts on its limit keeps it


@dataclass(frozen=True)
class MonitoredQuantities:
    """Where each kind of reading lies in `Readings.quantities`, and what makes them comparable."""

    voltage: slice
    loading: slice
    source: slice  # kW, then kvar
    scale: FloatArray

    @classmethod
    def of(cls, network: Network) -> Self:
        volts, amps = len(network.voltmeters.name), len(network.ammeters.branch)
        source_scale = _SOURCE_SCALE_SHARE * max(network.nameplate_kw.sum(), 1.0)
        return cls(
            voltage=slice(0, volts),
            loading=slice(volts, volts + amps),
            source=slice(volts + amps, volts + amps + 2),
            scale=np.repeat(
                [_VOLTAGE_SCALE_PU, _LOADING_SCALE_PERCENT, source_scale], [volts, amps, 2]
            ),
        )

    def is_loading(self, quantity: IntArray) -> BoolArray:
        return (self.loading.start <= quantity) & (quantity < self.loading.stop)

    def spread(self, voltage: float, loading: float, kw: float, kvar: float) -> FloatArray:
        """One value for every gauge, from one for each kind."""
        values = np.empty_like(self.scale)
        values[self.voltage] = voltage
        values[self.loading] = loading
        values[self.source] = (kw, kvar)
        return values


@dataclass(frozen=True)
class Limits:
    quantities: MonitoredQuantities
    low: FloatArray  # [step, gauge]
    high: FloatArray

    def during(self, steps: slice | IntArray) -> "Limits":
        return Limits(self.quantities, self.low[steps], self.high[steps])

    def with_margin(self, voltage_pu: float, percent: float) -> "Limits":
        """Per cent of a rating or, at the source, of the loads' nameplate."""
        source = percent * self.quantities.scale[-1]
        margin = self.quantities.spread(voltage_pu, percent, source, source)
        return Limits(self.quantities, self.low + margin, self.high - margin)

    def counted(self, readings: Readings) -> tuple[FloatArray, FloatArray]:
        """The voltages, and the loadings, that have a limit."""
        limited = np.isfinite(self.high[0])
        return (
            readings.voltage_pu[..., limited[self.quantities.voltage]],
            readings.loading_percent[..., limited[self.quantities.loading]],
        )

    def extremes(self, readings: Readings) -> dict[str, float]:
        """Over what counts, in the steps that converged."""
        low_pu, high_pu, highest_percent = np.nan, np.nan, 0.0
        for _, read in readings.pieces():
            voltage_pu, loading_percent = self.counted(read)
            low_pu = np.fmin.reduce(voltage_pu, axis=None, initial=low_pu)
            high_pu = np.fmax.reduce(voltage_pu, axis=None, initial=high_pu)
            highest_percent = np.fmax.reduce(loading_percent, axis=None, initial=highest_percent)
        return {"v_min_pu": low_pu, "v_max_pu": high_pu, "loading_max_percent": highest_percent}

    def severity(self, readings: Readings) -> FloatArray:
        """How far each gauge lies outside its limits, by its scale; at most 0 where they hold."""
        values = readings.quantities
        below = self.low - values
        values -= self.high
        np.maximum(values, below, out=values)
        values /= self.quantities.scale
        values -= NOISE
        return values

    def no_worse_than(self, base: Readings, tolerance: FloatArray) -> "Limits":
        """Move each limit that the base case breaks to the base value, plus a tolerance."""
        if not any((self.during(rows).severity(read) > 0).any() for rows, read in base.pieces()):
            return self
        eased = Limits(self.quantities, *(room_for(self.low.shape, float) for _ in range(2)))
        for rows, read in base.pieces():
            stated, values = self.during(rows), read.quantities
            broken = stated.severity(read) > 0
            below, above = broken & (values < stated.low), broken & (values > stated.high)
            eased.low[rows] = np.where(below, values - tolerance, stated.low)
            eased.high[rows] = np.where(above, values + tolerance, stated.high)
            release(eased.low, eased.high)
        return eased


def quantity_names(network: Network) -> list[str]:
    """In the order of `Readings.quantities`."""
    ammeters = zip(network.ammeters.branch, network.ammeters.phase, strict=True)
    return [
        *(f"voltage_{name}" for name in network.voltmeters.name),
        *(f"{network.branches.name[branch]}.{phase}" for branch, phase in ammeters),
        "source_kw",
        "source_kvar",
    ]
