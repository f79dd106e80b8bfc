"""Print the tables of capacities in docs/ieee123.md."""

import cosim

AUTO = {"feeder.regulators": "auto"}
STUDIES = [
    ("pv", {}),
    ("year", {}),
    ("heat-pump", {}),
    ("ev", {}),
    ("pv", AUTO),
    ("pv", {"feeder.regulators": "locked"}),
    ("pv", {"feeder.regulators": "neutral"}),
]
SEEDS = range(1, 9)


def cell(case: dict) -> str:
    if case["at_least"]:
        return f"at least {case['capacity_percent']:g} % | "
    limit = case["limit"]
    return f"{case['capacity_percent']:g} % | {limit['kind'].replace('_', ' ')}, {limit['element']}"


print("| `cosim hca …` | Static | Limit | Dynamic | Limit |\n|---|---|---|---|---|")
for example, settings in STUDIES:
    cases = cosim.hca(example, settings=settings).summary["cases"].values()
    command = " ".join([example, *(f"--set {key}={value}" for key, value in settings.items())])
    print(f"| `{command}` | {' | '.join(cell(case) for case in cases)} |", flush=True)


def over_seeds(example: str, settings: dict) -> str:
    studies = (settings | {"seed": seed, "dispatch.cases": "static"} for seed in SEEDS)
    cases = (cosim.hca(example, settings=each).summary["cases"]["static"] for each in studies)
    found = [case["capacity_percent"] for case in cases]
    return f"{min(found):g} to {max(found):g}, mean {sum(found) / len(found):.1f}"


print("\n| Static capacity, % | `setpoint` | `auto` |\n|---|---|---|")
for example, settings in [
    ("pv", {}),
    ("heat-pump", {}),
    ("ev", {}),
    ("ev", {"fleet.homes_per_device": 1}),
]:
    command = " ".join([example, *(f"--set {key}={value}" for key, value in settings.items())])
    cells = (over_seeds(example, settings | mode) for mode in ({}, AUTO))
    print(f"| `{command}` | {' | '.join(cells)} |", flush=True)
