"""Take Gurobi's licence when a program first needs it, and give it back when the work ends.

Gurobi holds a licence, such as a token that colleagues share, for as long as an environment is
open. Opening one may mean a call to a server, so all the programs of a study share one.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import gurobipy

FREE_VARIABLES = 200  # the most that gurobipy's own licence admits in a quadratic model

# Besides the home folder, Gurobi looks for gurobi.lic in these on Linux, macOS and Windows.
_SHARED_FOLDERS = ("/opt/gurobi", "/Library/gurobi", "C:/gurobi")


class GurobiSession:
    """One piece of work's use of Gurobi: its environment, and what went wrong."""

    def __init__(self) -> None:
        self.warnings: list[str] = []  # why an open solver did work that Gurobi was expected to do
        self._environment: Any = None
        self._refusal: gurobipy.GurobiError | None = None
        self._is_unlimited: bool | None = None

    def environment(self) -> Any:
        """Return the environment, or raise the GurobiError with which it was refused.

        A refusal is remembered, because a licence server that does not answer is slow to fail.
        The environment is silent, because Gurobi's banner would land in the `--json` output.
        """
        if self._refusal is not None:
            raise self._refusal.with_traceback(None)
        if self._environment is None:
            try:
                self._environment = gurobipy.Env(params={"OutputFlag": 0})
            except gurobipy.GurobiError as error:
                self._refusal = error
                raise
        return self._environment

    def admits(self, variables: int) -> bool:
        """Return whether the licence admits a model of this size. A refused licence raises."""
        environment = self.environment()
        if variables <= FREE_VARIABLES:
            return True
        if self._is_unlimited is None:
            self._is_unlimited = _solves_a_large_model(environment)
        return self._is_unlimited

    def is_refusal(self, error: gurobipy.GurobiError) -> bool:
        """Return whether the error is about the licence, which can also lapse during a study."""
        return error is self._refusal or error.errno == gurobipy.GRB.Error.NO_LICENSE

    def warn(self, *warnings: str) -> None:
        """Add the warnings that the session does not have yet."""
        self.warnings += [new for new in dict.fromkeys(warnings) if new not in self.warnings]

    def release(self) -> None:
        """Give the licence back. It is taken again if another program needs it."""
        environment, self._environment = self._environment, None
        if environment is not None:
            environment.dispose()


# Gurobi's environments are not safe to share between threads, so each thread has its own session.
_session: ContextVar[GurobiSession | None] = ContextVar("gurobi_session", default=None)


@contextmanager
def gurobi_session() -> Iterator[GurobiSession]:
    """Share one licence among the programs solved in the block, and release it however that ends.

    A block inside another joins the outer block's session.
    """
    if outer := _session.get():
        yield outer
        return
    session = GurobiSession()
    token = _session.set(session)
    try:
        yield session
    finally:
        _session.reset(token)
        session.release()


def reason(error: gurobipy.GurobiError) -> str:
    """Quote Gurobi's own words, with the number under which its manual lists the error."""
    return f'error {error.errno}, "{str(error).strip()}"'


def has_no_licence_of_their_own(refusal: gurobipy.GurobiError) -> bool:
    """Return whether a refusal means only that the user has never installed a licence.

    Gurobi then finds none at all, or finds that the one that came with gurobipy has expired.
    """
    if "GRB_LICENSE_FILE" in os.environ:
        return False
    if "expired" not in str(refusal).lower():
        return "No Gurobi license found" in str(refusal)
    version = "".join(map(str, gurobipy.gurobi.version()))
    shared = [Path(folder + suffix) for folder in _SHARED_FOLDERS for suffix in ("", version)]
    files = [folder / "gurobi.lic" for folder in (Path.home(), *shared)]
    return not any(map(os.path.isfile, files))


def _solves_a_large_model(environment: Any) -> bool:
    """Test the licence on a model that is one variable too large for the free one."""
    with gurobipy.Model(env=environment) as model:
        x = model.addMVar(FREE_VARIABLES + 1)
        model.setObjective(x @ x)
        try:
            model.optimize()
        except gurobipy.GurobiError as error:
            if error.errno != gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
                raise
            return False
    return True
