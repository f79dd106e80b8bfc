"""Describe an OpenDSS circuit as a `Network`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dss_models.network.bus_wiring import BusWiring, multiple_of_phase_voltage
from dss_models.network.conductors import Conductors
from dss_models.network.elements import Connection, Element
from dss_models.network.model import (
    Ammeters,
    Branches,
    Buses,
    IntArray,
    Loads,
    Network,
    Ports,
    Sites,
    Voltmeters,
)
from dss_models.network.topology import ROOT3, distances

# Exponents of voltage in real and reactive power, by OpenDSS's load model number.
_LOAD_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}
# Outside their range of voltage, OpenDSS treats these models as it does a load of constant power.
_JUMPING_LOAD_MODELS = (3, 4)


@dataclass(frozen=True)
class _Site:
    """One row of `Sites`."""

    name: str
    bus: int
    connection: Connection


def survey(
    circuit: Any,
    elements: Sequence[Element],
    loads: Sequence[Connection],
    conductors: Conductors,
    wiring: Mapping[int, BusWiring],
) -> Network:
    """Return the `Network` that describes OpenDSS's active circuit, which must have its bases.

    `elements` are its sources, branches and shunts, and `wiring` describes its live buses.
    """
    nodes = conductors.nodes
    bus_index = {name: index for index, name in enumerate(conductors.buses)}
    source_bus = bus_index[next(element for element in elements if element.is_source).buses[0]]
    branches = [e for e in elements if not e.is_source and len(set(e.buses)) > 1]
    buses = _buses(circuit, bus_index, branches, source_bus, wiring)
    sites = [_load_site(load, bus_index, conductors) for load in loads]
    loaded = {site.bus for site in sites}
    bus_sites = [_bus_site(bus, buses, supply, conductors) for bus, supply in wiring.items()]
    sites += [site for site in bus_sites if site.bus not in loaded]
    base_per_nominal = np.zeros(len(bus_index))
    for bus, supply in wiring.items():
        base_per_nominal[bus] = 1e3 * buses.base_kv[bus] / supply.phase_v
    return Network(
        name=circuit.Name,
        nodes=nodes,
        dead_nodes=_dead_nodes(conductors),
        nominal_volts=conductors.volts * base_per_nominal[conductors.bus],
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
        loads=_loads(circuit),
        sites=_sites(sites, conductors),
        ports=_ports(sites),
        voltmeters=_voltmeters(wiring, conductors, buses),
        ammeters=_ammeters(branches, nodes),
        source_bus=source_bus,
        frequency_hz=circuit.Solution.Frequency,
        whole_buses=(_sites(bus_sites, conductors), _ports(bus_sites)),
    )


def _dead_nodes(conductors: Conductors) -> tuple[str, ...]:
    """Return the names of the dead nodes, bus by bus."""
    dead = np.flatnonzero(conductors.dead)
    in_order = dead[np.argsort(conductors.bus[dead], kind="stable")]
    return tuple(conductors.nodes[node - 1] for node in in_order)


def _buses(
    circuit: Any,
    index: dict[str, int],
    branches: list[Element],
    source: int,
    wiring: Mapping[int, BusWiring],
) -> Buses:
    rows = []
    for position in range(len(index)):
        circuit.SetActiveBusi(position)
        bus = circuit.ActiveBus
        rows.append((bus.kVBase, *((bus.x, bus.y) if bus.Coorddefined else (np.nan, np.nan))))
    base_kv, x, y = np.array(rows).T
    systems = tuple(wiring[bus].system if bus in wiring else "dead" for bus in index.values())
    return Buses(tuple(index), base_kv, x, y, distances(index, branches, base_kv, source), systems)


def _loads(circuit: Any) -> Loads:
    names, rows, models = [], [], []
    for load in circuit.Loads:
        if load.Model == 4:
            exponents = (load.CVRwatts, load.CVRvars)
        elif load.Model == 8:
            # A ZIP load is given the exponents that match its slope at 1 pu.
            exponents = (2 * load.ZIPV[0] + load.ZIPV[1], 2 * load.ZIPV[3] + load.ZIPV[4])
        else:
            exponents = _LOAD_EXPONENTS[load.Model]
        rows.append((load.kW, load.kvar, load.Status == 1, *exponents, load.Vminpu, load.Vmaxpu))
        names.append(load.Name.lower())
        models.append(load.Model)
    kw, kvar, fixed, p_exponent, q_exponent, v_min_pu, v_max_pu = (
        np.array(rows, dtype=float).reshape(-1, 7).T
    )
    jumps = np.isin(models, _JUMPING_LOAD_MODELS)
    return Loads(
        tuple(names), kw, kvar, fixed > 0, p_exponent, q_exponent, v_min_pu, v_max_pu, jumps
    )


def _load_site(load: Connection, bus_index: dict[str, int], conductors: Conductors) -> _Site:
    """Return the site beside a load, at which a device connects as the load does.

    The exception is a three-phase load whose star point floats. Devices of constant power would
    leave that point with no stable voltage, so they connect in delta.
    """
    bus, star = bus_index[load.terminal.split(".")[0]], load.ports[0][1]
    floats = star and not (conductors.neutral[star] or conductors.phase[star])
    if len(load.ports) == 3 and not load.delta and floats and not conductors.dead[star]:
        a, b, c = (plus for plus, _ in load.ports)
        terminal = _terminal(bus, [a, b, c], conductors)
        load = replace(load, terminal=terminal, delta=True, ports=[(a, b), (b, c), (c, a)])
    return _Site(load.name.partition(".")[2], bus, load)


def _bus_site(bus: int, buses: Buses, supply: BusWiring, conductors: Conductors) -> _Site:
    """Return a site that connects to all the live phases of a bus, in delta or in wye."""
    delta, ports = bool(supply.between_phases), supply.ports
    if delta and len(ports) < 3:
        ports = ports[:1]
    nodes = [plus for plus, _ in ports] + ([] if delta and len(ports) == 3 else [ports[0][1]])
    kv = buses.base_kv[bus] * _multiple_of_base(ports[0], supply, conductors)
    kv *= ROOT3 if len(ports) > 1 and not delta else 1
    name = f"bus_{buses.name[bus]}"
    return _Site(name, bus, Connection(name, _terminal(bus, nodes, conductors), delta, kv, ports))


def _terminal(bus: int, nodes: list[int], conductors: Conductors) -> str:
    return ".".join([conductors.buses[bus], *(str(conductors.number[node]) for node in nodes)])


def _multiple_of_base(pair: tuple[int, int], supply: BusWiring, conductors: Conductors) -> float:
    """Return the nominal voltage between two nodes, per unit of their bus's voltage base."""
    across_v = abs(conductors.volts.item(pair[0]) - conductors.volts.item(pair[1]))
    return multiple_of_phase_voltage(across_v, supply.phase_v)


