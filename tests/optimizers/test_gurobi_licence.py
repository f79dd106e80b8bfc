"""What a user is told when Gurobi fails, and when its licence is taken and released."""

import os
from pathlib import Path

import gurobipy
import pytest
from gurobipy import GRB, GurobiError

import cosim
from cosim.workers import run_tasks
from optimizers.solvers.gurobi_licence import gurobi_session
from optimizers.solvers.selection import SolverOptions, solve
from tests.optimizers.test_gurobi import inverter

DYNAMIC = {"dispatch.cases": "dynamic"}


def gurobi_warnings(results):
    return [warning for warning in results.summary["warnings"] if "Gurobi" in warning]


@pytest.fixture
def refusal(monkeypatch):
    """Install a file that is no licence, and return Gurobi's own reason for refusing it."""
    Path("broken.lic").write_text("TYPE=NODE\n")
    monkeypatch.setenv("GRB_LICENSE_FILE", str(Path("broken.lic").resolve()))
    with pytest.raises(GurobiError) as raised:
        gurobipy.Env(params={"OutputFlag": 0})
    return f'10009, "{raised.value}"'


@pytest.fixture
def environments(monkeypatch):
    """Record for each environment that is opened whether it is still open."""
    is_open = []

    class Counted(gurobipy.Env):
        def __init__(self, **arguments):
            self._number = len(is_open)
            is_open.append(False)
            super().__init__(**arguments)
            is_open[self._number] = True

        def dispose(self):
            is_open[self._number] = False
            super().dispose()

        def __del__(self):
            """The garbage collector gets no credit for releasing a licence."""

    monkeypatch.setattr(gurobipy, "Env", Counted)
    return is_open


def make_fail(monkeypatch, method, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(gurobipy, "Model", type("Failing", (gurobipy.Model,), {method: fail}))


def test_a_refused_licence_is_bad_input_with_gurobis_reason(refusal, cli):
    status, _, error = cli("simulate", "tiny", "--set", "dispatch.solver=gurobi")
    assert status == 2
    assert refusal in " ".join(error.split())


@pytest.mark.parametrize("command", [cosim.simulate, cosim.hca])
def test_auto_warns_once_of_a_refused_licence_and_asks_once(command, refusal, environments):
    results = command("tiny", settings=DYNAMIC)
    assert results.summary["cases"]["dynamic"]["solver"] == "clarabel"
    (warning,) = gurobi_warnings(results)
    assert refusal in warning
    assert len(environments) == 1


@pytest.mark.parametrize("dispatch", [{"solver": "clarabel"}, {"cases": "static"}])
def test_a_study_that_needs_no_licence_asks_for_none(dispatch, environments):
    cosim.simulate("tiny", settings={"dispatch": dispatch})
    assert not environments


def test_the_size_limited_licence_gives_no_warning():
    assert not gurobi_warnings(cosim.simulate("tiny", settings={**DYNAMIC, "time.hours": 24}))


@pytest.mark.parametrize(
    ("message", "installed"),
    [
        ("No Gurobi license found (user a, host b, hostid c, cores 2)", False),
        ("License expired 2020-01-01", False),  # the one that came with gurobipy
        ("License expired 2020-01-01", True),
    ],
)
def test_only_a_licence_that_the_user_installed_gives_a_warning(message, installed, monkeypatch):
    def refuse(**_):
        raise GurobiError(GRB.Error.NO_LICENSE, message)

    monkeypatch.setattr(gurobipy, "Env", refuse)
    monkeypatch.setattr(Path, "home", Path.cwd)
    monkeypatch.setattr("optimizers.solvers.gurobi_licence._SHARED_FOLDERS", ())
    monkeypatch.delenv("GRB_LICENSE_FILE", raising=False)
    if installed:
        Path("gurobi.lic").touch()
    assert len(gurobi_warnings(cosim.simulate("tiny", settings=DYNAMIC))) == installed


@pytest.mark.parametrize("method", ["__init__", "addMConstr", "optimize", "getAttr"])
@pytest.mark.parametrize(("exact", "solvers"), [(False, "clarabel"), (True, "clarabel+scip")])
def test_auto_falls_back_from_any_gurobi_error(method, exact, solvers, monkeypatch):
    make_fail(monkeypatch, method, GurobiError(GRB.Error.OUT_OF_MEMORY, "Out of memory"))
    results = cosim.simulate("tiny", settings={**DYNAMIC, "dispatch.exact": exact})
    case = results.summary["cases"]["dynamic"]
    assert (case["solver"], case["violations"]) == (solvers, 0)
    (warning,) = gurobi_warnings(results)
    assert '10001, "Out of memory"' in warning


@pytest.mark.parametrize(
    ("error", "ours"),
    [
        (GurobiError(GRB.Error.OUT_OF_MEMORY, "Out of memory"), cosim.SolverError),
        (GurobiError(GRB.Error.NO_LICENSE, "The token has lapsed"), cosim.InputError),
        (KeyboardInterrupt("Stopped"), KeyboardInterrupt),
    ],
)
def test_an_error_is_quoted_and_releases_the_licence(error, ours, environments, monkeypatch):
    make_fail(monkeypatch, "optimize", error)
    with pytest.raises(ours, match=str(error)):
        cosim.simulate("tiny", settings={"dispatch.solver": "gurobi"})
    assert environments == [False]


def test_a_study_takes_one_licence_and_releases_it(environments):
    cosim.hca("tiny", settings=DYNAMIC)
    assert environments == [False]


def test_a_lone_solve_and_an_export_release_their_licences(environments):
    solve(inverter(10), SolverOptions("gurobi"))
    cosim.export(cosim.simulate("tiny", settings=DYNAMIC), format="lp", to="programs")
    assert environments == [False] * 3


def solve_and_count(_):
    """Solve two programs on a worker, and return what it has done with licences since it began."""
    if not hasattr(gurobipy.Env, "events"):

        class Recorded(gurobipy.Env):
            events = []  # noqa: RUF012

            def __init__(self, **arguments):
                self.events.append("taken")
                super().__init__(**arguments)

            def dispose(self):
                self.events.append("released")
                super().dispose()

            def __del__(self):
                """The garbage collector gets no credit for releasing a licence."""

        gurobipy.Env = Recorded
    before = list(gurobipy.Env.events)
    solvers = [solve(inverter(kva), SolverOptions("auto")) for kva in (10, 20)]
    return os.getpid(), before, solvers


def test_a_worker_releases_its_licence_after_each_task(environments):
    with gurobi_session():
        solve(inverter(10), SolverOptions("gurobi"))
        assert environments == [True]
        first, second = (each.value for each in run_tasks(solve_and_count, enumerate("ab"), 1))
        assert environments == [False]  # the main process did not keep the worker waiting
    assert first[0] == second[0] != os.getpid()
    assert second[1:] == (["taken", "released"], ["gurobi", "gurobi"])


def test_a_refusal_on_a_worker_reaches_the_main_process(refusal):
    with gurobi_session() as session:
        outcomes = list(run_tasks(solve_and_count, enumerate("ab"), 1))
    assert outcomes[0].value[2] == ["clarabel", "clarabel"]
    (warning,) = session.warnings
    assert refusal in warning
