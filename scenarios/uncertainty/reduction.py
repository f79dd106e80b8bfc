"""Reduce many scenarios to a few representatives.

The extreme scenarios are kept. The rest are clustered by k-means, and each cluster is represented
by the member that is nearest to its centre.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from scenarios.arrays import FloatArray, IntArray
from scenarios.scenario import Scenario

# The elbow rule tries up to this many clusters. Each number that it tries costs a run of k-means.
_MAX_CLUSTERS = 25
# Scenarios are ranked before the PV capacity is known, so the ranking assumes this multiple of the
# peak load. With much less PV, the ranking would follow light load rather than strong sun.
_PV_PER_PEAK_LOAD = 4.0
# Surplus above this share of the highest surplus counts as energy that storage would have to
# absorb. A share near 1 would repeat the ranking by peak, and one near 0 would rank by total
# energy.
_NEAR_PEAK = 0.75


@dataclass(frozen=True)
class Reduction:
    """The result of a reduction. Scenarios are numbered from 0, in the order given."""

    stands_for: IntArray  # the number of each scenario's representative
    extremes: IntArray  # the scenarios that are kept because they are extreme
    # The sum of squares within the clusters for 1, 2, ... clusters, as a share of that for one
    # cluster.
    within: FloatArray
    clusters: int


def extremes(scenarios: Sequence[Scenario], load_kw: FloatArray, generation: bool) -> IntArray:
    """Return the numbers of the scenarios that stress the feeder most, without repeats.

    Generation is stressed by the most surplus energy near the peak, which matters where storage
    helps, and by the highest surplus. The surplus is PV output less load on a feeder with a great
    deal of PV. Load is stressed by the lowest mean temperature, the highest load and the highest
    temperature.

    The extremes for generation come first if `generation` is true, and last otherwise. `load_kw` is
    the feeder's total load, as [scenario, step].
    """
    sun, outdoor_c = (
        np.array([getattr(s, n) for s in scenarios]) for n in ("solar_pu", "outdoor_c")
    )
    surplus_kw = _PV_PER_PEAK_LOAD * load_kw.max() * sun - load_kw
    near_peak_kw = np.maximum(surplus_kw - _NEAR_PEAK * surplus_kw.max(), 0)
    for_generation = [near_peak_kw.sum(axis=1), surplus_kw.max(axis=1)]
    for_load = [-outdoor_c.mean(axis=1), load_kw.max(axis=1), outdoor_c.max(axis=1)]
    stresses = for_generation + for_load if generation else for_load + for_generation
    return np.array(list(dict.fromkeys(int(stress.argmax()) for stress in stresses)))


def reduce(
    scenarios: Sequence[Scenario],
    load_kw: FloatArray,
    probability: FloatArray,
    hardest: IntArray,
    count: int | None,
    seed: int,
) -> Reduction:
    """Choose a representative for each scenario, with at most `count` representatives in all.

    `hardest` lists the extreme scenarios, most important first, and as many are kept as `count`
    allows. If `count` is None, all of them are kept, and the elbow rule sets the number of
    clusters. `load_kw` is the feeder's total load, as [scenario, step].
    """
    hardest = hardest[: max(count - 1, 1)] if count else hardest
    stands_for = np.arange(len(scenarios))
    rest = np.setdiff1d(stands_for, hardest)
    if count == 1:
        return Reduction(np.full_like(stands_for, hardest[0]), hardest, np.zeros(0), 0)
    if not len(rest):
        return Reduction(stands_for, hardest, np.zeros(0), 0)
    series = [
        [getattr(s, name) for s in scenarios] for name in ("solar_pu", "outdoor_c", "price_per_mwh")
    ]
    points = np.hstack([_standardised(np.array(each)) for each in (*series, load_kw)])[rest]
    weight = np.maximum(probability[rest], 1e-12)
    tried = range(1, min(len(rest), _MAX_CLUSTERS) + 1)
    within = np.array([_k_means(points, weight, k, seed)[2] for k in tried])
    within /= max(within[0], 1e-30)
    clusters = min(count - len(hardest), len(rest)) if count else elbow(within)
    if clusters < len(rest):
        label, centres, _ = _k_means(points, weight, clusters, seed)
        distance = np.linalg.norm(points - centres[label], axis=1)
        for cluster in np.unique(label):
            members = label == cluster
            stands_for[rest[members]] = rest[members][distance[members].argmin()]
    return Reduction(stands_for, hardest, within, clusters)


def elbow(within: FloatArray) -> int:
    """Return the number of clusters at which the curve `within` is furthest below its chord."""
    return int(np.argmax(np.linspace(within[0], within[-1], len(within)) - within)) + 1


def _standardised(series: FloatArray) -> FloatArray:
    """Centre and scale a quantity, so that all quantities weigh the same whatever their units."""
    deviation = series - series.mean(axis=0)
    size = np.linalg.norm(deviation)
    return deviation / size if size > 1e-9 * np.linalg.norm(series) else 0 * deviation


def _k_means(
    points: FloatArray, weight: FloatArray, count: int, seed: int
) -> tuple[IntArray, FloatArray, float]:
    """Return each point's cluster, the clusters' centres, and the weighted sum of squares."""
    from sklearn.cluster import KMeans  # imported here because it takes a second
    from sklearn.exceptions import ConvergenceWarning

    # With several OpenMP threads the order of the sums varies, and so would the result. The limit
    # is set after the import, because the import is what loads OpenMP.
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # real days may give equal points
        found = KMeans(count, n_init=10, random_state=seed % 2**32).fit(
            points, sample_weight=weight
        )
    return found.labels_, found.cluster_centers_, float(found.inertia_)
