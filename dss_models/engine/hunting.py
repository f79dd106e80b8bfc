"""Explain why a regulator or capacitor control hunts (never settles), and suggest a remedy."""

from dss_models.engine.opening import OpenedCircuit
from dss_models.network.readings import Readings
from dss_models.network.regulators import Regulator

_REMEDIES = {
    "regcontrol": "Check its settings against those of the regulators beside it",
    "capcontrol": "Switching its capacitor moves the measured value past both the on and the off "
    "setting, or its voltage override reverses the switching. Set those settings further apart",
}


def narrow_band(opened: OpenedCircuit, regulator: Regulator) -> str | None:
    """Return the cause and the remedy if one tap step is wider than the band, or else None."""
    tap = opened.controls.taps[regulator.tap]
    band_v, tap_v = regulator.forward.band_v, tap.step / regulator.pu_per_volt
    if band_v >= tap_v:
        return None
    return (
        f"Its band of {band_v:g} V is narrower than one tap of {tap_v:.2g} V, so it can step over "
        "the band in both directions. Widen the band, in the circuit or in feeder.edits."
    )


def failure_with_no_der(
    opened: OpenedCircuit, at_setpoints: bool, readings: Readings, where: str
) -> str:
    """Return the error message for a step of the base case that has no solution.

    `at_setpoints` says whether the regulators are in the `setpoint` mode. `where` is a phrase that
    says in which circuit or at what time the failure happened.
    """
    if readings.unsettled < 0:
        return (
            f"With no new DER, the power flow does not converge {where}. Check the load, or set "
            'feeder.regulators = "locked" with feeder.taps.'
        )
    control = opened.control_names[readings.unsettled]
    cause = why_unsettled(opened, at_setpoints, control)
    other_mode = ' With feeder.regulators = "auto" it may settle.' if at_setpoints else ""
    return f"With no new DER, {control} never settles {where}. {cause}{other_mode}"


def why_unsettled(opened: OpenedCircuit, at_setpoints: bool, control: str) -> str:
    """Return the likely cause and the remedy for the named control, which never settles."""
    for regulator in opened.regulators:
        if regulator.name != control:
            continue
        if not at_setpoints and (cause := narrow_band(opened, regulator)):
            return cause
        if regulator.limit_v:
            return (
                f"Where its set point asks for more than its vlimit of {regulator.limit_v:g} V, "
                "OpenDSS raises and lowers its tap in turn. Raise vlimit, or lower its set point "
                "or its compensation, in the circuit or in feeder.edits."
            )
    remedy = _REMEDIES.get(control.partition(".")[0], "Check its settings")
    return f"{remedy}, in the circuit or in feeder.edits."
