"""Why a control may never settle, and what the user can do about it."""

from collections.abc import Sequence

from dss_models.controls import Tap
from dss_models.regulators import Regulator

_REMEDIES = {
    "regcontrol": "Check its settings against those of the regulators beside it",
    "capcontrol": "Switching its capacitor moves what it measures across both of its settings, or "
    "its voltage override undoes what they ask. Set them further apart",
}


def narrow_band(regulator: Regulator, tap: Tap) -> str | None:
    """The cause and the remedy, if one tap moves the voltage by more than the band is wide."""
    band_v, tap_v = regulator.forward.band_v, tap.step / regulator.pu_per_volt
    if band_v >= tap_v:
        return None
    return (
        f"Its band of {band_v:g} V is narrower than one tap of {tap_v:.2g} V, so it can step over "
        "the band in both directions. Widen the band, in the circuit or in feeder.edits."
    )


def why_unsettled(
    control: str, regulators: Sequence[Regulator], taps: Sequence[Tap], real_taps: bool
) -> str:
    for regulator in regulators:
        if regulator.name != control:
            continue
        if real_taps and (cause := narrow_band(regulator, taps[regulator.tap])):
            return cause
        if regulator.limit_v:
            return (
                f"Where its set point asks for more than its vlimit of {regulator.limit_v:g} V, "
                "OpenDSS raises and lowers it in turn. Raise vlimit, or lower its set point or "
                "its compensation, in the circuit or in feeder.edits."
            )
    remedy = _REMEDIES.get(control.partition(".")[0], "Check its settings")
    return f"{remedy}, in the circuit or in feeder.edits."