def _sites(sites: list[_Site], conductors: Conductors) -> Sites:
    connections = [site.connection for site in sites]
    return Sites(
        name=tuple(site.name for site in sites),
        bus=_ints([site.bus for site in sites]),
        terminal=tuple(each.terminal for each in connections),
        phases=_ints([len(each.ports) for each in connections]),
        delta=np.array([each.delta for each in connections], dtype=bool),
        kv=np.array([each.kv for each in connections]),
        live=np.array([all(map(conductors.serves, each.ports)) for each in connections], bool),
    )


def _ports(sites: list[_Site]) -> Ports:
    connections = [site.connection for site in sites]
    rows = [
        (n, *port, len(each.ports)) for n, each in enumerate(connections) for port in each.ports
    ]
    site, plus, minus, count = _ints(rows).reshape(-1, 4).T
    rated_v = np.array([each.port_v for each in connections])
    return Ports(site, plus, minus, share=1 / count, rated_v=rated_v[site])


def _voltmeters(
    wiring: Mapping[int, BusWiring], conductors: Conductors, buses: Buses
) -> Voltmeters:
    names, rows, multiples = [], [], []
    for bus, supply in wiring.items():
        for pair in (*supply.to_neutral, *supply.between_phases):
            plus, minus = pair if pair[0] else pair[::-1]
            suffix = f".{conductors.number[minus]}" if pair in supply.between_phases else ""
            names.append(conductors.nodes[plus - 1] + suffix)
            rows.append((bus, plus, minus))
            multiples.append(_multiple_of_base(pair, supply, conductors))
    at, plus_nodes, minus_nodes = _ints(rows).reshape(-1, 3).T
    base_v = 1e3 * buses.base_kv[at] * np.array(multiples)
    return Voltmeters(tuple(names), at, plus_nodes, minus_nodes, base_v)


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
