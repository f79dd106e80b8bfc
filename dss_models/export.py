"""Write a run as a circuit that plain OpenDSS replays, one step to each `Solve`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dss_models.circuit import SCRIPT_NAME, script
from dss_models.network.controls import ControlState
from dss_models.network.model import FloatArray, Names, Network
from dss_models.syntax import quote

START_NAME = "start.dss"


@dataclass(frozen=True)
class Wiring:
    """The connection of a device to the feeder, which is the same as that of its site."""

    terminal: str  # bus and nodes, as in `65.1.2`
    phases: int
    connection: str  # "wye" or "delta"
    kv: float

    @classmethod
    def at(cls, network: Network, site: int) -> "Wiring":
        """Return the wiring of a device at `site`, which is an index into `network.sites`."""
        sites = network.sites
        connection = "delta" if sites.delta[site] else "wye"
        return cls(sites.terminal[site], int(sites.phases[site]), connection, float(sites.kv[site]))

    def generator(self, name: str) -> str:
        """Return the command that adds the device to a circuit as a Generator of 1 kW.

        Every device is modelled as a Generator because, with these wide voltage limits, it delivers
        its setpoint at any realistic voltage. A Load, PVSystem or Storage element applies rules of
        its own.
        """
        return (
            f"new {quote(f'generator.{name}')} phases={self.phases:d} bus1={quote(self.terminal)} "
            f"conn={quote(self.connection)} kv={self.kv:.8g} model=1 kw=1 pf=1 vminpu=0.3 vmaxpu=3"
        )


@dataclass(frozen=True)
class Replay:
    """The load profiles and device setpoints of a run, as arrays of [step, load or device]."""

    title: str
    step_minutes: int
    loads: Names
    load_pu: FloatArray
    devices: Names
    wirings: Sequence[Wiring]
    p_kw: FloatArray
    q_kvar: FloatArray
    # The states of switched capacitors, by name, as [time step, step of the bank]. A value of 1
    # means switched in. A capacitor that is not listed is left as the circuit has it.
    capacitors: Mapping[str, FloatArray] = field(default_factory=dict)


def replay_files(circuit_files: Mapping[str, bytes], replay: Replay) -> dict[str, bytes]:
    """Return the files of a self-contained folder, by name. Its `Master.dss` replays the run."""
    shape = f"npts={len(replay.load_pu)} minterval={replay.step_minutes}"
    loads = ["! Each load's profile, per unit of its nameplate."]
    for number, (name, profile) in enumerate(zip(replay.loads, replay.load_pu.T, strict=True), 1):
        loads.append(f"new loadshape.cosim_load{number} {shape} mult={_array(profile)}")
        loads.append(f"edit {quote(f'load.{name}')} yearly=cosim_load{number}")
    devices = ["! Each device is a Generator of 1 kW and 1 kvar, so its shape is its setpoints."]
    for index, (name, wiring) in enumerate(zip(replay.devices, replay.wirings, strict=True)):
        p_kw, q_kvar = _array(replay.p_kw[:, index]), _array(replay.q_kvar[:, index])
        devices.append(f"new loadshape.cosim_device{index + 1} {shape} mult={p_kw} qmult={q_kvar}")
        devices.append(f"{wiring.generator(name)} kvar=1 yearly=cosim_device{index + 1}")
    scripts = {"loads.dss": loads, "devices.dss": devices}
    if replay.capacitors:
        scripts["capacitors.dss"] = _capacitor_switching_commands(replay.capacitors, shape)
    master = [
        f"! {' '.join(replay.title.split())}",
        f"! Compile this file. Each Solve then advances one of {len(replay.load_pu)} steps.",
        "clear",
        f"redirect {SCRIPT_NAME}",
        "! Setting the mode resets the controls, so it goes before their starting state.",
        f"set mode=yearly stepsize={replay.step_minutes}m number=1 hour=0 sec=0",
        *(f"redirect {name}" for name in (START_NAME, *scripts)),
    ]
    scripts["Master.dss"] = master
    return {**circuit_files, **{name: script(lines) for name, lines in scripts.items()}}


def single_step_banks(circuit: Any, state: ControlState) -> list[str]:
    """Return commands that split each switched multi-step bank into single-step capacitors.

    The replay switches capacitors with controls that follow a load shape, and such a control can
    switch only one step. `circuit` is OpenDSS's active circuit.
    """
    commands = []
    for name, steps in state.capacitors:
        if len(steps) == 1:
            continue
        circuit.SetActiveElement(bank := f"capacitor.{name}")
        properties = circuit.ActiveCktElement.Properties
        sizes = [properties(key).Val.strip("[] ").split() for key in ("cuf", "r", "xl")]
        wiring = " ".join(
            f"{key}={quote(properties(key).Val)}" for key in ("phases", "bus1", "conn")
        )
        if properties("conn").Val == "wye":
            wiring += f" bus2={quote(properties('bus2').Val)}"
        for number, (cuf, r, xl) in enumerate(zip(*sizes, strict=True)):
            part = quote(f"capacitor.{_step_name(name, number, len(steps))}")
            commands.append(
                f"new {part} {wiring} kv={properties('kv').Val} cuf={cuf} r={r} xl={xl}"
            )
        commands.append(f"disable {quote(bank)}")
    return commands


def _step_name(capacitor: str, number: int, steps: int) -> str:
    return capacitor if steps == 1 else f"{capacitor}_cosim_step{number + 1}"


def _capacitor_switching_commands(capacitors: Mapping[str, FloatArray], shape: str) -> list[str]:
    """Return commands that make the capacitors follow recorded states, and not their controls."""
    commands = [
        "! Each step of the study started its capacitors from the base case's state. A plain Solve",
        "! cannot, so here they follow the states in which their controls left them.",
        "batchedit capcontrol..* enabled=no",
    ]
    parts = [
        (_step_name(name, number, closed.shape[1]), column)
        for name, closed in capacitors.items()
        for number, column in enumerate(closed.T)
    ]
    for number, (name, closed) in enumerate(parts, 1):
        commands += [
            f"new loadshape.cosim_switching{number} {shape} mult={_array(closed)}",
            f"new capcontrol.cosim_switching{number} capacitor={quote(name)} type=follow "
            f"controlsignal=cosim_switching{number} delay=0 delayoff=0 deadtime=0",
        ]
    return commands


def shape_commands(elements: Names, output_pu: FloatArray, step_minutes: int) -> list[str]:
    """Return commands that make the circuit's existing generators and PV follow given outputs.

    `output_pu` is [step, element].
    """
    commands = []
    for number, (name, output) in enumerate(zip(elements, output_pu.T, strict=True), 1):
        shape = f"npts={len(output)} minterval={step_minutes} mult={_array(output)}"
        commands.append(f"new loadshape.cosim_existing{number} {shape}")
        commands.append(f"edit {quote(name)} yearly=cosim_existing{number}")
    return commands


def _array(values: FloatArray) -> str:
    """Format values as an OpenDSS array. Adding 0.0 turns a negative zero into a plain one."""
    return "[" + " ".join(f"{value + 0.0:.10g}" for value in values.tolist()) + "]"
