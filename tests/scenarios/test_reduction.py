from dataclasses import replace

import numpy as np
import pytest

from cosim.config.loading import load_study
from cosim.prepare.context import open_study
from scenarios.uncertainty.reduction import extremes, reduce


@pytest.fixture(scope="module")
def planted():
    """Twenty each of three kinds of day. Day 7 is also the sunniest, and day 33 the coldest."""
    with open_study(load_study("tiny")) as context:
        base, random = context.scenario, np.random.default_rng(0)
    days = [
        replace(
            base,
            solar_pu=(0.2, 0.5, 0.8)[n % 3] + 0.005 * random.standard_normal(3) + 0.45 * (n == 7),
            outdoor_c=(20, 5, 20)[n % 3] + 0.1 * random.standard_normal(3) - 17 * (n == 33),
        )
        for n in range(60)
    ]
    return days, np.full((60, 3), 50.0), np.full(60, 1 / 60)


def test_the_elbow_finds_the_kinds_of_day_and_the_extremes_stand_for_themselves(planted):
    hardest = extremes(*planted[:2], generation=True)
    assert (hardest[0], extremes(*planted[:2], generation=False)[0]) == (7, 33)
    few = reduce(*planted, hardest, None, seed=1)
    assert few.clusters == 3
    assert list(few.stands_for[hardest]) == list(hardest)
    assert list(few.stands_for % 3) == [n % 3 for n in range(60)]


@pytest.mark.parametrize("count", [1, 2, 10, 60, 99])
def test_a_count_is_met_and_keeps_the_hardest(planted, count):
    few = reduce(*planted, extremes(*planted[:2], generation=True), count, seed=1)
    assert len(set(few.stands_for)) == min(count, 60)
    assert few.stands_for[7] == 7
