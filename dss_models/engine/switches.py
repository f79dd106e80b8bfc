"""Disable protection and switch controls, and leave every switch as plain OpenDSS would have it.

A study holds its switches still. While their controls are enabled, a change of solution mode would
return the switches to their normal states. Disabling a fuse, relay or recloser also resets its
switch, so each conductor's state is read beforehand and restored afterwards.
"""

from collections.abc import Iterator
from typing import Any

from dss_models.network.model import Names
from dss_models.syntax import quote

_OPEN = 1  # OpenDSS's number for the open state of a SwtControl


def held_switch_commands(dss: Any, protection: Names) -> list[str]:
    """Return the commands that disable `protection` and every SwtControl of the active circuit.

    `protection` names fuses, relays, reclosers and faults.
    """
    controls = [f"swtcontrol.{control.Name}" for control in dss.SwtControls]
    operations = list(pending_operations(dss))
    switches = [_switch_of(dss, name) for name in protection if not name.startswith("fault.")]
    return [
        *(f"disable {quote(name)}" for name in (*protection, *controls)),
        *(command for switch in dict.fromkeys(switches) for command in _restoring(dss, *switch)),
        *operations,
    ]


def pending_operations(dss: Any) -> Iterator[str]:
    """Yield a command for each `action` that a SwtControl would carry out in the first solve."""
    for control in dss.SwtControls:
        if control.Action != control.State and not control.IsLocked:
            verb = "open" if control.Action == _OPEN else "close"
            yield f"{verb} {quote(control.SwitchedObj)} term={control.SwitchedTerm}"


def _switch_of(dss: Any, device: str) -> tuple[str, int]:
    """Return the element and the terminal that a fuse, relay or recloser switches."""
    dss.SetActiveElement(device)
    properties = dss.ActiveCktElement.Properties
    return properties("switchedobj").Val.lower(), int(properties("switchedterm").Val)


def _restoring(dss: Any, element: str, terminal: int) -> Iterator[str]:
    """Yield the commands that put each conductor of a terminal into its present state."""
    if not element or dss.SetActiveElement(element) < 0:
        return
    switch = dss.ActiveCktElement
    is_open = [switch.IsOpen(terminal, phase + 1) for phase in range(switch.NumPhases)]
    at = f"{quote(element)} term={terminal}"
    yield f"{'open' if all(is_open) else 'close'} {at}"
    if not all(is_open):
        yield from (f"open {at} cond={n}" for n, opened in enumerate(is_open, 1) if opened)
