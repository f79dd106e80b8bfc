"""Run the paper's studies in its own world and on the real feeder, and print docs/paper.md's table.

    python scripts/paper.py [--out FOLDER] [WORLD/EXAMPLE ...]

A study that FOLDER already holds, complete and with the same settings, is not run again. With names
such as real/two-stage, only those studies run, and no table is printed.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import cosim
from cosim.config.loading import load_study

WORLDS = {
    "balanced": {
        "feeder.balanced": True,
        "feeder.regulators": "neutral",
        "feeder.source_pu": 1.0182,  # the one calibration: it gives the paper's static 48 % of PV
        "heat_pump.cop_loss_percent_per_c": 0,
        "heat_pump.capacity_loss_percent_per_c": 0,
    },
    "real": {},
}
COMMANDS = {
    "pv": cosim.hca,
    "heat-pump": cosim.hca,
    "monte-carlo": cosim.hca,
    "two-stage": cosim.plan,
    "feasible-space": cosim.sweep,
}
CASES = ("static", "dynamic")
PAPER = {
    "PV capacity, %": "48 → 83",
    "Heat-pump capacity, %": "9 → 55",
    "PV over 100 scenarios: mean (SD), %": "51.08 (2.36) → 83.63 (3.44)",
    "Mean loading at those capacities, %": "falls",
    "Two-stage PV capacity, %": "24.2 → 98",
    "Fresh scenarios that those plans pass, %": "not tried",
    "Largest feasible PV, batteries, heat pumps, %": "50, 45, 35 → 200, 100, 90",
    "Feasible volume": "1 → 22",
    "PV that 100 % of batteries adds, points": "rises",
    "PV that 100 % of heat pumps adds, points": "below 0 → above 0",
    "Co-located pairs of kinds: positive, negative (p < 0.05)": "all 6 positive",
}


def finished(world: str, example: str, out: Path) -> cosim.Results:
    folder, settings = out / world / example, WORLDS[world]
    if (folder / "summary.json").exists():
        results = cosim.Results.load(folder)
        stored, wanted = load_study(folder), load_study(example, settings=settings)
        if results.summary["status"] == "complete" and stored.model_dump() == wanted.model_dump():
            return results
    results = COMMANDS[example](example, settings=settings, out=folder, quiet=False)
    if results.summary["status"] != "complete":
        raise SystemExit(f"{folder} is partial: {results.summary['warnings'][0]}")
    return results


def cells(studies: dict[str, cosim.Results]) -> Iterator[str]:
    """In the order of PAPER's rows."""

    def pair(example: str, words) -> str:
        return " → ".join(words(studies[example].summary["cases"][case]) for case in CASES)

    def capacity(case: dict) -> str:
        return "at least " * case["at_least"] + f"{round(case['capacity_percent'], 1):g}"

    def largest(case: dict) -> str:
        levels = case["largest_percent"]
        return ", ".join(f"{levels[kind]:.0f}" for kind in ("pv", "battery", "heat_pump"))

    yield pair("pv", capacity)
    yield pair("heat-pump", capacity)
    yield pair("monte-carlo", lambda case: "{mean:.2f} ({sd:.2f})".format(**case["distribution"]))
    yield pair(
        "monte-carlo", lambda case: f"{case['readings']['loading_mean_percent']['mean']:.1f}"
    )
    yield pair("two-stage", capacity)
    yield pair("two-stage", lambda case: f"{100 * case['fresh']['feasibility_rate']:.0f}")
    yield pair("feasible-space", largest)
    yield f"1 → {studies['feasible-space'].summary['sweep']['volume_ratio']:.2f}"
    grid = studies["feasible-space"].tables["sweep"]
    for axis in ("across_percent", "up_percent"):  # on average over the levels of the other kind
        mean = grid.groupby(["case", axis])["capacity_percent"].mean()
        yield " → ".join(f"{mean[case].iloc[-1] - mean[case].iloc[0]:+.0f}" for case in CASES)
    pairs = studies["two-stage"].tables["colocation"].query("case == 'dynamic' and p_value < 0.05")
    yield f"{(pairs['spearman'] > 0).sum()}, {(pairs['spearman'] < 0).sum()}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/paper"), metavar="FOLDER")
    parser.add_argument("names", nargs="*", metavar="WORLD/EXAMPLE")
    given = parser.parse_args()
    for name in given.names:
        world, _, example = name.partition("/")
        if world not in WORLDS or example not in COMMANDS:
            parser.error(f"the worlds are {', '.join(WORLDS)}; the examples {', '.join(COMMANDS)}")
        print(finished(world, example, given.out), flush=True)
    if given.names:
        return
    columns = [cells({e: finished(world, e, given.out) for e in COMMANDS}) for world in WORLDS]
    print("| Static → dynamic | The paper | Its world | The real feeder |\n|---|---|---|---|")
    for row in zip(PAPER, PAPER.values(), *columns, strict=True):
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
