"""Hosting capacity of distribution feeders, with and without coordination, decided by OpenDSS."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cosim.errors import InputError, SolverError

if TYPE_CHECKING:
    from cosim.commands.check import check
    from cosim.commands.compare import compare
    from cosim.commands.export import export
    from cosim.commands.hca import hca
    from cosim.commands.init import init
    from cosim.commands.map import map
    from cosim.commands.plan import plan
    from cosim.commands.report import report
    from cosim.commands.simulate import simulate
    from cosim.commands.sweep import sweep
    from cosim.results.store import Results

__all__ = [
    "InputError",
    "Results",
    "SolverError",
    "check",
    "compare",
    "export",
    "hca",
    "init",
    "map",
    "plan",
    "report",
    "simulate",
    "sweep",
]


def __getattr__(name: str) -> Any:
    """Import on first use, so that `cosim --help` does not wait for the solvers."""
    if name not in __all__:
        raise AttributeError(f"module 'cosim' has no attribute {name!r}")
    module = "cosim.results.store" if name == "Results" else f"cosim.commands.{name}"
    return getattr(import_module(module), name)


def __dir__() -> list[str]:
    return __all__
