"""The base class for a limit on a sum of voltages or currents, or on the ratio of two such sums.

That covers voltage unbalance, current unbalance, neutral current and neutral-to-earth voltage. A
subclass only lists its meters. This class measures them in every power flow, and differentiates
them for the dispatch. `unbalance.py` is an example, and docs/extending.md has another.
"""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, create_model
from scipy.sparse import csr_array

from cosim.errors import InputError
from dss_models.engine.opening import OpenedCircuit
from dss_models.limits.kind import PhasorKind, Place
from dss_models.network.model import ComplexArray, IntArray
from dss_models.network.sensitivity import Phasors, Sensitivity
from scenarios.settings import Positive, Section


@dataclass(frozen=True)
class PhasorSum:
    """Σ weight V[node] + Σ weight I[conductor], in volts and amperes.

    `Element.nodes` gives the numbers of nodes, and `Element.conductors` those of conductors. A
    current is positive into its element.
    """

    volts: Mapping[int, complex] = field(default_factory=dict)
    amps: Mapping[int, complex] = field(default_factory=dict)


@dataclass(frozen=True)
class Meter:
    """One monitored quantity: |numerator|, or |numerator / denominator| if there is one."""

    element: str  # what a violation names: a branch such as "line.l1", or a bus
    bus: str  # where maps mark it
    numerator: PhasorSum
    denominator: PhasorSum | None = None


class PhasorLimit(PhasorKind):
    """A limit that is off by default, and has one value for all of its meters.

    A subclass sets `name`, `scale` and the class variables below, and defines `meters`.
    """

    quantity: ClassVar[str]  # what is limited, in a sentence: "voltage unbalance"
    unit: ClassVar[str]
    setting: ClassVar[str]  # its key in [limits], and the column of its values in its table
    description: ClassVar[str]  # of that key
    example: ClassVar[float]  # a usual value for that key

    def __init_subclass__(cls) -> None:
        cls.label = f"the {cls.quantity} limit"
        cls.violations = {cls.name: f"{cls.quantity} at {{element}}"}
        text = f"{cls.description} Unset: no limit."
        key = Field(default=None, description=text, examples=[cls.example])
        keys: Any = {cls.setting: (Positive | None, key)}
        cls.section = create_model(f"{cls.__name__}Settings", __base__=Section, **keys)

    def __init__(self, settings: Any, circuit: OpenedCircuit) -> None:
        self.settings, self.limit = settings, getattr(settings, self.setting)
        self._meters = [] if self.limit is None else list(self.meters(circuit))
        if self.limit is not None and not self._meters:
            raise InputError(
                f"limits.{self.setting} is set, but no part of this feeder that counts has a "
                f"{self.quantity} to measure. Leave the setting out."
            )
        self.high = np.full(len(self._meters), self.limit, dtype=float)
        self.low = np.full(len(self._meters), -np.inf)
        self.tolerance = self.margin(settings.base_tolerance_pu, settings.base_tolerance_percent)
        self._sizes = len(circuit.volts), int(circuit.admittance.conductor.max()) + 1
        self._numerator = self._weights([meter.numerator for meter in self._meters])
        self._denominator = self._weights([m.denominator or PhasorSum() for m in self._meters])
        self._has_no_denominator = np.array([meter.denominator is None for meter in self._meters])

    @abstractmethod
    def meters(self, circuit: OpenedCircuit) -> Iterable[Meter]:
        """Yield a meter for each place at which the limit applies."""

    def margin(self, voltage_pu: float, percent: float) -> float:
        """Treat the limit as a rating, of which the margin is `percent`."""
        return float(percent / 100 * (self.limit or 0))

    def place(self, index: int) -> Place:
        meter = self._meters[index]
        return Place(meter.element, 0, meter.bus, self.unit, self.name, self.name)

    def row_names(self) -> list[str]:
        return [f"{self.name}_{meter.element}" for meter in self._meters]

    def phasors(self, volts: ComplexArray, amps: ComplexArray) -> ComplexArray:
        numerator, denominator = self._sums(volts, amps)
        return numerator / denominator

    def linearise(self, sensitivity: Sensitivity, chosen: IntArray) -> Phasors:
        """Use the quotient rule: d(N / D) = (dN - (N / D) dD) / D."""
        point, nodes = sensitivity.point, self._sizes[0]
        sums = self._sums(point.volts, point.admittance.conductor_current_matrix @ point.volts)
        numerator, denominator = (each[chosen, None] for each in sums)
        ratio = numerator / denominator
        weights = self._numerator[chosen] - self._denominator[chosen].multiply(ratio)
        weights = csr_array(weights.multiply(1 / denominator))
        return Phasors(ratio[:, 0], sensitivity.phasor_sum(weights[:, :nodes], weights[:, nodes:]))

    def _sums(self, volts: ComplexArray, amps: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """Return each meter's numerator, and its denominator or else 1."""
        state = np.concatenate([volts, amps[..., : self._sizes[1]]], axis=-1).T
        return (self._numerator @ state).T, (self._denominator @ state).T + self._has_no_denominator

    def _weights(self, sums: Sequence[PhasorSum]) -> csr_array:
        """Return a row for each sum, with a column for each node and then for each conductor."""
        rows, columns, weights = [], [], []
        for row, phasor_sum in enumerate(sums):
            for first, terms in ((0, phasor_sum.volts), (self._sizes[0], phasor_sum.amps)):
                rows += [row] * len(terms)
                columns += [first + int(index) for index in terms]
                weights += list(terms.values())
        shape = (len(sums), sum(self._sizes))
        return csr_array((np.array(weights, dtype=complex), (rows, columns)), shape)
