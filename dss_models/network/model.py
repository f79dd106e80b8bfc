"""Describe the parts of a feeder as plain arrays, which can be used without OpenDSS.

Nodes are numbered as OpenDSS numbers them, and node 0 is ground. In the classes that list buses,
branches, loads and so on, each field has one entry for each item.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

FloatArray: TypeAlias = NDArray[np.float64]
ComplexArray: TypeAlias = NDArray[np.complex128]
IntArray: TypeAlias = NDArray[np.int64]
BoolArray: TypeAlias = NDArray[np.bool_]
Names: TypeAlias = tuple[str, ...]
# The kind of supply at a bus. A single-phase lateral has the kind of the line that it leaves.
System: TypeAlias = Literal[
    "wye",
    "single-phase",
    "split-phase",
    "ungrounded",
    "corner-grounded delta",
    "four-wire delta",
    "dead",
]


@dataclass(frozen=True)
class Buses:
    """The feeder's buses, in OpenDSS's order."""

    name: Names
    base_kv: FloatArray  # line to neutral; for a four-wire delta, that of a lighting leg
    x: FloatArray  # NaN where the circuit gives no position
    y: FloatArray
    distance: FloatArray  # series impedance from the source, per unit of 1 MVA per phase
    system: tuple[System, ...]


@dataclass(frozen=True)
class Branches:
    """Lines, switches, transformers and series reactors."""

    name: Names  # with the class, as in `line.149_1`
    from_bus: IntArray
    to_bus: IntArray
    rating_a: FloatArray  # at the first terminal; 0 means unrated


@dataclass(frozen=True)
class Loads:
    """The circuit's loads, and how their power depends on voltage.

    Between `v_min_pu` and `v_max_pu`, P varies as V ** p_exponent and Q as V ** q_exponent. Outside
    that range, a load behaves as a constant impedance. That draws the power of the range's edge
    there, unless the load `jumps` to its rated power.
    """

    name: Names
    kw: FloatArray  # nameplate
    kvar: FloatArray
    fixed: BoolArray  # the circuit says that no profile applies
    p_exponent: FloatArray
    q_exponent: FloatArray
    v_min_pu: FloatArray
    v_max_pu: FloatArray
    jumps: BoolArray


@dataclass(frozen=True)
class Sites:
    """The points at which a device can connect.

    There is a site beside each load, in the order of the loads, and then one at each live bus that
    has no load.
    """

    name: Names
    bus: IntArray
    terminal: Names  # bus and nodes, as in `65.1.2`
    phases: IntArray
    delta: BoolArray
    kv: FloatArray  # line to line, except that for one phase it is the voltage across the element
    live: BoolArray  # whether every phase of the site is energised


@dataclass(frozen=True)
class Ports:
    """The pairs of nodes between which a site's power flows, in equal shares."""

    site: IntArray
    plus: IntArray  # the port's voltage is that of node `plus` minus that of node `minus`
    minus: IntArray
    share: FloatArray  # the fraction of the site's power
    rated_v: FloatArray


@dataclass(frozen=True)
class Voltmeters:
    """The voltages that are measured.

    Each live phase is measured to neutral, or to the next phase if its bus is ungrounded or a
    delta. A four-wire delta's lighting legs are measured in both ways.
    """

    name: Names  # `83.2`, or `610.1.2` between phases, or `610.1.0` to an earthed corner
    bus: IntArray
    plus: IntArray
    minus: IntArray
    base_v: FloatArray


@dataclass(frozen=True)
class Ammeters:
    """The currents that are measured: each phase of each branch, at its most loaded end."""

    branch: IntArray
    phase: IntArray
    conductor: IntArray  # [ammeter, end], into OpenDSS's list of all conductors
    rating_a: FloatArray  # [ammeter, end]; infinite if unrated


@dataclass(frozen=True)
class Admittance:
    """The entries of every element's primitive admittance matrix, as one sparse list.

    An entry says that the voltage of node `column`, times `siemens`, adds to the current that flows
    from node `row` into `conductor`.
    """

    nodes: int  # how many nodes there are, including ground
    conductor: IntArray  # -1 for the source's own impedance
    row: IntArray  # the node that the conductor touches
    column: IntArray
    siemens: ComplexArray

    @cached_property
    def node_current_matrix(self) -> csr_array:
        """The matrix that turns node voltages into the currents that branches and shunts draw."""
        return self._matrix(self.row, self.nodes)

    @cached_property
    def conductor_current_matrix(self) -> csr_array:
        """The matrix that turns node voltages into the current in each conductor."""
        return self._matrix(self.conductor, self.conductor.max() + 1)

    def _matrix(self, row: Any, rows: int) -> csr_array:
        wired = self.conductor >= 0
        return csr_array(
            (self.siemens[wired], (row[wired], self.column[wired])), (rows, self.nodes)
        )


@dataclass(frozen=True)
class Network:
    """A feeder's buses, branches and loads, with the points of connection and of measurement."""

    name: str
    nodes: Names  # without ground
    dead_nodes: Names  # the nodes that no conducting path from a source reaches
    # Each node's phasor to ground with every bus at 1 pu, ground first. It is 0 at a dead node.
    nominal_volts: ComplexArray
    buses: Buses
    branches: Branches
    loads: Loads
    sites: Sites
    ports: Ports
    voltmeters: Voltmeters
    ammeters: Ammeters
    source_bus: int
    frequency_hz: float
    # For each live bus, a site that connects to all of its live phases.
    whole_buses: tuple[Sites, Ports]

    def with_whole_buses(self) -> "Network":
        """Return a copy in which the sites of `whole_buses` follow the ordinary sites."""
        sites, ports = self.whole_buses
        ports = replace(ports, site=ports.site + len(self.sites.name))
        return replace(
            self, sites=_concatenated(self.sites, sites), ports=_concatenated(self.ports, ports)
        )

    @property
    def nameplate_kw(self) -> FloatArray:
        """The nameplate load at each site, on which the penetration of DER is based.

        It is zero at a site that has no load or a negative one, or that is not energised.
        """
        kw = np.zeros(len(self.sites.name))
        kw[: len(self.loads.name)] = np.maximum(self.loads.kw, 0)
        return kw * self.sites.live


def _concatenated(first: Any, more: Any) -> Any:
    """Join two dataclasses of the same type, field by field."""
    pairs = zip(vars(first).values(), vars(more).values(), strict=True)
    return type(first)(
        *(a + b if isinstance(a, tuple) else np.concatenate([a, b]) for a, b in pairs)
    )
