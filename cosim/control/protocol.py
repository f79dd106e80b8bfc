"""The interface that a controller offers to the closed loop."""

from typing import Protocol, runtime_checkable

from cosim.control.observation import Observation
from cosim.control.setpoints import Setpoints


@runtime_checkable
class Controller(Protocol):
    """Anything with an `act` method is a controller. It need not inherit from this class.

    A study runs the closed loop many times: at each penetration, in each scenario and at each bus
    of a map. Give the study a class, or any callable that takes no arguments, and it makes a new
    controller for each run. If you give it a controller that is already made, it calls that
    controller's `reset()` before each run, or works on a copy if there is no such method.

    A run over the critical days of a long period skips the days in between. It starts each
    stretch of days with a controller that is new, or reset, in the same way.
    """

    def act(self, seen: Observation) -> Setpoints | None:
        """Return the setpoints for the step that starts at `seen.time`.

        A device that the setpoints leave out follows its own rule. So do all devices if the
        method returns None.
        """
