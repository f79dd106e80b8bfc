from hypothesis import given
from hypothesis import strategies as st

from cosim.studies.hosting import search


@given(st.integers(0, 320), st.integers(0, 400), st.integers(1, 20), st.floats(0, 3))
def test_each_search_finds_the_first_failure_and_runs_no_level_twice(first, guess, stride, power):
    for find, aid in ((search.bracket, guess), (search.climb, stride)):
        tried = []

        def trial(index, tried=tried):
            tried.append(index)
            return None if index < first else (index - first + 0.5) ** power

        assert find(trial, 300, aid) == (first if first <= 300 else None)
        assert len(set(tried)) == len(tried)
        assert min(first, 301) - 1 in [-1, *tried]
        passed = [index for index in tried if index < first]
        assert passed == sorted(passed)


def test_climbing_stops_at_a_failure_that_higher_levels_would_hide():
    assert search.climb(lambda index: 1.0 if index == 7 or index > 50 else None, 100) == 7
