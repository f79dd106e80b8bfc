"""Name the nodes and conductors at which a circuit's voltages and currents are measured.

A comparison uses these names to take the same measurements from any solution of the circuit,
including one that was exported by a separate run of OpenDSS.
"""

from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dss_models.circuit import Circuit
from dss_models.engine.instance import Engine
from dss_models.engine.opening import open_circuit
from dss_models.errors import FeederError
from dss_models.network.elements import primitive_admittance
from dss_models.network.model import ComplexArray, Names, Network

# OpenDSS's defaults of 15 power-flow and 10 control iterations are too few for a feeder as large as
# IEEE 8500.
LEAST_ITERATIONS = 100


@dataclass(frozen=True)
class Metering:
    """The voltmeters and ammeters of a `Network`, given by names in place of indices."""

    # There is a row for each voltmeter, with its nodes `plus` and `minus` (empty for ground) and
    # its voltage base `base_v`.
    voltmeters: pd.DataFrame
    # There is a row for each end of each ammeter, with `element`, `phase`, `terminal`, `conductor`
    # and `ratio`. The ratio is the rating of this end divided by that of the first end.
    ammeters: pd.DataFrame
    dead_nodes: Names
    terminals: Mapping[str, list[Names]]  # the node of each conductor, by element
    charging_siemens: Mapping[str, ComplexArray]  # by line, both ends together
    network: Network  # for drawing the feeder


def conductor_name(element: str, terminal: int, position: int) -> str:
    """Return a conductor's name. `terminal` and `position` count from 1, as OpenDSS's do."""
    return f"{element}:{terminal}:{position}"


def survey_metering(circuit: Circuit) -> Metering:
    """Compile the circuit, and find where its voltages and currents are measured."""
    with closing(Engine(circuit)) as engine:
        more_iterations = f"set maxiterations={LEAST_ITERATIONS}"
        try:
            network = open_circuit(engine, [more_iterations], {}).network
        except FeederError:
            # Only the wiring matters here, so a circuit that fails is tried again with no load.
            network = open_circuit(
                engine, [more_iterations, "set loadmult=0 genmult=0"], {}
            ).network
        dss = engine.circuit
        nodes, meters = np.array(["", *network.nodes], dtype=object), network.voltmeters
        return Metering(
            voltmeters=pd.DataFrame(
                {"plus": nodes[meters.plus], "minus": nodes[meters.minus], "base_v": meters.base_v},
                index=list(meters.name),
            ),
            ammeters=_ammeters(network, conductor_names(dss)),
            dead_nodes=network.dead_nodes,
            terminals=dict(_terminals(dss)),
            charging_siemens={
                name: _charging_admittance(primitive_admittance(dss, name))
                for name in network.branches.name
                if name.startswith("line.")
            },
            network=network,
        )


def conductor_names(dss: Any) -> list[str]:
    """Return the name of each conductor, in the order of OpenDSS's `PDElements.AllCurrents`."""
    listed = dss.PDElements
    if listed.Count == 0:
        return []
    return [
        conductor_name(name.lower(), terminal + 1, position + 1)
        for name, terminals, width in zip(
            listed.AllNames, listed.AllNumTerminals, listed.AllNumConductors, strict=True
        )
        for terminal in range(terminals)
        for position in range(width)
    ]


def _ammeters(network: Network, conductors: list[str]) -> pd.DataFrame:
    meters, rows = network.ammeters, {}
    for branch, phase, ends, ratings in zip(
        meters.branch, meters.phase, meters.conductor, meters.rating_a, strict=True
    ):
        for end, rating in zip(ends, ratings, strict=True):
            ratio = rating / ratings[0] if np.isfinite(ratings).all() else 1.0
            terminal = int(conductors[end].rsplit(":", 2)[1])
            rows[end] = (network.branches.name[branch], phase, terminal, conductors[end], ratio)
    columns = ["element", "phase", "terminal", "conductor", "ratio"]
    return pd.DataFrame(list(rows.values()), columns=columns)


def _terminals(dss: Any) -> Iterator[tuple[str, list[Names]]]:
    """Yield each element's name, and for each of its terminals the nodes of the conductors."""
    element = dss.ActiveCktElement

    def active() -> tuple[str, list[Names]]:
        buses = [bus.split(".")[0].lower() for bus in element.BusNames]
        numbers = element.NodeOrder.reshape(len(buses), -1).tolist()
        return element.Name.lower(), [
            tuple(f"{bus}.{number}" if number else "" for number in row)
            for bus, row in zip(buses, numbers, strict=True)
        ]

    for _ in dss.Vsources:
        yield active()
    for first_element, next_element in (
        (dss.FirstPDElement, dss.NextPDElement),
        (dss.FirstPCElement, dss.NextPCElement),
    ):
        more = first_element()
        while more:
            yield active()
            more = next_element()


def _charging_admittance(siemens: ComplexArray) -> ComplexArray:
    """Return a line's shunt admittance matrix, both ends together, from its primitive matrix.

    The series admittance cancels in the sum of the matrix's four blocks, which leaves the shunts.
    """
    width = len(siemens) // 2
    return siemens.reshape(2, width, 2, width).sum(axis=(0, 2))
