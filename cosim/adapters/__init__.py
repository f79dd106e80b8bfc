"""Adapters that let other frameworks step a `cosim.Simulation`.

`FeederEnv` is a Gymnasium environment, and `cosim.federate` runs a HELICS federate. Each needs an
optional extra, so neither library is imported until its adapter is used.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cosim.adapters.gymnasium_env import FeederEnv

__all__ = ["FeederEnv"]


def __getattr__(name: str) -> Any:
    """Import the environment, and with it Gymnasium, on first use."""
    if name != "FeederEnv":
        raise AttributeError(f"module 'cosim.adapters' has no attribute {name!r}")
    from cosim.adapters.gymnasium_env import FeederEnv

    return FeederEnv
