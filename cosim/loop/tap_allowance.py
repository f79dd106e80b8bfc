"""Judge a run with the controls as built, whose dead bands let it leave the limits a little.

A real regulator rests anywhere in its band, so a voltage that keeps its limit at the set point may
pass it by half of that band. A load's current varies inversely with its voltage, so a loading or
the substation's power gets the same share. Anything more is a violation that counts.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cosim.prepare.context import StudyContext
from dss_models.limits.bounds import NOISE, Limits
from dss_models.network.readings import Readings
from scenarios.messages import listed

_STRAY_PU = 0.025  # four taps of the usual size


def allowance_pu(context: StudyContext) -> float:
    """Half of the widest regulator band."""
    return max((each.half_band_pu for each in context.feeder.opened.regulators), default=0.0)


def with_allowance(context: StudyContext, limits: Limits) -> Limits:
    return limits.with_margin(-allowance_pu(context), -100 * allowance_pu(context))


def strayed_taps(at_setpoints: StudyContext, built: StudyContext) -> list[str]:
    """A warning if the two base cases' taps differ by more than the dead bands explain."""
    taps = built.feeder.start.taps
    apart = np.abs(at_setpoints.base.tap_ratio - built.base.tap_ratio).max(axis=0)
    # A regulator also makes up for where the one before it rests, and a capacitor moves it further.
    explained = _STRAY_PU + 2 * allowance_pu(built)
    if not (
        names := [tap.transformer for tap, pu in zip(taps, apart, strict=True) if pu > explained]
    ):
        return []
    return [
        f"With no new DER, holding the set points moves some taps far from where the real controls "
        f"leave them: {listed(names, 3)}. Regulators that run in parallel with different settings "
        'do this, as do those in reverse. Check their settings, or set feeder.regulators = "auto".'
    ]


def beyond_allowance(context: StudyContext, violations: pd.DataFrame) -> pd.DataFrame:
    """The violations that no dead band explains. Their severity counts from the allowance."""
    half_band_pu = allowance_pu(context)
    allowed = {
        violation: kind.margin(half_band_pu, 100 * half_band_pu) / kind.scale
        for kind, _ in context.limits.quantities
        for violation in kind.violations
    }
    severity = violations["severity"] - violations["kind"].map(allowed).astype(float).fillna(0)
    beyond = violations.assign(severity=severity)[severity > 0]
    return beyond.sort_values("severity", ascending=False, kind="stable")


def node_hours_outside(context: StudyContext, readings: Readings) -> float:
    """The hours for which each node is outside the stated voltage limits, added up."""
    limits, nodes = context.stated_limits, context.limits.quantities.voltage
    noise_pu = NOISE * limits.quantities.scale[0]
    low, high = limits.low[0, nodes] - noise_pu, limits.high[0, nodes] + noise_pu
    steps = sum(
        np.count_nonzero((read.voltage_pu < low) | (read.voltage_pu > high))
        for _, read in readings.pieces()
    )
    return float(steps * context.scenario.timeline.step_h)


def tap_figures(context: StudyContext, readings: Readings) -> dict[str, float]:
    """How far, and for how long, a run leaves the stated limits."""
    outside = node_hours_outside(context, readings)
    return {**context.limits.extremes(readings), "node_hours_outside": outside}


def worst_figures(runs: Iterable[Mapping[str, Any]]) -> dict[str, float]:
    """The worst that any of several runs shows of each figure."""
    table = pd.DataFrame(list(runs))
    highest = ("v_max_pu", "loading_max_percent", "node_hours_outside")
    return {"v_min_pu": table["v_min_pu"].min(), **{key: table[key].max() for key in highest}}
