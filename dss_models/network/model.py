"""What a feeder is made of, as plain arrays that need no engine.

Nodes are numbered as OpenDSS numbers them: 0 is ground.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

FloatArray: TypeAlias = NDArray[np.float64]
ComplexArray: TypeAlias = NDArray[np.complex128]
IntArray: TypeAlias = NDArray[np.int64]
BoolArray: TypeAlias = NDArray[np.bool_]
Names: TypeAlias = tuple[str, ...]


@dataclass(frozen=True)
class Buses:
    name: Names
    base_kv: FloatArray  # line to neutral
    x: FloatArray  # NaN where the circuit gives no position
    y: FloatArray
    distance: FloatArray  # series impedance from the source, per unit of 1 MVA a phase


@dataclass(frozen=True)
class Branches:
    """Lines, switches, transformers and series reactors."""

    name: Names  # with the class, as in `line.149_1`
    from_bus: IntArray
    to_bus: IntArray
    rating_a: FloatArray  # at the first terminal; 0 means unrated


@dataclass(frozen=True)
class Loads:
    name: Names
    kw: FloatArray  # nameplate
    kvar: FloatArray
    fixed: BoolArray  # the circuit says that no profile applies
    p_exponent: FloatArray  # power varies as voltage to this power...
    q_exponent: FloatArray
    v_min_pu: FloatArray  # ...between these voltages, and as an impedance outside them
    v_max_pu: FloatArray


@dataclass(frozen=True)
class Sites:
    """Where a device can connect: beside each load, in the loads' order, then at each other bus."""

    name: Names
    bus: IntArray
    terminal: Names  # bus and nodes, as in `65.1.2`
    phases: IntArray
    delta: BoolArray
    kv: FloatArray  # as OpenDSS rates an element with these phases
    live: BoolArray


@dataclass(frozen=True)
class Ports:
    """The pairs of nodes between which a site's power flows, in equal shares."""

    site: IntArray
    plus: IntArray
    minus: IntArray
    share: FloatArray
    rated_v: FloatArray


@dataclass(frozen=True)
class Voltmeters:
    """The voltages that count: each live phase to neutral, or to the next phase if ungrounded."""

    name: Names  # `83.2`, or `610.1.2` between phases
    bus: IntArray
    plus: IntArray
    minus: IntArray
    base_v: FloatArray


@dataclass(frozen=True)
class Ammeters:
    """The currents that count: each phase of each branch, at whichever end is loaded most."""

    branch: IntArray
    phase: IntArray
    conductor: IntArray  # [ammeter, end], into OpenDSS's list of all conductors
    rating_a: FloatArray  # [ammeter, end]; infinite if unrated


@dataclass(frozen=True)
class Admittance:
    """Entries of each element's own admittance matrix: conductor current from node voltage."""

    nodes: int  # with ground
    conductor: IntArray  # -1 for the source's own impedance
    row: IntArray  # the node that the conductor touches
    column: IntArray
    siemens: ComplexArray

    @cached_property
    def into_wires(self) -> csr_array:
        """The current that branches and shunts take from each node."""
        return self._matrix(self.row, self.nodes)

    @cached_property
    def in_conductors(self) -> csr_array:
        return self._matrix(self.conductor, self.conductor.max() + 1)

    def _matrix(self, row: Any, rows: int) -> csr_array:
        wired = self.conductor >= 0
        return csr_array(
            (self.siemens[wired], (row[wired], self.column[wired])), (rows, self.nodes)
        )


@dataclass(frozen=True)
class Network:
    name: str
    nodes: Names  # without ground
    dead_nodes: Names
    buses: Buses
    branches: Branches
    loads: Loads
    sites: Sites
    ports: Ports
    voltmeters: Voltmeters
    ammeters: Ammeters
    source_bus: int
    frequency_hz: float
    whole_buses: tuple[Sites, Ports]  # a connection to all the live phases of each live bus

    def with_whole_buses(self) -> "Network":
        """With those as further sites, after the others."""
        sites, ports = self.whole_buses
        ports = replace(ports, site=ports.site + len(self.sites.name))
        return replace(self, sites=_longer(self.sites, sites), ports=_longer(self.ports, ports))

    @property
    def nameplate_kw(self) -> FloatArray:
        """The load at each site that devices are counted against."""
        kw = np.zeros(len(self.sites.name))
        kw[: len(self.loads.name)] = np.maximum(self.loads.kw, 0)
        return kw * self.sites.live


def _longer(first: Any, more: Any) -> Any:
    pairs = zip(vars(first).values(), vars(more).values(), strict=True)
    return type(first)(
        *(a + b if isinstance(a, tuple) else np.concatenate([a, b]) for a, b in pairs)
    )
