"""Judge a run with the controls as built, whose dead bands let it exceed the limits a little.

A real regulator rests anywhere in its band, so a voltage that is within its limit at the set point
may exceed it by half of that band. This margin is called the allowance. A load's current varies
inversely with its voltage, so a loading or the substation's power is allowed the same fraction.
Anything more counts as a violation.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cosim.prepare.context import StudyContext
from cosim.summary.real_taps import (
    TapFigures,
)
from dss_models.limits.bounds import NOISE, Limits
from dss_models.network.readings import Readings
from scenarios.messages import listed

# This is four taps of the usual 0.00625 pu. A regulator also makes up for where the one upstream
# rests in its band, and a capacitor moves it further, so a smaller difference is normal.
_STRAY_PU = 0.025


def allowance_pu(context: StudyContext) -> float:
    """Return half of the widest regulator band, or 0 if the feeder has no regulator."""
    return max((each.half_band_pu for each in context.feeder.opened.regulators), default=0.0)


def with_allowance(context: StudyContext, limits: Limits) -> Limits:
    """Return `limits` widened by the allowance."""
    return limits.with_margin(-allowance_pu(context), -100 * allowance_pu(context))


def strayed_taps(at_setpoints: StudyContext, as_built: StudyContext) -> list[str]:
    """Return a warning if the two base cases' taps differ by more than the dead bands explain."""
    taps = as_built.feeder.start.taps
    apart = np.abs(at_setpoints.base.tap_ratio - as_built.base.tap_ratio).max(axis=0)
    explained = _STRAY_PU + 2 * allowance_pu(as_built)
    names = [tap.transformer for tap, pu in zip(taps, apart, strict=True) if pu > explained]
    if not names:
        return []
    return [
        f"With no new DER, holding the set points moves some taps far from where the real controls "
        f"leave them: {listed(names, 3)}. Regulators that run in parallel with different settings "
        "do this, as do regulators with reverse power flow. Check their settings, or set "
        'feeder.regulators = "auto".'
    ]


def beyond_allowance(context: StudyContext, violations: pd.DataFrame) -> pd.DataFrame:
    """Return the violations that exceed the allowance, with their severity measured from it."""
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
    """Return the hours spent outside the stated voltage limits, summed over the nodes."""
    limits, nodes = context.stated_limits, context.limits.quantities.voltage
    noise_pu = NOISE * limits.quantities.scale[0]
    low, high = limits.low[0, nodes] - noise_pu, limits.high[0, nodes] + noise_pu
    steps = sum(
        np.count_nonzero((read.voltage_pu < low) | (read.voltage_pu > high))
        for _, read in readings.pieces()
    )
    return float(steps * context.scenario.timeline.step_h)


def tap_figures(context: StudyContext, readings: Readings) -> TapFigures:
    """Return a run's extreme voltages and loading, and its node-hours outside the stated limits."""
    outside = node_hours_outside(context, readings)
    return TapFigures(**context.limits.extremes(readings), node_hours_outside=outside)


def worst_figures(runs: Sequence[TapFigures]) -> TapFigures:
    """Return the worst value of each figure over several runs, ignoring any that is unknown."""
    return TapFigures(
        v_min_pu=np.fmin.reduce([run.v_min_pu for run in runs]),
        v_max_pu=np.fmax.reduce([run.v_max_pu for run in runs]),
        loading_max_percent=np.fmax.reduce([run.loading_max_percent for run in runs]),
        node_hours_outside=np.fmax.reduce([run.node_hours_outside for run in runs]),
    )
