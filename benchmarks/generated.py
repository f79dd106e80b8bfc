"""Write a seeded OpenDSS feeder for the benchmarks, and print the path of its master file.

    python benchmarks/generated.py radial|meshed FOLDER [--size N] [--seed N]

`radial` is a suburban substation with N main feeders, each about as large as EPRI's ckt5. `meshed`
is an urban low-voltage network in the manner of the IEEE 342-node test system. Neither describes a
real place. The impedances and ratings are typical of the conductors after which they are named.
"""

import argparse
import cmath
import math
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

import numpy as np

# Each line code has its phases, then r1, x1, r0 and x0 in ohms per km, nF per km, and amperes.
LINE_CODES = {
    "aac_795": (3, 0.082, 0.37, 0.26, 1.20, 10, 720),
    "acsr_4_0": (3, 0.30, 0.45, 0.55, 1.45, 9, 340),
    "acsr_1_0": (1, 0.80, 0.85, 0.80, 0.85, 7, 230),
    "triplex_1_0": (1, 1.10, 0.20, 1.10, 0.20, 0, 160),
    "primary_1000": (3, 0.045, 0.11, 0.30, 0.10, 450, 640),
    "primary_4_0": (3, 0.18, 0.14, 0.70, 0.15, 260, 280),
}
# The secondary mains of a network are parallel sets of 4/0 copper cable in crowded ducts.
MAINS_OHMS_PER_KM, MAINS_SETS = (0.17, 0.12, 0.55, 0.40), (5, 8)
SERVICE_KVA = (25, 37.5, 50, 75, 100, 167)

# A main feeder has the counts of ckt5: about 980 primary buses, 590 service transformers and 1,400
# loads that total 7 MW.
TRUNK_SPANS, BRANCHES, BRANCH_SPANS, LATERALS, LATERAL_SPANS = 60, 10, 14, 90, (4, 15)
SHARE_OF_POLES_WITH_TRANSFORMER = 0.77
FEEDERS_PER_BANK, BANK_KVA_PER_FEEDER = 4, 10_000

# The network has the counts of the IEEE system: eight primaries, 48 grid transformers, eight spot
# networks and 42 MW of load.
PRIMARIES, AVENUES, STREETS, BLOCK_M, GRID_TRANSFORMERS = 8, 10, 8, 90, 48
GRID_KW, SPOT_KW = 30_000, 12_000
SPOT_TRANSFORMERS = (2, 2, 2, 2, 3, 3, 3, 3)
# Every main has the rating of a single set, as in data that overlook the parallel sets. With this
# value, 48 of them are overloaded on the default study's day.
MAINS_AMPS = 185


@dataclass
class Script:
    """The commands of a circuit, and the position of each bus in metres, as x + jy."""

    commands: list[str] = field(default_factory=list)
    position: dict[str, complex] = field(default_factory=dict)

    def line(self, start: str, end: str, at: complex, code: str, nodes: str = "") -> str:
        """Add a line from the bus `start` to the bus `end`, which lies `at`, and return `end`."""
        self.position[end] = at
        metres = max(abs(at - self.position[start]), 5)
        self.commands.append(
            f"New Line.{start}-{end} bus1={start}{nodes} bus2={end}{nodes} linecode={code} "
            f"length={metres:.1f} units=m"
        )
        return end

    def line_code(self, name: str, phases: int, *values: float) -> None:
        keys = ("r1", "x1", "r0", "x0", "c1", "normamps")
        given = " ".join(f"{key}={value:.5g}" for key, value in zip(keys, values, strict=True))
        self.commands.append(
            f"New Linecode.{name} nphases={phases} units=km {given} c0={values[4]:g} "
            f"emergamps={1.25 * values[5]:g}"
        )

    def delta_wye(
        self, name: str, buses: tuple[str, str], kv: tuple[float, float], kva: float, xhl: float
    ) -> None:
        self.commands.append(
            f"New Transformer.{name} phases=3 windings=2 buses=({buses[0]} {buses[1]}) "
            f"conns=(delta wye) kvs=({kv[0]} {kv[1]}) kvas=({kva} {kva}) xhl={xhl} "
            f"%loadloss={0.4 if kva > 5000 else 0.8} %noloadloss=0.12 normhkva={kva}"
        )

    def write(self, folder: Path, bases_kv: str) -> Path:
        folder.mkdir(parents=True, exist_ok=True)
        rows = (f"{bus}, {at.real:.1f}, {at.imag:.1f}\n" for bus, at in self.position.items())
        (folder / "Buscoords.csv").write_text("".join(rows))
        ending = [f"Set VoltageBases=[{bases_kv}]", "CalcVoltageBases", "BusCoords Buscoords.csv"]
        (master := folder / "Master.dss").write_text("\n".join([*self.commands, *ending, ""]))
        return master


