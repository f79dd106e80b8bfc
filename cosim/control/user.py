"""A user's own controller, run as a case of a study."""

from dataclasses import dataclass

from cosim.control.base import CaseController
from cosim.control.observation import Observation
from cosim.control.setpoints import Setpoints
from cosim.user_code.failures import attributed_to
from cosim.user_code.supplied import SuppliedController


@dataclass
class UserController(CaseController):
    """Pass each observation to the user's controller, which is made anew for each stretch."""

    reads_power_flow = True

    supplied: SuppliedController

    def __post_init__(self) -> None:
        self._next_step: int | None = None

    def act(self, seen: Observation) -> Setpoints | None:
        if seen.step != self._next_step:
            self._controller = self.supplied.start_run()
        self._next_step = seen.step + 1
        with attributed_to(self.supplied.case, f"at step {seen.step} ({seen.time:%Y-%m-%d %H:%M})"):
            setpoints: Setpoints | None = self._controller.act(seen)
        return setpoints
