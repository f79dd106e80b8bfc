from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scenarios import placement
from scenarios.devices import KINDS, HeatPumps, SolarArrays

KW = np.array([35.0, 70, 0, 7, 140, 98])
PREMISES = placement.Premises(
    name=tuple("abcdef"),
    bus=tuple("123456"),
    nameplate_kw=KW,
    homes=placement.whole_homes(KW, 3.5),
    distance=np.array([3.0, 1, 0, 9, 5, 7]),
    homes_per_device=12,
    three_phase=KW > 90,
)


def place(rule, kind, percent, seed=1):
    units = placement.units_at(percent, kind, 5.0, PREMISES)
    if rule == "table":
        return placement.by_weight(KW, units, kind)
    return placement.by_rule(rule, units, kind, PREMISES, seed)


@given(
    st.sampled_from([*get_args(placement.PlacementRule), "table"]),
    st.sampled_from(KINDS),
    st.lists(st.integers(0, 100), min_size=2, max_size=2),
    st.integers(0, 1000),
)
def test_a_higher_level_keeps_every_device_of_a_lower_one(rule, kind, levels, seed):
    low, high = (
        placement.siting(place(rule, kind, level, seed), kind, PREMISES, seed)
        for level in sorted(levels)
    )
    kept = [high.name.index(name) for name in low.name]
    assert (high.units[kept] >= low.units - 1e-12).all()
    assert list(high.draw("anything", (0, 1))[kept]) == list(low.draw("anything", (0, 1)))
    # The feeder has 100 homes and 350 kW, and a unit has 5 kW.
    assert high.units.sum() == pytest.approx(max(levels) * (1 if kind.counted_in_homes else 0.7))
    assert 2 not in high.site


@pytest.mark.parametrize("rule", get_args(placement.PlacementRule))
def test_no_home_gets_two_heat_pumps(rule):
    assert list(place(rule, HeatPumps, 100)) == [10, 20, 0, 2, 40, 28]


def test_rules_do_what_their_names_say():
    assert place("proportional", SolarArrays, 300) * 5 == pytest.approx(3 * KW)
    assert list(place("near", HeatPumps, 25)) == [5, 20, 0, 0, 0, 0]
    assert list(place("far", HeatPumps, 25)) == [0, 0, 0, 2, 0, 23]
    assert np.abs(place("proportional", HeatPumps, 50) - KW / 7).max() <= 1
    assert list(place("random", HeatPumps, 50, seed=1)) != list(place("random", HeatPumps, 50, 2))