def radial(folder: Path, size: int = 10, seed: int = 1) -> Path:
    """Write a 12.47 kV substation with `size` main feeders, and return its master file."""
    rng, script = np.random.default_rng(seed), _circuit("radial", 115, 1.025, 5000)
    for feeder in range(size):
        bank = f"bank{feeder // FEEDERS_PER_BANK}"
        if feeder % FEEDERS_PER_BANK == 0:
            kva = BANK_KVA_PER_FEEDER * min(FEEDERS_PER_BANK, size - feeder)
            script.delta_wye(bank, ("sourcebus", bank), (115, 12.47), kva, xhl=8)
            script.position[bank] = 20j * (1 + feeder // FEEDERS_PER_BANK)
        _main_feeder(script, rng, f"f{feeder}", bank, heading=math.tau * feeder / size)
    return script.write(folder, "115 12.47 0.4157")


def meshed(folder: Path, seed: int = 1) -> Path:
    """Write a 120/208 V grid and some 277/480 V spot networks, and return their master file."""
    rng, script = np.random.default_rng(seed), _circuit("meshed", 230, 1.04, 10_000)
    script.position["sourcebus"] = -900 + 300j
    script.position["station"] = -880 + 300j
    for bank in ("bank0", "bank1"):
        script.delta_wye(bank, ("sourcebus", "station"), (230, 13.2), 50_000, xhl=10)
    corners = _street_grid(script, rng)

    # Each vault has its low-voltage bus, kV, kVA and per cent reactance. Neighbouring vaults go to
    # different primaries, so that the network survives the loss of any one.
    chosen = np.sort(rng.choice(len(corners), GRID_TRANSFORMERS, replace=False))
    vaults = [(corners[index], 0.208, 1000, 5) for index in chosen]
    for number, count in enumerate(SPOT_TRANSFORMERS):
        spot = f"spot{number}"
        script.position[spot] = script.position[rng.choice(corners)] + BLOCK_M * (0.5 + 0.5j)
        vaults += [(spot, 0.48, 1500, 7)] * count
        script.commands.append(
            f"New Load.{spot} phases=3 bus1={spot} kv=0.48 pf=0.9 "
            f"kw={SPOT_KW * count / sum(SPOT_TRANSFORMERS):.1f}"
        )
    for primary in range(PRIMARIES):
        name, last = f"p{primary}", "station"
        for number, x in enumerate((-860, -450, -60)):
            last = script.line(last, f"{name}_duct{number}", x + 80j * primary, "primary_1000")
        served = sorted(vaults[primary::PRIMARIES], key=lambda v: script.position[v[0]].real)
        for number, (bus, kv, kva, xhl) in enumerate(served):
            at = script.position[bus]
            last = script.line(last, f"{name}_manhole{number}", at + 12 + 12j, "primary_1000")
            vault = script.line(last, f"{name}_vault{number}", at + 4 + 4j, "primary_4_0")
            script.delta_wye(vault, (vault, bus), (13.2, kv), kva, xhl)
    return script.write(folder, "230 13.2 0.48 0.208")


def _circuit(name: str, kv: float, pu: float, short_circuit_mva: float) -> Script:
    source = f"basekv={kv} pu={pu} mvasc3={short_circuit_mva} mvasc1={short_circuit_mva}"
    script = Script(["Clear", "Set DefaultBaseFrequency=60", f"New Circuit.{name} {source}"])
    script.position["sourcebus"] = 0j
    for code, values in LINE_CODES.items():
        script.line_code(code, *values)
    return script


def _main_feeder(
    script: Script, rng: np.random.Generator, name: str, bank: str, heading: float
) -> None:
    """Add a trunk, its three-phase branches, and single-phase laterals with their customers."""

    def poles(start: str, label: str, spans: int, turn: float, code: str, nodes: str) -> list[str]:
        buses, direction = [start], heading + turn
        for span in range(spans):
            direction += rng.normal(0, 0.06)
            at = script.position[buses[-1]] + cmath.rect(rng.uniform(40, 80), direction)
            buses.append(script.line(buses[-1], f"{name}{label}_{span}", at, code, nodes))
        return buses[1:]

    trunk = poles(bank, "t", TRUNK_SPANS, 0, "aac_795", "")
    three_phase = trunk[10:]
    for number, start in enumerate(rng.choice(trunk[15:], BRANCHES, replace=False)):
        turn = (-1) ** number * rng.uniform(0.6, 1.4)
        three_phase += poles(start, f"b{number}", BRANCH_SPANS, turn, "acsr_4_0", "")
    for bus in (trunk[TRUNK_SPANS // 2], trunk[-5]):
        script.commands.append(f"New Capacitor.{bus} bus1={bus} phases=3 kv=12.47 kvar=600")
    phase_kw = np.zeros(3)
    for number, start in enumerate(rng.choice(three_phase, LATERALS, replace=False)):
        phase = int(phase_kw.argmin())  # A planner puts a new lateral on the lightest phase.
        spans, turn = int(rng.integers(*LATERAL_SPANS)), rng.uniform(-2, 2)
        for pole in poles(start, f"l{number}", spans, turn, "acsr_1_0", f".{phase + 1}"):
            if rng.random() < SHARE_OF_POLES_WITH_TRANSFORMER:
                phase_kw[phase] += _service(script, rng, pole, f".{phase + 1}")


def _service(script: Script, rng: np.random.Generator, pole: str, node: str) -> float:
    """Add a service transformer with its drops and loads, and return their total kW.

    As in ckt5, the 120/240 V secondary is represented by a single 240 V winding.
    """
    loads_kw = rng.lognormal(math.log(4.8), 0.35, 1 + rng.binomial(5, 0.25))
    kva = next(size for size in SERVICE_KVA if size >= 1.6 * loads_kw.sum())
    secondary = f"{pole}x"
    script.position[secondary] = at = script.position[pole] + 2
    script.commands.append(
        f"New Transformer.{pole} phases=1 windings=2 buses=({pole}{node} {secondary}{node}) "
        f"kvs=(7.2 0.24) kvas=({kva} {kva}) xhl=2 %loadloss=1.4 %noloadloss=0.25 %imag=0.5 "
        f"normhkva={kva}"
    )
    for number, kw in enumerate(loads_kw):
        drop = cmath.rect(rng.uniform(15, 40), rng.uniform(0, math.tau))
        house = script.line(secondary, f"{secondary}{number}", at + drop, "triplex_1_0", node)
        script.commands.append(
            f"New Load.{house} phases=1 bus1={house}{node} kv=0.24 kw={kw:.2f} "
            f"pf={rng.uniform(0.92, 0.97):.3f}"
        )
    return float(loads_kw.sum())


def _street_grid(script: Script, rng: np.random.Generator) -> list[str]:
    """Add the mains, with a building in the middle of each block, and return the street corners."""
    for sets in range(MAINS_SETS[0], MAINS_SETS[1] + 1):
        ohms = (each / sets for each in MAINS_OHMS_PER_KM)
        script.line_code(f"mains_{sets}", 3, *ohms, 0, MAINS_AMPS)
    corners = {(x, y): f"c{x}_{y}" for x, y in product(range(AVENUES), range(STREETS))}
    script.position |= {bus: BLOCK_M * complex(*place) for place, bus in corners.items()}
    blocks = [
        (bus, corners[neighbour])
        for (x, y), bus in corners.items()
        for neighbour in ((x + 1, y), (x, y + 1))
        if neighbour in corners
    ]
    shares = rng.lognormal(0, 0.5, len(blocks))
    for number, ends in enumerate(blocks):
        building, code = f"b{number}", f"mains_{rng.integers(*MAINS_SETS, endpoint=True)}"
        middle = (script.position[ends[0]] + script.position[ends[1]]) / 2
        for corner in ends:
            script.line(corner, building, middle, code)
        script.commands.append(
            f"New Load.{building} phases=3 bus1={building} kv=0.208 "
            f"kw={GRID_KW * shares[number] / shares.sum():.1f} pf={rng.uniform(0.88, 0.95):.3f}"
        )
    return list(corners.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=("radial", "meshed"))
    parser.add_argument("folder", type=Path)
    parser.add_argument("--size", type=int, default=10, help="the main feeders of `radial`")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    if given.kind == "radial":
        print(radial(given.folder, given.size, given.seed))
    else:
        print(meshed(given.folder, given.seed))


if __name__ == "__main__":
    main()
