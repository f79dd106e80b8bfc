"""Set the static map beside per-bus bisection in plain OpenDSS: agreement, and time on one core.

    python benchmarks/map.py [--feeder MASTER] [--sample N] [--set section.key=value ...]

With a sample, bisection runs on so many buses alone, and its time is scaled to all that are mapped.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from peers.bisection import Bisection

import cosim
from cosim.config.loading import parse_setting


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feeder")
    parser.add_argument("--sample", type=int)
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    given = parser.parse_args()
    settings = dict(map(parse_setting, given.set)) | {"dispatch.cases": "static"}
    started = time.perf_counter()
    results = cosim.map(feeder=given.feeder, settings=settings, workers=1)
    ours, table = time.perf_counter() - started, results.tables["map"]
    sun = results.tables["inputs"]["solar_pu"].to_numpy()
    ceiling_kw = results.summary["map"]["ceiling_kw"]
    profiles = {"generation": np.ones(len(sun)), "pv": sun, "load": -np.ones(len(sun))}
    sample = table.sample(given.sample, random_state=1) if given.sample else table
    theirs, ratios, refuted = 0.0, {}, 0
    with tempfile.TemporaryDirectory() as scratch:
        plain = Bisection(cosim.export(results, to=Path(scratch, "replay")), len(sun))
        for row in sample.to_dict("records"):
            for use in results.settings["map"]["uses"]:
                plain.connect(row["terminal"], row["phases"], row["kv"], profiles[use])
                started = time.perf_counter()
                known_kw = plain.capacity_kw(ceiling_kw)
                theirs += time.perf_counter() - started
                ratios.setdefault(use, []).append((row[f"{use}_kw"] + 0.01) / (known_kw + 0.01))
                refuted += not plain.holds(row[f"{use}_kw"])
    theirs *= len(table) / len(sample)
    print(
        f"{len(table)} buses in {ours:.0f} s; bisection {theirs:.0f} s: {theirs / ours:.1f}× faster"
    )
    for use, found in ratios.items():
        lower, higher = np.less(found, 0.98).mean(), np.greater(found, 1.02).mean()
        print(f"{use}: {1 - lower - higher:.1%} within 2 %, {lower:.1%} lower, {higher:.1%} higher")
    print(f"{refuted} of {sum(map(len, ratios.values()))} values refuted")


if __name__ == "__main__":
    main()
