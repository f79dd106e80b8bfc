"""Where a circuit is measured, by name, so that anyone's solution of it can be read."""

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
from dss_models.network.elements import own_admittance
from dss_models.network.model import ComplexArray, Names, Network

LEAST_ITERATIONS = 100  # OpenDSS's default gives up on large feeders


@dataclass(frozen=True)
class Metering:
    """A survey's voltmeters and ammeters by name, so that they can read anyone's solution."""

    # By voltmeter: the nodes `plus` and `minus` (empty for ground), and `base_v`.
    voltmeters: pd.DataFrame
    # A row for each end of each ammeter: `element`, `phase`, `terminal`, `conductor`, and `ratio`,
    # which is this end's rating over that of the first.
    ammeters: pd.DataFrame
    dead_nodes: Names
    terminals: Mapping[str, list[Names]]  # the node of each conductor, by element
    charging_siemens: Mapping[str, ComplexArray]  # by line, both ends together
    network: Network  # as surveyed, to draw it


def conductor_name(element: str, terminal: int, position: int) -> str:
    """Both count from 1, as in OpenDSS's exports."""
    return f"{element}:{terminal}:{position}"


def survey_metering(circuit: Circuit) -> Metering:
    with closing(Engine(circuit)) as engine:
        patience = f"set maxiterations={LEAST_ITERATIONS}"
        try:
            network = open_circuit(engine, [patience], {}).network
        except FeederError:  # only the wiring matters here, and that shows without load
            network = open_circuit(engine, [patience, "set loadmult=0 genmult=0"], {}).network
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
                name: _charging(own_admittance(dss, name))
                for name in network.branches.name
                if name.startswith("line.")
            },
            network=network,
        )


def conductor_names(dss: Any) -> list[str]:
    """The names of `PDElements.AllCurrents`."""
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
    for first, following in (
        (dss.FirstPDElement, dss.NextPDElement),
        (dss.FirstPCElement, dss.NextPCElement),
    ):
        more = first()
        while more:
            yield active()
            more = following()


def _charging(siemens: ComplexArray) -> ComplexArray:
    """The series impedance cancels in the sum of a line's four blocks, which leaves its shunts."""
    width = len(siemens) // 2
    return siemens.reshape(2, width, 2, width).sum(axis=(0, 2))
