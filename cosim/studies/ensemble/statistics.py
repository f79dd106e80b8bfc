"""Compute the statistics of a sample of capacities.

The arguments `risk` and `confidence` are fractions between 0 and 1.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cosim.summary.ensemble import (
    CapacityAtRisk,
    Distribution,
)
from scenarios.arrays import FloatArray

_QUANTILES = (5, 25, 50, 75, 95)
# This many points draw a smooth curve, and keep the table small.
_DENSITY_POINTS = 200


def distribution(values: FloatArray) -> Distribution:
    """Return the count, extremes, mean, median, standard deviation and quantiles of a sample."""
    return Distribution(
        count=len(values),
        min=values.min(),
        mean=values.mean(),
        median=np.median(values),
        sd=values.std(ddof=1) if len(values) > 1 else np.nan,
        max=values.max(),
        quantiles=dict(zip(map(str, _QUANTILES), np.percentile(values, _QUANTILES), strict=True)),
    )


def at_risk(values: FloatArray, risk: float, confidence: float) -> CapacityAtRisk:
    """Return the highest capacity that at most the share `risk` of the scenarios fall short of.

    Its confidence interval lies between two order statistics, so it holds for any distribution. An
    end of the interval is None if the sample is too small to give it. `scenarios_needed` is the
    smallest sample that gives the lower end.
    """
    from scipy import stats  # It is slow to import, and most processes never need it.

    ordered, count, tail = np.sort(values), len(values), (1 - confidence) / 2
    low, high = stats.binom.ppf([tail, 1 - tail], count, risk).astype(int)
    return CapacityAtRisk(
        capacity_percent=ordered[min(int(risk * count + 1e-9), count - 1)],
        low_percent=ordered[low - 1] if low > 0 else None,
        high_percent=ordered[high] if high < count else None,
        scenarios_needed=int(np.floor(np.log(tail) / np.log1p(-risk))) + 1,
    )


def mean_interval(values: FloatArray, confidence: float) -> tuple[float, float]:
    """Return Student's t confidence interval for the mean, or NaNs for fewer than two values."""
    from scipy import stats

    if len(values) < 2:
        return np.nan, np.nan
    half = stats.t.ppf((1 + confidence) / 2, len(values) - 1) * stats.sem(values)
    return values.mean() - half, values.mean() + half


def rate_interval(passed: int, count: int, confidence: float) -> tuple[float, float]:
    """Return the Clopper-Pearson confidence interval for the pass rate `passed` / `count`."""
    from scipy import stats

    low, high = stats.binomtest(passed, count).proportion_ci(confidence)
    return float(low), float(high)


def density(values: FloatArray, step: float) -> pd.DataFrame:
    """Return a Gaussian kernel estimate of the capacity's probability density.

    The bandwidth follows Scott's rule, but is at least half of the search's `step`, because
    capacities are multiples of it. The kernels are reflected at 0, as no capacity is negative.
    """
    from scipy import stats

    width = max(values.std() * len(values) ** -0.2, step / 2)
    at = np.linspace(max(values.min() - 4 * width, 0), values.max() + 4 * width, _DENSITY_POINTS)
    kernels = sum(stats.norm.pdf(at[:, None], centres, width) for centres in (values, -values))
    return pd.DataFrame({"capacity_percent": at, "density": np.mean(kernels, axis=1)})


def convergence(values: FloatArray, risk: float, confidence: float) -> pd.DataFrame:
    """Return the estimates from the first n scenarios alone, for up to 200 values of n."""
    rows = []
    for count in np.unique(np.linspace(1, len(values), 200).round().astype(int)):
        first = values[:count]
        low, high = mean_interval(first, confidence)
        rows.append(
            {
                "scenarios": count,
                "min": first.min(),
                "at_risk": at_risk(first, risk, confidence).capacity_percent,
                "mean": first.mean(),
                "mean_low": low,
                "mean_high": high,
            }
        )
    return pd.DataFrame(rows)


def limit_shares(kinds: Sequence[str], elements: Sequence[str]) -> pd.DataFrame:
    """Return how often each element and kind of violation is the limit, most frequent first."""
    found = (
        pd.DataFrame({"kind": kinds, "element": elements}).fillna("").groupby(["kind", "element"])
    )
    counts = found.size().sort_values(ascending=False, kind="stable").reset_index(name="scenarios")
    return counts.assign(share=counts["scenarios"] / len(kinds))
