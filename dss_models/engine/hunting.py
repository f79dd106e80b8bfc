"""Why a control may never settle, and what the user can do about it."""

from dss_models.engine.opening import OpenedCircuit
from dss_models.network.readings import Readings
from dss_models.network.regulators import Regulator

_REMEDIES = {
    "regcontrol": "Check its settings against those of the regulators beside it",
    "capcontrol": "Switching its capacitor moves what it measures across both of its settings, or "
    "its voltage override undoes what they ask. Set them further apart",
}


def narrow_band(opened: OpenedCircuit, regulator: Regulator) -> str | None:
    """The cause and the remedy, if one tap moves the voltage by more than the band is wide."""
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
    """The cause and the remedy, for a step of the base case that has no solution."""
    if readings.unsettled < 0:
        return (
            f"With no new DER, the power flow does not converge {where}. Check the load, or set "
            'feeder.regulators = "locked" with feeder.taps.'
        )
    control = opened.control_names[readings.unsettled]
    cause = why_unsettled(opened, at_setpoints, control)
    other_mode = ' With feeder.regulators = "auto" it may come to rest.' if at_setpoints else ""
    return f"With no new DER, {control} never settles {where}. {cause}{other_mode}"


def why_unsettled(opened: OpenedCircuit, at_setpoints: bool, control: str) -> str:
    for regulator in opened.regulators:
        if regulator.name != control:
            continue
        if not at_setpoints and (cause := narrow_band(opened, regulator)):
            return cause
        if regulator.limit_v:
            return (
                f"Where its set point asks for more than its vlimit of {regulator.limit_v:g} V, "
                "OpenDSS raises and lowers it in turn. Raise vlimit, or lower its set point or "
                "its compensation, in the circuit or in feeder.edits."
            )
    remedy = _REMEDIES.get(control.partition(".")[0], "Check its settings")
    return f"{remedy}, in the circuit or in feeder.edits."
