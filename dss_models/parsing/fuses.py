"""Give a fuse's properties their effect without corrupting OpenDSS's memory.

A fuse in OpenDSS has room for the states of three phases. Its `action` property writes six, and a
fuse on an element with more than three phases writes one for each. Either overruns the array, and
the process then aborts at the next `Clear` or at its exit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from dss_models.errors import FeederError
from dss_models.parsing.transcript import Transcript
from dss_models.syntax import Parameter, parameters

FUSE_PHASES = 3


@dataclass
class _Fuse:
    monitored: str = ""
    switched: str = ""
    terminal: str = "1"
    action: str = ""  # "open" or "closed", from its latest action, if it has had one
    # These are the phases that `state` has set since then.
    open_phases: frozenset[int] = frozenset()
    closed_phases: frozenset[int] = frozenset()


class Fuses:
    """The fuses of one circuit. `phases_of` returns an element's number of phases."""

    def __init__(self, transcript: Transcript, phases_of: Callable[[str], int]) -> None:
        self._transcript, self._phases_of = transcript, phases_of
        self._fuses: dict[str, _Fuse] = {}
        # OpenDSS is never told of these fuses. Their conductors are opened and closed directly.
        self.withheld: set[str] = set()

    def edit(self, verb: str, name: str, given: list[Parameter]) -> None:
        """Emit the commands for a `new` or an `edit` of one fuse."""
        fuse = self._fuses.setdefault(name, _Fuse())
        needs_withholding = False
        for parameter in given:
            if parameter.name == "like":
                other = f"fuse.{parameter.value.lower()}"
                fuse = self._fuses[name] = replace(self._fuses.get(other, fuse))
                needs_withholding |= other in self.withheld
            else:
                _record(fuse, parameter)
            phases = max(self._phases_of(fuse.monitored), self._phases_of(fuse.switched))
            needs_withholding |= phases > FUSE_PHASES
        if needs_withholding and name not in self.withheld:
            self._withhold(verb, name)
        if name in self.withheld:
            self._operate(fuse)
            return
        safe = safe_properties(given)
        # `state` sets only the phases of the element that the fuse has at that moment, whereas an
        # action also holds for an element that it is given later.
        order = [p.name for p in given if p.name in ("action", "monitoredobj", "switchedobj")]
        if fuse.action and order and order[-1] != "action":
            safe.append(Parameter("state", " ".join(_states(fuse)), quoted=True))
        self._transcript.emit(verb, Parameter("", name), *safe)

    def _withhold(self, verb: str, name: str) -> None:
        if not self.withheld:
            self._transcript.notes.append(
                f"OpenDSS cannot safely hold a fuse on more than {FUSE_PHASES} phases, such as "
                f"{name} ({self._transcript.origin}). Each is a switch that never blows."
            )
        self.withheld.add(name)
        if verb == "edit":
            self._transcript.emit("disable", Parameter("", name))

    def _operate(self, fuse: _Fuse) -> None:
        """Set the fused conductors to the fuse's state, as OpenDSS does after each edit of it."""
        place = Parameter("", fuse.switched), Parameter("term", fuse.terminal)
        self._transcript.emit("open" if fuse.action == "open" else "close", *place)
        for verb, phases in (("open", fuse.open_phases), ("close", fuse.closed_phases)):
            for phase in sorted(phases):
                if phase <= self._phases_of(fuse.switched):
                    self._transcript.emit(verb, *place, Parameter("cond", str(phase)))


def safe_properties(given: list[Parameter]) -> list[Parameter]:
    """Return a fuse's properties with `state` in place of `action`, and no array too long."""
    safe = []
    for parameter in given:
        if parameter.name == "action":
            states = [_state(parameter.value)] * FUSE_PHASES
            parameter = Parameter("state", " ".join(states), quoted=True)
        elif parameter.name in ("state", "normal"):
            states = [_state(item.value) for item in parameters(parameter.value)]
            parameter = Parameter(parameter.name, " ".join(states[:FUSE_PHASES]), quoted=True)
        safe.append(parameter)
    return safe


def _record(fuse: _Fuse, parameter: Parameter) -> None:
    if parameter.name == "monitoredobj":
        fuse.monitored = fuse.switched = parameter.value.lower()
    elif parameter.name == "switchedobj":
        fuse.switched = parameter.value.lower()
    elif parameter.name in ("monitoredterm", "switchedterm"):
        fuse.terminal = parameter.value
    elif parameter.name == "action":
        fuse.action = _state(parameter.value)
        fuse.open_phases = fuse.closed_phases = frozenset()
    elif parameter.name == "state":
        states = dict(enumerate((_state(item.value) for item in parameters(parameter.value)), 1))
        opened = {phase for phase, state in states.items() if state == "open"}
        fuse.open_phases = fuse.open_phases.difference(states) | opened
        fuse.closed_phases = fuse.closed_phases.union(states) - opened


def _states(fuse: _Fuse) -> list[str]:
    states = dict.fromkeys(fuse.open_phases, "open") | dict.fromkeys(fuse.closed_phases, "closed")
    return [states.get(phase, fuse.action) for phase in range(1, FUSE_PHASES + 1)]


def _state(word: str) -> str:
    """Return "open" or "closed". OpenDSS looks only at the first letter."""
    state = {"o": "open", "c": "closed"}.get(word.strip().lower()[:1])
    if state is None:
        raise FeederError(f"a fuse cannot be '{word[:40]}'. Write open or close.")
    return state
