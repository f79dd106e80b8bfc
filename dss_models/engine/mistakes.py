"""Refuse a circuit with a mistake that OpenDSS solves without complaint, and name the cause."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dss_models.errors import FeederError
from dss_models.network.conductors import Conductors
from dss_models.network.elements import Element, activated, array_property

# OpenDSS replaces an XHL, XHT or XLT of zero with these reactances, in per cent.
_REPLACED_REACTANCES = (("XHL", 700.0), ("XHT", 3500.0), ("XLT", 3000.0))
_WHERE = "in the circuit or in feeder.edits"


def refuse_bad_sources(circuit: Any) -> None:
    """Refuse a circuit with no source, or with one at another frequency than the solution's."""
    solved_hz = circuit.Solution.Frequency
    source_hz = {source.Name.lower(): source.Frequency for source in circuit.Vsources}
    if not source_hz:
        raise FeederError(
            f"Every source of circuit {circuit.Name} is disabled. Enable one, {_WHERE}."
        )
    for name, hz in source_hz.items():
        if np.isclose(hz, solved_hz):
            continue
        if len(set(source_hz.values())) == 1:
            remedy = f"For a {hz:g} Hz circuit, put 'Set DefaultBaseFrequency={hz:g}' before "
            remedy += f"'New Circuit'. Otherwise give the source frequency={solved_hz:g}"
        else:
            remedy = f"Give it frequency={solved_hz:g} or disable it, {_WHERE}"
        raise FeederError(
            f"The source vsource.{name} is at {hz:g} Hz, but the circuit is solved at "
            f"{solved_hz:g} Hz, where that source gives no voltage. {remedy}."
        )


def refuse_bad_windings(circuit: Any, elements: Sequence[Element], conductors: Conductors) -> None:
    """Refuse a transformer on a live bus that has a shorted winding, or zero impedance."""
    live = {conductors.buses[bus] for bus in np.unique(conductors.bus[conductors.phase])}
    transformers = {
        element.name: element
        for element in elements
        if element.rated_kv and not element.is_source and live.intersection(element.buses)
    }
    # A shorted primary draws no current, but it is the reason why its secondary is dead.
    idle = transformers.keys() - conductors.trace.energised
    shorted = [*conductors.trace.shorted] + [
        (leg.transformer, coil.winding)
        for leg in conductors.legs
        if leg.transformer in idle
        for coil in leg.coils
        if conductors.wire[coil.plus] == conductors.wire[coil.minus]
        and not conductors.dead[coil.plus]
        and transformers[leg.transformer].buses[coil.winding - 1] in live
    ]
    for name, winding in shorted[:1]:
        transformer = transformers[name]
        numbers = conductors.number[transformer.nodes[winding - 1]]
        terminal = ".".join([transformer.buses[winding - 1], *map(str, numbers)])
        raise FeederError(
            f"Winding {winding} of {name} is shorted. As it is wired to {terminal}, where node 0 "
            "is ground, both ends of a coil are on the same conductor, or two coils oppose each "
            f"other. Correct the nodes of that winding's bus, {_WHERE}."
        )
    for name in activated(circuit, transformers):
        _refuse_zero_reactance(circuit, name)


def _refuse_zero_reactance(circuit: Any, transformer: str) -> None:
    """Check the active element, which is named `transformer`."""
    reactances = array_property(circuit.ActiveCktElement, "xscarray")
    for (key, replaced), percent in zip(_REPLACED_REACTANCES, reactances, strict=False):
        if abs(float(percent) - replaced) < 1e-6:
            raise FeederError(
                f"{transformer} has {key}=0. Windings with zero impedance between them cannot be "
                f"solved, so OpenDSS uses {replaced:,.0f} % instead. Give the real reactance in "
                f"per cent, or a small one such as {key}=0.01 for a regulator, {_WHERE}."
            )
