"""The PV capacity of several feeders, in one table.

python examples/feeder_loop.py [MASTER ...]
"""

import sys

import pandas as pd

import cosim

rows = []
for number, feeder in enumerate(sys.argv[1:] or ["tiny", "ieee123"], 1):
    try:
        results = cosim.hca(feeder=feeder, out=f"results/feeder-{number}")
    except (cosim.InputError, cosim.SolverError) as error:
        print(f"{feeder} is left out. {error}", file=sys.stderr)
        continue
    rows += [
        {
            "feeder": feeder,
            "case": name,
            "percent": case["capacity_percent"],
            "kw": round(case["capacity_kw"]),
            "limit": case["limit"]["kind"],
            "element": case["limit"]["element"],
            "warnings": len(results.summary["warnings"]),
        }
        for name, case in results.summary["cases"].items()
    ]
print(pd.DataFrame(rows).to_string(index=False))
