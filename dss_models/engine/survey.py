"""Describe a solved OpenDSS circuit as a `Network`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dss_models.network.elements import Element, delivery_elements, node_voltages, source_elements
from dss_models.network.model import (
    Ammeters,
    Branches,
    Buses,
    FloatArray,
    IntArray,
    Loads,
    Network,
    Ports,
    Sites,
    Voltmeters,
)
from dss_models.network.topology import ROOT3, distances, grounded, node_numbers

# A node below this voltage is de-energised. The threshold is above zero because coupling can leave
# a small voltage on an open conductor, and it is far below any operating voltage.
DEAD_BELOW_PU = 0.1
# Exponents of voltage in real and reactive power, by OpenDSS's load model number.
_LOAD_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}


@dataclass(frozen=True)
class _Node:
    index: int  # in OpenDSS's node order, where 0 is ground
    number: int  # within its bus: 1 to 3 are phases, and 4 is the neutral


@dataclass(frozen=True)
class _Site:
    """One row of `Sites`, with the pairs of nodes (ports) between which its power flows."""

    name: str
    bus: int
    terminal: str
    delta: bool
    kv: float
    ports: list[tuple[int, int]]


def survey(circuit: Any) -> Network:
    """Return the `Network` that describes OpenDSS's active circuit, which must be solved."""
    nodes = tuple(name.lower() for name in circuit.YNodeOrder)
    bus_index = {name.lower(): index for index, name in enumerate(circuit.AllBusNames)}
    at_bus: list[list[_Node]] = [[] for _ in bus_index]
    for index, name in enumerate(nodes, 1):
        bus, number = name.rsplit(".", 1)
        at_bus[bus_index[bus]].append(_Node(index, int(number)))

    sources = source_elements(circuit)
    source_bus = bus_index[sources[0].buses[0]]
    branches = [element for element in delivery_elements(circuit) if len(set(element.buses)) > 1]
    buses = _buses(circuit, bus_index, branches, source_bus)
    volts = np.abs(node_voltages(circuit))
    phases = [
        _live_phases(bus_nodes, volts, kv)
        for bus_nodes, kv in zip(at_bus, buses.base_kv, strict=True)
    ]
    live = {node.index for bus_nodes in phases for node in bus_nodes}
    neutral = [next((n for n in bus_nodes if n.number == 4), _Node(0, 0)) for bus_nodes in at_bus]
    earthed = grounded(bus_index, [*sources, *branches], node_numbers(circuit))
    loads, sites = _loads(circuit, bus_index)
    loaded = {site.bus for site in sites}
    bus_sites = [
        _bus_site(bus, buses, bus_nodes, neutral[bus], bool(earthed[bus]))
        for bus, bus_nodes in enumerate(phases)
        if bus_nodes
    ]
    sites += [site for site in bus_sites if site.bus not in loaded]
    return Network(
        name=circuit.Name,
        nodes=nodes,
        dead_nodes=tuple(
            nodes[n.index - 1]
            for bus_nodes in at_bus
            for n in bus_nodes
            if 1 <= n.number <= 3 and n.index not in live
        ),
        buses=buses,
        branches=Branches(
            name=tuple(branch.name for branch in branches),
            from_bus=_ints([bus_index[branch.buses[0]] for branch in branches]),
            to_bus=_ints(
                [
                    bus_index[next(b for b in branch.buses if b != branch.buses[0])]
                    for branch in branches
                ]
            ),
            rating_a=np.array([branch.ratings_a[0] for branch in branches]),
        ),
        loads=loads,
        sites=_sites(sites, live),
        ports=_ports(sites),
        voltmeters=_voltmeters(bus_sites, nodes, buses),
        ammeters=_ammeters(branches, nodes),
        source_bus=source_bus,
        frequency_hz=circuit.Solution.Frequency,
        whole_buses=(_sites(bus_sites, live), _ports(bus_sites)),
    )


def _live_phases(nodes: list[_Node], volts: FloatArray, base_kv: float) -> list[_Node]:
    """Return a bus's energised phase nodes in phase order. A bus without a base has none."""
    threshold_v = DEAD_BELOW_PU * 1e3 * base_kv
    live = (node for node in nodes if 1 <= node.number <= 3 and volts[node.index] > threshold_v > 0)
    return sorted(live, key=lambda node: node.number)


def _buses(circuit: Any, index: dict[str, int], branches: list[Element], source: int) -> Buses:
    rows = []
    for position in range(len(index)):
        circuit.SetActiveBusi(position)
        bus = circuit.ActiveBus
        rows.append((bus.kVBase, *((bus.x, bus.y) if bus.Coorddefined else (np.nan, np.nan))))
    base_kv, x, y = np.array(rows).T
    return Buses(tuple(index), base_kv, x, y, distances(index, branches, base_kv, source))


