"""A violation, and when it happens, in plain words."""

from datetime import datetime

from cosim.display.stored_types import Summary
from cosim.limits.lookup import BY_VIOLATION

_VIOLATIONS = {
    **{name: kind.violations[name] for name, kind in BY_VIOLATION.items()},
    "unmet_service": "unmet service of {element}",
    "no_convergence": "a power flow that does not converge",
    "unsettled_control": "{element}, which never settles",
}


def violation(found: Summary | None) -> str:
    if found is None:
        return "none"
    if found["kind"] == "ceiling":
        return "nothing, up to the search's ceiling"
    # Results from another installation can hold a kind of limit that this one lacks.
    unknown = f"{found['kind'].replace('_', ' ')} at {found['element']}"
    words = _VIOLATIONS[found["kind"]].format(**found) if found["kind"] in _VIOLATIONS else unknown
    if found["value"] is not None:
        words += f", {against(found['value'], found)}"
    words += f", on {moment(found['time'])}" if found["time"] else ""
    return words + (", with the real taps" if found.get("real_taps") else "")


def against(value: float, found: Summary) -> str:
    """A value beside the limit of a violation, with enough digits to tell the two apart."""
    digits = 4 if found["unit"] == "pu" else 1
    while digits < 7 and round(value, digits) == round(found["limit"], digits):
        digits += 1
    return f"{value:,.{digits}f} {found['unit']} against {found['limit']:,.5g}"


def moment(stamp: str) -> str:
    time = datetime.fromisoformat(stamp)
    return f"{time.day} {time:%b %Y %H:%M}"
