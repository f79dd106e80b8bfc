"""A few scenarios that stand for many: the extremes, and one from each cluster of the rest."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from scenarios.arrays import FloatArray, IntArray
from scenarios.scenario import Scenario

_MOST_CLUSTERS = 25  # that the elbow rule looks at
_FULL_OF_PV = 4.0  # times the period's peak load
_NEAR_PEAK = 0.75


@dataclass(frozen=True)
class Reduction:
    """Scenarios are counted from 0, in the order given."""

    stands_for: IntArray  # each scenario's representative
    extremes: IntArray
    within: FloatArray  # the variation left inside 1, 2, ... clusters, as a share of the whole
    clusters: int


def extremes(scenarios: Sequence[Scenario], load_kw: FloatArray, generation: bool) -> IntArray:
    """The hardest for the kind that is sought first. `load_kw` is [scenario, step].

    A surplus is that of a feeder full of PV. What counts is its peak and, where storage helps, its
    energy near that peak.
    """
    sun, outdoor_c = (
        np.array([getattr(s, n) for s in scenarios]) for n in ("solar_pu", "outdoor_c")
    )
    surplus_kw = _FULL_OF_PV * load_kw.max() * sun - load_kw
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
    """To `count` scenarios or, without it, to the extremes and the clusters at the elbow."""
    hardest = hardest[: max(count - 1, 1)] if count else hardest
    stands_for = np.arange(len(scenarios))
    rest = np.setdiff1d(stands_for, hardest)
    if count == 1 or not len(rest):
        return Reduction(
            stands_for * (count != 1) + hardest[0] * (count == 1), hardest, np.zeros(0), 0
        )
    series = [
        [getattr(s, name) for s in scenarios] for name in ("solar_pu", "outdoor_c", "price_per_mwh")
    ]
    points = np.hstack([_standardised(np.array(each)) for each in (*series, load_kw)])[rest]
    weight = np.maximum(probability[rest], 1e-12)
    tried = range(1, min(len(rest), _MOST_CLUSTERS) + 1)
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
    """The number of clusters at which the curve lies furthest below its chord."""
    return int(np.argmax(np.linspace(within[0], within[-1], len(within)) - within)) + 1


def _standardised(series: FloatArray) -> FloatArray:
    """Each quantity weighs the same, whatever its unit."""
    deviation = series - series.mean(axis=0)
    size = np.linalg.norm(deviation)
    return deviation / size if size > 1e-9 * np.linalg.norm(series) else 0 * deviation


def _k_means(
    points: FloatArray, weight: FloatArray, count: int, seed: int
) -> tuple[IntArray, FloatArray, float]:
    from sklearn.cluster import KMeans  # a second to import
    from sklearn.exceptions import ConvergenceWarning

    # The import loads OpenMP, whose threads would add up the centres in any order.
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # real days can repeat
        found = KMeans(count, n_init=10, random_state=seed % 2**32).fit(
            points, sample_weight=weight
        )
    return found.labels_, found.cluster_centers_, float(found.inertia_)
