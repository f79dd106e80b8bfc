"""Compare a study's circuit with what OpenDSS makes of the same files, to catch silent differences.

Both checks return phrases that name the element that differs, or nothing if the two agree.
"""

from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from dss_models.circuit import Circuit, Command
from dss_models.engine.driven import timed_mode
from dss_models.engine.feeder import Feeder
from dss_models.engine.instance import Engine
from dss_models.engine.master import MasterRun
from dss_models.network.controls import ControlState, read_controls
from dss_models.network.elements import node_order, node_voltages
from dss_models.network.existing import source_commands
from dss_models.network.model import FloatArray
from dss_models.network.positions import Positions, open_conductors, read_positions
from dss_models.network.readings import Readings
from dss_models.syntax import quote

# The tolerance of `cosim compare`. It is a sixth of a regulator's step, and ten times the tolerance
# to which OpenDSS solves by default.
VOLTAGE_TOLERANCE_PU = 0.001
# The source's power may differ by this share of its size, which is what a difference of
# `VOLTAGE_TOLERANCE_PU` does to loads that are impedances, and by this much in any case.
_POWER_TOLERANCE, _POWER_TOLERANCE_KVA = 2 * VOLTAGE_TOLERANCE_PU, 0.05
# An inverter control stops when it is within this share of its inverters' power, by default, so
# where it stops depends on where it started.
_INVERTER_TOLERANCE = 0.025
# A tap's ratio may differ by less than any real tap changer's step.
_RATIO_TOLERANCE = 0.001


@dataclass(frozen=True)
class _Solution:
    """The parts of a solved circuit that are compared."""

    voltage_pu: FloatArray  # at each of the study's voltmeters
    source_kva: complex
    positions: Positions


def starting_differences(master: MasterRun, feeder: Feeder) -> list[str] | None:
    """Compare the snapshot of the circuit as its master leaves it with that of the study's circuit.

    The study's stated assumptions are made on both sides: no `LoadMult`, no faults, no producers
    on dead nodes, and the study's source voltage. Both have their real taps, and neither has its
    storage, whose output depends on how often it has been solved. The result is None if
    the master's circuit has no solution to compare with.
    """
    opened, study = feeder.opened, feeder.circuit.master
    dispatched = (*feeder.existing.dispatchers, *(e.element for e in feeder.existing.dispatched))
    common = [
        *(f"disable {quote(name)}" for name in dispatched),
        *source_commands(feeder.existing.head_sources, feeder.operation.source_pu),
        str(opened.method),
        f"set controlmode={'off' if study.controls_off else 'static'}",
    ]
    stranded = [f"disable {quote(name)}" for name in opened.stranded]
    stated = ["set loadmult=1 loadmodel=powerflow", "batchedit fault..* enabled=no", *stranded]
    master.engine.run([*stated, "makebuslist", *opened.base_commands, *common])
    if not master.engine.solve():
        return None
    theirs, branches = _solution(master.engine.circuit, feeder), feeder.network.branches.name
    their_switches = open_conductors(master.engine.circuit, branches)

    with closing(
        Engine(feeder.circuit.without_shape_data(feeder.existing.actual_shapes))
    ) as engine:
        engine.compile()
        engine.run([*common, *(study.left.commands() if study.left else [])])
        engine.circuit.Solution.dblHour = study.clock_h
        if not engine.solve():
            return ["OpenDSS solves the master, but the study's circuit does not converge"]
        ours = _solution(engine.circuit, feeder)
        engine.run([timed_mode()])  # as every run does, which resets some controls
        our_switches = open_conductors(engine.circuit, branches)
    return [
        *_switch_differences(master, their_switches, our_switches),
        *_differences(theirs, ours, feeder),
    ]


