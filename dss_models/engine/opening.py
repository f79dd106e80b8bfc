"""Compile a circuit for the first time, adjust it for a study, and record what it contains.

The adjustments disable protection, faults and any producers that no source reaches, apply the
study's ratings, freeze controlled switches and correct voltage bases. A producer is a generator, PV
system, storage element or induction machine that the circuit already has.
"""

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
from dss_models.network.existing import Existing, source_commands
from dss_models.network.existing_survey import head_sources, survey_existing
from dss_models.network.model import Admittance, ComplexArray, IntArray, Names, Network
from dss_models.network.ratings import rating_commands
from dss_models.network.regulators import Regulator, survey_regulators
from dss_models.syntax import quote

# This limit bounds the time and memory that a study takes. IEEE 8500 has 8,531 nodes.
MOST_NODES = 300_000

_PROTECTION = ("fuse", "relay", "recloser", "fault")
_PRODUCERS = ("generator", "pvsystem", "storage", "indmach012")


@dataclass(frozen=True)
class OpenedCircuit:
    """Everything that is learnt about a circuit when it is first compiled and solved."""

    circuit: Circuit  # with the adjustments appended, including the study's ratings
    network: Network
    existing: Existing
    controls: ControlState  # the taps and capacitor states before any control has acted
    regulators: tuple[Regulator, ...]
    control_names: Names  # every control, as `class.name`
    # The regulated transformers and switched capacitors, whose admittance changes during a run.
    # They come first in `elements` and in `admittance`.
    controlled: Names
    elements: Sequence[Element]  # sources, branches and shunts
    admittance: Admittance  # the entries of the elements in `elements`, in the same order
    volts: ComplexArray  # the solved voltage of each node, ground first
    load_element: IntArray  # each load's index in OpenDSS's list of all elements
    producer_element: IntArray  # the same index for each of `existing.producers`
    method: SolutionMethod  # the first of `METHODS` with which the power flow converges
    stateful: Names  # controls and producers with a state that only recompiling resets
    base_commands: Sequence[str]  # the commands that set the voltage bases
    rebased: int  # how many buses were given a new voltage base
    protection: Names  # the fuses, relays, reclosers and faults, which are disabled
    stranded: Names  # the producers on de-energised nodes, which are disabled


def open_circuit(
    engine: Engine,
    settings: Sequence[str],
    ratings: Mapping[str, float],
    source_pu: float | None = None,
) -> OpenedCircuit:
    """Compile, adjust and solve the engine's circuit, and return a description of it.

    `settings` are commands to run after compiling, `ratings` overrides the ratings of branches, and
    `source_pu` the voltage at the head.
    The adjustments are appended to `engine.source`, so that every later compile repeats them.
    """
    engine.compile()
    dss = engine.circuit
    engine.run(["makebuslist", *settings, *source_commands(head_sources(dss), source_pu)])
    if dss.NumNodes > MOST_NODES:
        raise FeederError(
            f"Circuit {dss.Name} has {dss.NumNodes:,} nodes, and a study takes up to "
            f"{MOST_NODES:,}. Study one feeder of it at a time."
        )
    elements = [name.lower() for name in dss.AllElementNames]
    protection = tuple(name for name in elements if name.partition(".")[0] in _PROTECTION)
    stranded = _stranded_producers(dss, elements)
    adjustments = [f"disable {quote(name)}" for name in protection + stranded]
    adjustments += rating_commands(dss, ratings)
    engine.run(adjustments)

    controls = survey_controls(dss)
    method = _first_converging_method(engine, controls)
    adjustments += _freeze_switch_commands(dss)
    base_commands = complete_bases(engine)
    controlled = {tap.element for tap in controls.taps}
    controlled |= {f"capacitor.{name}" for name, _ in controls.capacitors}
    wired = [*source_elements(dss), *delivery_elements(dss)]
    wired.sort(key=lambda element: element.name not in controlled)
    all_adjustments = [*adjustments, "makebuslist", *base_commands]
    engine.source = engine.source.extended(all_adjustments, "the study's feeder settings")
    network, existing = survey(dss), survey_existing(dss)
    element_index = {name: index for index, name in enumerate(elements)}
    return OpenedCircuit(
        circuit=engine.source,
        network=network,
        existing=existing,
        controls=controls,
        regulators=survey_regulators(dss, controls.taps, {each.name: each for each in wired}),
        control_names=tuple(filter(is_control, elements)),
        controlled=tuple(element.name for element in wired if element.name in controlled),
        elements=wired,
        admittance=admittance_of(wired, len(network.nodes) + 1),
        volts=node_voltages(dss),
        load_element=np.array(
            [element_index[f"load.{name}"] for name in network.loads.name], dtype=int
        ),
        producer_element=np.array([element_index[name] for name in existing.producers], dtype=int),
        method=method,
        stateful=tuple(name for name in elements if _keeps_internal_state(dss, name)),
        base_commands=base_commands,
        rebased=len(base_commands),
        protection=protection,
        stranded=stranded,
    )


def _keeps_internal_state(dss: Any, element: str) -> bool:
    """Return whether an element may carry hidden state from one power flow to the next.

    Every control and producer is assumed to do so, except a RegControl that has no reverse or
    cogeneration mode.
    """
    kind = element.partition(".")[0]
    if kind != "regcontrol":
        return is_control(element) or kind in _PRODUCERS
    dss.SetActiveElement(element)
    modes = (dss.ActiveCktElement.Properties(key).Val for key in ("reversible", "cogen"))
    return any(mode.lower().startswith(("y", "t")) for mode in modes)


def _first_converging_method(engine: Engine, controls: ControlState) -> SolutionMethod:
    """Solve the circuit, and return the first of `METHODS` that converges.

    The controls are allowed to act at first, because they may operate switches. If no method
    converges that way, the methods are tried again with the controls off.
    """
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


def _stranded_producers(dss: Any, elements: list[str]) -> Names:
    """Return the producers that no source reaches.

    If they stayed enabled, they would stop the power flow from converging, or run as an island.
    """
    producers = [name for name in elements if name.partition(".")[0] in _PRODUCERS]
    if not producers:
        return ()
    found = []
    dss.Solution.SolveDirect()  # this treats every load and producer as an impedance
    for name in producers:
        dss.SetActiveElement(name)
        element = dss.ActiveCktElement
        if element.Enabled and not np.abs(element.Voltages).max() > 1:
            found.append(name)
    return tuple(found)


def _freeze_switch_commands(dss: Any) -> list[str]:
    """Return commands that keep each controlled switch in its present state.

    Without them, a change of solution mode would reset the switches.
    """
    commands = []
    for name, switch, end in [(c.Name, c.SwitchedObj, c.SwitchedTerm) for c in dss.SwtControls]:
        dss.SetActiveElement(switch)
        verb = "open" if dss.ActiveCktElement.IsOpen(end, 0) else "close"
        commands += [f"disable {quote(f'swtcontrol.{name}')}", f"{verb} {quote(switch)} term={end}"]
    return commands
