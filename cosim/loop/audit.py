"""What a planner should know about a feeder before trusting a figure on it."""

from collections.abc import Sequence

import numpy as np

from cosim.loop.testbed import Testbed
from cosim.loop.violations import broken_limits

_DEFAULT_RATING_A = 400


def audit(testbed: Testbed) -> list[str]:
    network, warnings = testbed.network, []
    names, rating_a = np.array(network.branches.name, dtype=str), network.branches.rating_a
    defaulted = names[np.char.startswith(names, "line.") & (rating_a == _DEFAULT_RATING_A)]
    if defaulted.size:
        warnings.append(
            f"Lines rated {_DEFAULT_RATING_A} A, which OpenDSS assumes when a circuit gives no "
            f"rating: {some(defaulted)}. Give their real ampacity before trusting a thermal limit."
        )
    if (unrated := names[rating_a <= 0]).size:
        warnings.append(f"Branches with no rating, whose loading is not judged: {some(unrated)}.")
    if network.dead_nodes:
        warnings.append(f"Dead nodes, which are not judged: {some(network.dead_nodes)}.")

    times, limits = testbed.scenario.timeline.times, testbed.study.limits
    broken = broken_limits(network, testbed.stated_limits, testbed.base, times)
    for kind, rows in broken.groupby("kind", sort=False):
        worst = rows.iloc[0]
        tolerance = (
            f"{limits.base_tolerance_pu:g} pu"
            if worst["unit"] == "pu"
            else f"{limits.base_tolerance_percent:g} %"
        )
        warnings.append(
            f"With no new DER the feeder already shows {str(kind).replace('_', ' ')} beyond its "
            f"limit at {some(rows['element'].unique().tolist())}; the worst is "
            f"{worst['value']:.5g} {worst['unit']}. "
            + (
                "As limits.strict is true, no level passes unless the new devices mend that."
                if limits.strict
                else f"At those steps the limit there is the base value plus {tolerance}."
            )
        )
    return warnings


def some(names: Sequence[str] | np.ndarray, shown: int = 3) -> str:
    more = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + more
