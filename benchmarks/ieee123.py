"""Print the table of capacities in docs/ieee123.md."""

import cosim

STUDIES = [
    ("pv", {}),
    ("pv", {"hca.step_percent": 5}),
    ("pv", {"feeder.regulators": "locked"}),
    ("pv", {"feeder.regulators": "neutral"}),
    ("heat-pump", {}),
    ("heat-pump", {"feeder.regulators": "locked"}),
    ("ev", {}),
    ("ev", {"feeder.regulators": "locked"}),
]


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