def replay_differences(
    files: Mapping[str, bytes], steps: int, feeder: Feeder, expected: Readings
) -> list[str]:
    """Solve `steps` steps of an export, and compare the last with the study's readings of it."""
    # The files are the study's own, written from commands that have already been screened.
    export = Circuit("the export", (Command("redirect Master.dss", "the export"),), files)
    with closing(Engine(export)) as engine:
        engine.compile()
        if not [engine.solve(advance=True) for _ in range(steps)][-1]:
            return ["the export does not converge"]
        # The export splits a bank of several steps, so the voltages stand for the capacitors.
        taps = read_controls(engine.circuit, ControlState(feeder.start.taps, ())).taps
        theirs = _solution(engine.circuit, feeder, _tap_positions(taps, [t.ratio for t in taps]))
    source_kva = complex(expected.source_kw, expected.source_kvar)
    ours = _Solution(expected.voltage_pu, source_kva, _tap_positions(taps, expected.tap_ratio))
    return list(_differences(theirs, ours, feeder))


def _tap_positions(taps: Any, ratios: Any) -> Positions:
    pairs = zip(taps, ratios, strict=True)
    return Positions({(tap.element, tap.winding): float(ratio) for tap, ratio in pairs}, {})


def _solution(dss: Any, feeder: Feeder, positions: Positions | None = None) -> _Solution:
    network, meters = feeder.network, feeder.network.voltmeters
    volts = node_voltages(dss)[node_order(dss, network.nodes)]
    return _Solution(
        np.abs(volts[meters.plus] - volts[meters.minus]) / meters.base_v,
        -complex(*dss.TotalPower) / feeder.existing.reported_phases,
        positions or read_positions(dss),
    )


def _switch_differences(
    master: MasterRun,
    theirs: Mapping[str, set[tuple[int, int]]],
    ours: Mapping[str, set[tuple[int, int]]],
) -> Iterator[str]:
    for name, opened in theirs.items():
        if opened != ours[name]:
            first, second = ("open", "closed") if opened - ours[name] else ("closed", "open")
            device = master.protection_of(name)
            cause = f" ({device} can operate it, and Set Mode resets it)" if device else ""
            yield f"{name} is {first} in OpenDSS and {second} in the study{cause}"


def _differences(theirs: _Solution, ours: _Solution, feeder: Feeder) -> Iterator[str]:
    """Yield what differs, with the likely causes before their effects."""
    for (element, winding), ratio in theirs.positions.ratios.items():
        our_ratio = ours.positions.ratios.get((element, winding), ratio)
        if abs(ratio - our_ratio) > _RATIO_TOLERANCE:
            yield f"the tap of {element} is {ratio:.5g} in OpenDSS and {our_ratio:.5g} in the study"
    for name, steps in theirs.positions.capacitors.items():
        our_steps = ours.positions.capacitors.get(name, steps)
        if steps != our_steps:
            yield (
                f"capacitor.{name} has {sum(steps)} of {len(steps)} steps in service in OpenDSS, "
                f"and {sum(our_steps)} in the study"
            )
    allowed_kva = _POWER_TOLERANCE * abs(theirs.source_kva) + _POWER_TOLERANCE_KVA
    if feeder.existing.inverter_controls:
        allowed_kva += _INVERTER_TOLERANCE * feeder.existing.solar_kw
    if abs(theirs.source_kva - ours.source_kva) > allowed_kva:
        first, second = (
            f"{each.source_kva.real:,.1f} kW and {each.source_kva.imag:,.1f} kvar"
            for each in (theirs, ours)
        )
        yield f"the source gives {first} in OpenDSS, and {second} in the study"
    apart = np.abs(theirs.voltage_pu - ours.voltage_pu)
    if apart.max(initial=0) > VOLTAGE_TOLERANCE_PU:
        worst, names = apart.argmax(), feeder.network.voltmeters.name
        yield (
            f"node {names[worst]} is at {theirs.voltage_pu[worst]:.4f} pu in "
            f"OpenDSS and {ours.voltage_pu[worst]:.4f} pu in the study"
        )
