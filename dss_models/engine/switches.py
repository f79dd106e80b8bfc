"""Disable protection and switch controls, and leave every switch as plain OpenDSS would have it.

A study holds its switches still. While their controls are enabled, a change of solution mode would
return the switches to their normal states. Disabling a fuse, relay or recloser also resets its
switch, so each conductor's state is read beforehand and restored afterwards.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from dss_models.network.model import Names
from dss_models.network.positions import conductor_commands
from dss_models.syntax import quote

_OPEN = 1  # OpenDSS's number for the open state of a SwtControl
_SWITCHING_CLASSES = ("swtcontrol.", "fuse.", "relay.", "recloser.")


def held_switch_commands(dss: Any, protection: Names) -> list[str]:
    """Return the commands that disable `protection` and every SwtControl of the active circuit.

    `protection` names fuses, relays, reclosers and faults.
    """
    controls = [f"swtcontrol.{control.Name}" for control in dss.SwtControls]
    operations = list(pending_operations(dss))
    return [
        *(f"disable {quote(name)}" for name in (*protection, *controls)),
        *conductor_commands(dss, switched_elements(dss, protection)),
        *operations,
    ]


def pending_operations(dss: Any) -> Iterator[str]:
    """Yield a command for each `action` that a SwtControl would carry out in the first solve."""
    for control in dss.SwtControls:
        if control.Action != control.State and not control.IsLocked:
            verb = "open" if control.Action == _OPEN else "close"
            yield f"{verb} {quote(control.SwitchedObj)} term={control.SwitchedTerm}"


def switched_elements(dss: Any, names: Iterable[str]) -> list[str]:
    """Return the elements that the switch controls and the protection among `names` operate."""
    switched = []
    for name in names:
        if name.startswith(_SWITCHING_CLASSES):
            dss.SetActiveElement(name)
            switched.append(dss.ActiveCktElement.Properties("switchedobj").Val.lower())
    return [name for name in dict.fromkeys(switched) if name and dss.SetActiveElement(name) >= 0]
