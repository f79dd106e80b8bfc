"""Give a voltage base to each bus that the circuit leaves without one, or with a wrong one."""

from typing import Any

import numpy as np

from dss_models.engine.instance import Engine
from dss_models.network.elements import Element, delivery_elements, source_elements
from dss_models.network.topology import ROOT3, islands, node_numbers
from dss_models.syntax import quote

# A base within this fraction of the rated voltage is accepted. A 13.2 kV winding on a 12.47 kV base
# differs by 6 % and is the same voltage level. A 0.24 kV winding on a 0.208 kV base differs by 13 %
# and is not.
_SAME_VOLTAGE_LEVEL_TOLERANCE = 0.1


def complete_bases(engine: Engine) -> list[str]:
    """Correct the voltage bases of a solved circuit, and return the commands that did so.

    A bus's rated voltage is that of the source or winding that it is connected to with no
    transformer in between. The rated voltage becomes the base if the bus has none, or if the base
    is clearly different and the solved voltage is nearer to the rated voltage than to the base.
    """
    circuit = engine.circuit
    names = [name.lower() for name in circuit.AllBusNames]
    index = {name: position for position, name in enumerate(names)}
    elements = delivery_elements(circuit)
    island, numbers = islands(index, elements), node_numbers(circuit)
    rated_kv_by_island: dict[int, float] = {}
    for element in [*source_elements(circuit), *elements]:
        for bus, rated_kv in _phase_kv(element, numbers):
            rated_kv_by_island.setdefault(island[index[bus]], rated_kv)

    commands = []
    for position, name in enumerate(names):
        base_kv, solved_kv = _base_and_voltage(circuit, position)
        rated_kv = rated_kv_by_island.get(island[position], 0.0)
        if not rated_kv or abs(base_kv / rated_kv - 1) < _SAME_VOLTAGE_LEVEL_TOLERANCE:
            continue
        if base_kv == 0 or abs(solved_kv / rated_kv - 1) < abs(solved_kv / base_kv - 1):
            commands.append(f"setkvbase bus={quote(name)} kvln={rated_kv:.8g}")
    engine.run(commands)
    return commands


def _phase_kv(element: Element, numbers: np.ndarray) -> list[tuple[str, float]]:
    """Return each winding's bus and its rated kV, phase to neutral."""
    found = []
    for bus, nodes, kv in zip(element.buses, element.nodes, element.rated_kv, strict=False):
        between_phases = element.phases > 1 or np.isin(numbers[nodes[:2]], (1, 2, 3)).sum() == 2
        found.append((bus, kv / ROOT3 if between_phases else kv))
    return found


def _base_and_voltage(circuit: Any, position: int) -> tuple[float, float]:
    """Return a bus's voltage base and its highest solved node voltage, both in kV."""
    circuit.SetActiveBusi(position)
    bus = circuit.ActiveBus
    return bus.kVBase, float(np.abs(bus.Voltages.view(complex)).max(initial=0)) / 1e3
