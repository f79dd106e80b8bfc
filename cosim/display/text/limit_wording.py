"""A violation, and when it happens, in plain words."""

from datetime import datetime

from cosim.display.stored_types import Summary

_VIOLATIONS = {
    "overvoltage": "overvoltage at node {element}",
    "undervoltage": "undervoltage at node {element}",
    "line_loading": "overload of {element}, phase {phase}",
    "transformer_loading": "overload of {element}, phase {phase}",
    "import": "import at the substation",
    "export": "export at the substation",
    "unmet_service": "unmet service of {element}",
    "no_convergence": "a power flow that does not converge",
    "unsettled_control": "{element}, which never settles",
}


def violation(found: Summary | None) -> str:
    if found is None:
        return "none"
    if found["kind"] == "ceiling":
        return "nothing, up to the search's ceiling"
    words = _VIOLATIONS[found["kind"]].format(**found)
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
