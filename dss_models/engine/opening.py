"""Compile a circuit for the first time: mend what a study needs, and learn what it holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dss_models.circuit import Circuit
from dss_models.engine.bases import complete_bases
from dss_models.engine.instance import METHODS, Engine, SolutionMethod, is_control
from dss_models.engine.survey import survey
from dss_models.errors import FeederError
from dss_models.network.controls import ControlState, survey_controls
from dss_models.network.elements import (
    Element,
    admittance_of,
    delivery_elements,
    node_voltages,
    source_elements,
)
from dss_models.network.existing import Existing, survey_existing
from dss_models.network.model import Admittance, ComplexArray, IntArray, Names, Network
from dss_models.network.ratings import rating_commands
from dss_models.network.regulators import Regulator, survey_regulators
from dss_models.syntax import quote

MOST_NODES = 300_000  # IEEE 8500 has 8,531

_PROTECTION = ("fuse", "relay", "recloser", "fault")
_PRODUCERS = ("generator", "pvsystem", "storage", "indmach012")


@dataclass(frozen=True)
class OpenedCircuit:
    circuit: Circuit  # with the study's ratings, and mended
    network: Network
    existing: Existing
    controls: ControlState  # as written
    regulators: tuple[Regulator, ...]
    control_names: Names  # of every control, with its class
    controlled: Names  # the elements whose admittance changes; their entries come first
    wired: Sequence[Element]  # sources, branches and shunts
    admittance: Admittance  # of those, in order
    volts: ComplexArray
    load_element: IntArray  # each load's number among all elements
    producer_element: IntArray  # likewise for `existing.producers`
    method: SolutionMethod  # the first by which its power flow converges
    remembering: Names  # the controls and producers whose state only a new compile clears
    rebased: int  # buses that were given a voltage base
    protection: Names  # switched off
    stranded: Names  # producers on dead nodes, switched off


def open_circuit(
    engine: Engine, settings: Sequence[str], ratings: Mapping[str, float]
) -> OpenedCircuit:
    engine.compile()
    engine.run(["makebuslist", *settings])
    dss = engine.circuit
    if dss.NumNodes > MOST_NODES:
        raise FeederError(
            f"Circuit {dss.Name} has {dss.NumNodes:,} nodes, and a study takes up to "
            f"{MOST_NODES:,}. Study one feeder of it at a time."
        )
    elements = [name.lower() for name in dss.AllElementNames]
    protection = tuple(name for name in elements if name.partition(".")[0] in _PROTECTION)
    stranded = _stranded(dss, elements)
    mending = [f"disable {quote(name)}" for name in protection + stranded]
    mending += rating_commands(dss, ratings)
    engine.run(mending)

    controls = survey_controls(dss)
    method = _solve_tightly(engine, controls)
    mending += _frozen_switches(dss)
    rebasing = complete_bases(engine)
    controlled = {tap.element for tap in controls.taps}
    controlled |= {f"capacitor.{name}" for name, _ in controls.capacitors}
    wired = [*source_elements(dss), *delivery_elements(dss)]
    wired.sort(key=lambda element: element.name not in controlled)
    mended = [*mending, "makebuslist", *rebasing]
    engine.source = engine.source.extended(mended, "the study's feeder settings")
    network, existing = survey(dss), survey_existing(dss)
    number = {name: index for index, name in enumerate(elements)}
    return OpenedCircuit(
        circuit=engine.source,
        network=network,
        existing=existing,
        controls=controls,
        regulators=survey_regulators(dss, controls.taps, {each.name: each for each in wired}),
        control_names=tuple(filter(is_control, elements)),
        controlled=tuple(element.name for element in wired if element.name in controlled),
        wired=wired,
        admittance=admittance_of(wired, len(network.nodes) + 1),
        volts=node_voltages(dss),
        load_element=np.array([number[f"load.{name}"] for name in network.loads.name], dtype=int),
        producer_element=np.array([number[name] for name in existing.producers], dtype=int),
        method=method,
        remembering=tuple(name for name in elements if _remembers(dss, name)),
        rebased=len(rebasing),
        protection=protection,
        stranded=stranded,
    )


def _remembers(dss: Any, element: str) -> bool:
    kind = element.partition(".")[0]
    if kind != "regcontrol":
        return is_control(element) or kind in _PRODUCERS
    dss.SetActiveElement(element)
    modes = (dss.ActiveCktElement.Properties(key).Val for key in ("reversible", "cogen"))
    return any(mode.lower().startswith(("y", "t")) for mode in modes)


def _solve_tightly(engine: Engine, controls: ControlState) -> SolutionMethod:
    """With the controls if they settle, because they may operate switches."""
    for mode in ("static", "off"):
        for method in METHODS:
            engine.run([str(method), f"set controlmode={mode}"])
            if engine.solve():
                return method
            engine.run(controls.commands())
    raise FeederError(
        f"Circuit {engine.circuit.Name} does not converge as it stands. Solve it in OpenDSS to "
        "find the element at fault."
    )


def _stranded(dss: Any, elements: list[str]) -> Names:
    """Producers that no source reaches. They would break the power flow, or run as an island."""
    producers = [name for name in elements if name.partition(".")[0] in _PRODUCERS]
    if not producers:
        return ()
    found = []
    dss.Solution.SolveDirect()  # every load and producer is an impedance
    for name in producers:
        dss.SetActiveElement(name)
        element = dss.ActiveCktElement
        if element.Enabled and not np.abs(element.Voltages).max() > 1:
            found.append(name)
    return tuple(found)


def _frozen_switches(dss: Any) -> list[str]:
    """Keep controlled switches as they now stand. A change of mode would reset them."""
    commands = []
    for name, switch, end in [(c.Name, c.SwitchedObj, c.SwitchedTerm) for c in dss.SwtControls]:
        dss.SetActiveElement(switch)
        verb = "open" if dss.ActiveCktElement.IsOpen(end, 0) else "close"
        commands += [f"disable {quote(f'swtcontrol.{name}')}", f"{verb} {quote(switch)} term={end}"]
    return commands
