"""Write a run as a circuit that plain OpenDSS replays, one step to each `Solve`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dss_models.circuit import SCRIPT_NAME, script
from dss_models.network import FloatArray, Names, Network
from dss_models.syntax import quote

START_NAME = "start.dss"


@dataclass(frozen=True)
class Wiring:
    """How a device connects: as the load beside it does."""

    terminal: str
    phases: int
    connection: str
    kv: float

    @classmethod
    def at(cls, network: Network, site: int) -> "Wiring":
        sites = network.sites
        connection = "delta" if sites.delta[site] else "wye"
        return cls(sites.terminal[site], int(sites.phases[site]), connection, float(sites.kv[site]))

    def generator(self, name: str) -> str:
        """A Generator does as it is told at any voltage, unlike a Load, PVSystem or Storage."""
        return (
            f"new {quote(f'generator.{name}')} phases={self.phases:d} bus1={quote(self.terminal)} "
            f"conn={quote(self.connection)} kv={self.kv:.8g} model=1 kw=1 pf=1 vminpu=0.3 vmaxpu=3"
        )


@dataclass(frozen=True)
class Replay:
    """Time series are [step, load] and [step, device]."""

    title: str
    step_minutes: int
    loads: Names
    load_pu: FloatArray
    devices: Names
    wirings: Sequence[Wiring]
    p_kw: FloatArray
    q_kvar: FloatArray


def replay_files(circuit_files: Mapping[str, bytes], replay: Replay) -> dict[str, bytes]:
    """The contents of a self-contained folder, with `Master.dss` at its head."""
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
    master = [
        f"! {' '.join(replay.title.split())}",
        f"! Compile this file. Each Solve then advances one of {len(replay.load_pu)} steps.",
        "clear",
        f"redirect {SCRIPT_NAME}",
        "! Setting the mode resets the controls, so it goes before their starting state.",
        f"set mode=yearly stepsize={replay.step_minutes}m number=1 hour=0 sec=0",
        *(f"redirect {name}" for name in (START_NAME, "loads.dss", "devices.dss")),
    ]
    written = {"Master.dss": master, "loads.dss": loads, "devices.dss": devices}
    return {**circuit_files, **{name: script(lines) for name, lines in written.items()}}


def shape_commands(elements: Names, output_pu: FloatArray, step_minutes: int) -> list[str]:
    """Make the circuit's own generators and PV systems follow their outputs, as [step, element]."""
    commands = []
    for number, (name, output) in enumerate(zip(elements, output_pu.T, strict=True), 1):
        shape = f"npts={len(output)} minterval={step_minutes} mult={_array(output)}"
        commands.append(f"new loadshape.cosim_existing{number} {shape}")
        commands.append(f"edit {quote(name)} yearly=cosim_existing{number}")
    return commands


def _array(values: FloatArray) -> str:
    return "[" + " ".join(f"{value + 0.0:.10g}" for value in values.tolist()) + "]"
