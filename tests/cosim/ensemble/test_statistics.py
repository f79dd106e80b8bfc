import numpy as np
import pytest
from scipy import stats

from cosim.studies.ensemble import statistics


def test_the_interval_of_a_median_is_the_textbooks():
    """Of 100 values, the 40th and the 61st."""
    found = statistics.at_risk(np.arange(1.0, 101), 0.5, 0.95)
    assert (found.low_percent, found.capacity_percent, found.high_percent) == (40, 51, 61)


def test_a_lower_end_at_five_per_cent_takes_72_scenarios():
    """0.95^71 is above 0.025, and 0.95^72 below."""
    few, enough = (statistics.at_risk(np.arange(float(n)), 0.05, 0.95) for n in (71, 72))
    assert (few.low_percent, enough.low_percent, few.scenarios_needed) == (None, 0, 72)


def test_the_interval_covers_the_true_quantile_as_often_as_it_claims():
    samples, truth = np.random.default_rng(1).exponential(size=(600, 150)), -np.log(0.95)
    found = [statistics.at_risk(sample, 0.05, 0.9) for sample in samples]
    assert 0.9 <= np.mean([f.low_percent <= truth <= f.high_percent for f in found]) < 0.98


def test_the_density_is_scipys_and_keeps_its_mass_above_zero():
    values = np.random.default_rng(1).normal(50, 3, 400)
    at, density = statistics.density(values, 0.1).to_numpy().T
    assert density == pytest.approx(stats.gaussian_kde(values)(at), abs=2e-4)
    at, density = statistics.density(np.array([0.0, 0, 0, 1]), 1).to_numpy().T
    assert np.trapezoid(density, at) == pytest.approx(1, abs=1e-3)