def _loads(circuit: Any, bus_index: dict[str, int]) -> tuple[Loads, list[_Site]]:
    """Return the circuit's loads, and the site beside each of them."""
    rows, sites = [], []
    element = circuit.ActiveCktElement
    for load in circuit.Loads:
        if load.Model == 4:
            exponents = (load.CVRwatts, load.CVRvars)
        elif load.Model == 8:
            # A ZIP load is given the exponents that match its slope at 1 pu.
            exponents = (2 * load.ZIPV[0] + load.ZIPV[1], 2 * load.ZIPV[3] + load.ZIPV[4])
        else:
            exponents = _LOAD_EXPONENTS[load.Model]
        rows.append((load.kW, load.kvar, load.Status == 1, *exponents, load.Vminpu, load.Vmaxpu))
        nodes, terminal = element.NodeRef.tolist(), element.BusNames[0].lower()
        ports = [
            (nodes[phase], nodes[(phase + 1) % len(nodes)] if load.IsDelta else nodes[-1])
            for phase in range(element.NumPhases)
        ]
        bus = bus_index[terminal.split(".")[0]]
        sites.append(_Site(load.Name.lower(), bus, terminal, load.IsDelta, load.kV, ports))
    kw, kvar, fixed, *response = np.array(rows, dtype=float).reshape(-1, 7).T
    return Loads(tuple(site.name for site in sites), kw, kvar, fixed > 0, *response), sites


def _bus_site(bus: int, buses: Buses, phases: list[_Node], neutral: _Node, earthed: bool) -> _Site:
    """Return a site that connects to all the live phases of a bus.

    It is connected in delta if the bus is ungrounded and has several phases, and otherwise in wye.
    """
    delta = not earthed and len(phases) > 1
    if delta:
        ring = list(zip(phases, phases[1:] + phases[:1], strict=True))
        pairs, conductors = ring[: 3 if len(phases) == 3 else 1], phases
    else:
        pairs, conductors = [(phase, neutral) for phase in phases], [*phases, neutral]
    name = buses.name[bus]
    return _Site(
        name=f"bus_{name}",
        bus=bus,
        terminal=".".join([name, *(str(node.number) for node in conductors)]),
        delta=delta,
        kv=buses.base_kv[bus] * (ROOT3 if len(phases) > 1 else 1),
        ports=[(plus.index, minus.index) for plus, minus in pairs],
    )


def _sites(sites: list[_Site], live: set[int]) -> Sites:
    return Sites(
        name=tuple(site.name for site in sites),
        bus=_ints([site.bus for site in sites]),
        terminal=tuple(site.terminal for site in sites),
        phases=_ints([len(site.ports) for site in sites]),
        delta=np.array([site.delta for site in sites], dtype=bool),
        kv=np.array([site.kv for site in sites]),
        live=np.array(
            [all(any(n in live for n in port) for port in site.ports) for site in sites], bool
        ),
    )


def _ports(sites: list[_Site]) -> Ports:
    rows = [
        (index, *port, len(site.ports)) for index, site in enumerate(sites) for port in site.ports
    ]
    site, plus, minus, count = _ints(rows).reshape(-1, 4).T
    kv = np.array([s.kv / (1 if s.delta or len(s.ports) == 1 else ROOT3) for s in sites])
    return Ports(site, plus, minus, share=1 / count, rated_v=1e3 * kv[site])


def _voltmeters(bus_sites: list[_Site], nodes: tuple[str, ...], buses: Buses) -> Voltmeters:
    rows = [(site.bus, *port, site.delta) for site in bus_sites for port in site.ports]
    bus, plus, minus, delta = _ints(rows).reshape(-1, 4).T
    names = tuple(
        nodes[a - 1] + ("." + nodes[b - 1].rsplit(".", 1)[1] if between_phases else "")
        for a, b, between_phases in zip(plus, minus, delta, strict=True)
    )
    base_v: FloatArray = 1e3 * buses.base_kv[bus] * np.where(delta, ROOT3, 1)
    return Voltmeters(names, bus, plus, minus, base_v)


def _ammeters(branches: list[Element], nodes: tuple[str, ...]) -> Ammeters:
    """Return an ammeter for each phase of each branch."""
    most_ends = max((len(branch.buses) for branch in branches), default=2)
    rows, conductors, ratings = [], [], []
    for index, branch in enumerate(branches):
        # A branch with fewer ends than the most repeats its ends, to keep the arrays rectangular.
        ends = np.arange(most_ends) % len(branch.buses)
        for position in range(branch.phases):
            node = next(filter(None, branch.nodes[:, position]), 0)
            rows.append((index, int(nodes[node - 1].rsplit(".", 1)[1]) if node else 0))
            conductors.append(branch.first_conductor + ends * branch.nodes.shape[1] + position)
            ratings.append(branch.ratings_a[ends])
    branch_of, phase = _ints(rows).reshape(-1, 2).T
    rating_a = np.array(ratings, dtype=float).reshape(-1, most_ends)
    conductor = _ints(conductors).reshape(-1, most_ends)
    return Ammeters(branch_of, phase, conductor, np.where(rating_a > 0, rating_a, np.inf))


def _ints(values: Any) -> IntArray:
    return np.array(values, dtype=np.int64)
