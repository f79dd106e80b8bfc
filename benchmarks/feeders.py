"""Study every feeder in a folder, replay each capacity in plain OpenDSS, and print the table.

    python benchmarks/feeders.py FOLDER [--set section.key=value ...]

A feeder is any .dss file that defines a circuit. One that fails gets its error as its row.
"""

import argparse
import re
import tempfile
from pathlib import Path

import numpy as np
import opendssdirect

import cosim
from cosim.config.loading import parse_setting

COLUMNS = "Feeder|Nodes|Source kW|Broken with no DER|Static|Limit|Dynamic|Limit|Replay error"


def masters(folder: Path) -> list[Path]:
    circuit = re.compile(rb"(?im)^\s*new\s+(object\s*=\s*)?\"?circuit\.")
    scripts = (path for path in sorted(folder.rglob("*")) if path.suffix.lower() == ".dss")
    return [path for path in scripts if circuit.search(path.read_bytes())]


def replay_error_pu(results: cosim.Results, case: str, dss) -> float:
    """The largest difference in a phase's voltage, between the results and their export."""
    voltages, error = results.tables["voltages"], 0.0
    with tempfile.TemporaryDirectory() as scratch:
        master = cosim.export(results, case=case, to=Path(scratch, "replay"))
        dss.Text.Command(f'compile "{master}"')
        for _, rows in voltages[voltages["case"] == case].groupby("time"):
            dss.Text.Command("solve")
            volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
            phasors = np.exp(1j * np.angle(volts)) * dss.Circuit.AllBusMagPu()
            node = dict(zip(dss.Circuit.AllNodeNames(), phasors, strict=True))
            for name, bus, v_pu in rows[["node", "bus", "v_pu"]].itertuples(index=False):
                first, *second = (node[f"{bus}.{n}"] for n in name[len(bus) + 1 :].split("."))
                across = (first - second[0]) / 3**0.5 if second else first - node.get(f"{bus}.4", 0)
                error = max(error, abs(abs(across) - v_pu))
    return error


def row(master: Path, settings: dict, dss) -> list[str]:
    checked = cosim.check(feeder=master, settings=settings)
    broken = checked.tables["violations"].groupby("kind")["element"].nunique()
    results = cosim.hca(feeder=master, settings=settings)
    cells = [
        f"{checked.summary['feeder']['nodes']:,}",
        f"{checked.summary['feeder']['source_kw']:,.1f}",
        ", ".join(f"{count} {kind}" for kind, count in broken.items()) or "nothing",
    ]
    for case in results.summary["cases"].values():
        mark = "≥ " if case["at_least"] else "none: " if case["violations"] else ""
        cells += [f"{mark}{case['capacity_percent']:g} %", case["limit"]["kind"]]
    error = max(replay_error_pu(results, case, dss) for case in results.summary["cases"])
    return [*(cell.replace("_", " ") for cell in cells), f"{error:.0e} pu"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    arguments = parser.parse_args()
    settings = dict(map(parse_setting, arguments.set))
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.dss.NewContext()
    print(f"| {COLUMNS.replace('|', ' | ')} |\n|{'---|' * len(COLUMNS.split('|'))}")
    for master in masters(arguments.folder):
        try:
            cells = row(master, settings, dss)
        except (cosim.InputError, cosim.SolverError) as error:
            cells = [str(error)]
        print(f"| {master.parent.name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
