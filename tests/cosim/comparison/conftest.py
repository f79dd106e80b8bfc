import pytest

import cosim
from tests.utility import MIXED, write_master


@pytest.fixture(scope="package")
def mixed(tmp_path_factory):
    """Three hours from noon, with PV, on a feeder that has every kind of connection."""
    master = write_master(MIXED, tmp_path_factory.mktemp("mixed") / "Master.dss")
    settings = {
        "time.start": "2021-05-15T12:00",
        "time.hours": 3,
        "time.step_minutes": 60,
        "fleet.pv_percent": 60,
        "dispatch.cases": ["static"],
    }
    return cosim.simulate(feeder=master, settings=settings)


@pytest.fixture
def replay(mixed):
    return cosim.export(mixed, to="replay")
