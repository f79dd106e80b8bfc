"""Voltage bases for the buses that a circuit leaves without one, or with a wrong one."""

from typing import Any

import numpy as np

from dss_models.engine.instance import Engine
from dss_models.network.elements import Element, delivery_elements, source_elements
from dss_models.network.topology import ROOT3, islands, node_numbers
from dss_models.syntax import quote

_SAME_LEVEL = 0.1  # 13.2 kV windings on a 12.47 kV base are one level; 0.24 on 0.208 are not


def complete_bases(engine: Engine) -> list[str]:
    """Mend the bases of a solved circuit, and return the commands that did it.

    A bus takes the rated voltage of the source or the windings that metal joins it to.
    """
    circuit = engine.circuit
    names = [name.lower() for name in circuit.AllBusNames]
    index = {name: position for position, name in enumerate(names)}
    elements = delivery_elements(circuit)
    island, numbers = islands(index, elements), node_numbers(circuit)
    rated: dict[int, float] = {}
    for element in [*source_elements(circuit), *elements]:
        for bus, kv in _phase_kv(element, numbers):
            rated.setdefault(island[index[bus]], kv)

    commands = []
    for position, name in enumerate(names):
        own, seen = _base_and_voltage(circuit, position)
        kv = rated.get(island[position], 0.0)
        if not kv or abs(own / kv - 1) < _SAME_LEVEL:
            continue
        if own == 0 or abs(seen / kv - 1) < abs(seen / own - 1):
            commands.append(f"setkvbase bus={quote(name)} kvln={kv:.8g}")
    engine.run(commands)
    return commands


def _phase_kv(element: Element, numbers: np.ndarray) -> list[tuple[str, float]]:
    """Each winding's bus and rated kV, phase to neutral."""
    found = []
    for bus, nodes, kv in zip(element.buses, element.nodes, element.rated_kv, strict=False):
        between_phases = element.phases > 1 or np.isin(numbers[nodes[:2]], (1, 2, 3)).sum() == 2
        found.append((bus, kv / ROOT3 if between_phases else kv))
    return found


def _base_and_voltage(circuit: Any, position: int) -> tuple[float, float]:
    circuit.SetActiveBusi(position)
    bus = circuit.ActiveBus
    return bus.kVBase, float(np.abs(bus.Voltages.view(complex)).max(initial=0)) / 1e3
