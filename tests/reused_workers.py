"""Keep local workers from one study to the next, because each takes seconds to start."""

import os
from typing import ClassVar

from cosim import workers


def environment():
    return {name: text for name, text in os.environ.items() if not name.startswith("PYTEST_")}


class ReusedProcesses(workers._Processes):
    """A pool that takes over the idle processes of the pool before it.

    A process has the environment in which it started, so it is reused only in that environment.
    """

    kept: ClassVar[list] = []
    started_in: ClassVar[dict] = {}

    def __init__(self, count):
        super().__init__(count)
        if environment() != self.started_in:
            self.end_all()
            ReusedProcesses.started_in = environment()
        while self.kept and len(self._idle) < count:
            self._idle.append(self.kept.pop())

    def close(self):
        while self._idle:
            self.kept.append(self._idle.pop())
        super().close()

    @classmethod
    def end_all(cls):
        while cls.kept:
            cls.kept.pop().shutdown()
