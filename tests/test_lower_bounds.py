"""`make test-lowest` holds every declared dependency at its lower bound."""

import pytest

from scripts.lowest_versions import PROJECT_FILE, constraints

PROJECT = """
[project]
name = "mine"
dependencies = ["a.py>=0.9.4,<0.10"]
optional-dependencies = {more = ["b[c]>=2"], dev = ["mine[more]"]}
"""


def test_each_bound_becomes_a_pin_and_a_dependency_without_one_is_refused():
    assert constraints(PROJECT) == ["a.py==0.9.4", "b==2"]
    with pytest.raises(SystemExit, match="no lower bound"):
        constraints(PROJECT.replace(">=2", ""))


def test_the_project_gives_every_dependency_a_lower_bound():
    assert constraints(PROJECT_FILE.read_text("utf-8"))
