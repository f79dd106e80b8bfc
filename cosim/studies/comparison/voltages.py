"""Read both sides with the same voltmeters, in per unit of the same base."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cosim.studies.comparison.pairing import Extremes, Paired, furthest_apart
from cosim.studies.comparison.side import Recording, Side
from cosim.studies.comparison.timing import Alignment, Steps
from dss_models.engine.survey import DEAD_BELOW_PU


def pair_voltages(a: Side, b: Side, alignment: Alignment) -> Paired:
    meters = _voltmeters(a, b)
    spreads = (
        Extremes.of(_readings(side, steps, meters), len(steps.stamps), meters.index)
        for side, steps in ((a, alignment.a), (b, alignment.b))
    )
    names = meters.index.to_numpy(str)
    return Paired(
        pd.DataFrame({"name": names, "node": names}),
        *furthest_apart(*spreads),
        assumptions=_rounding(a, b, meters),
    )


def _voltmeters(a: Side, b: Side) -> pd.DataFrame:
    """Those of our results, which cannot be read another way; then any for nodes left over."""
    meters = pd.DataFrame({"plus": [], "minus": [], "base_v": []})
    sides = sorted((a, b), key=lambda side: side.tabulated is None)
    surveyed = [side.metering.voltmeters for side in sides if side.metering]
    to_ground = (_to_ground(r, every=not surveyed) for side in sides for r in side.recordings)
    touched: set[str] = set()
    parts = []
    for more in (*surveyed, *to_ground):
        more = more[np.array([node not in touched for node in more["plus"]], dtype=bool)]
        if len(more):
            parts.append(more)
            touched.update(more["plus"], more["minus"])
    return pd.concat(parts) if parts else meters


def _to_ground(recording: Recording, every: bool) -> pd.DataFrame:
    """A voltmeter for each live phase, or for every node. Without a base, the bus's peak serves."""
    nodes = recording.volts.columns
    magnitudes = np.abs(recording.volts.to_numpy())
    peak = pd.Series(np.fmax.reduce(magnitudes, axis=0, initial=0), nodes).astype(float)
    bus = pd.Series([node.rsplit(".", 1)[0] for node in nodes], nodes, dtype=object)
    base_v = bus.map(recording.base_v).astype(float).fillna(peak.groupby(bus).transform("max"))
    is_phase = np.array([node.endswith((".1", ".2", ".3")) for node in nodes], dtype=bool)
    counts = (base_v > 1) & (every | (is_phase & (peak > DEAD_BELOW_PU * base_v)))
    return pd.DataFrame({"plus": nodes, "minus": "", "base_v": base_v}, nodes)[counts]


def _readings(side: Side, steps: Steps, meters: pd.DataFrame) -> Iterator[pd.DataFrame]:
    if side.tabulated and side.metering:
        v_pu = steps.of(side.tabulated.v_pu)
        rebased = (side.metering.voltmeters["base_v"] / meters["base_v"]).reindex(v_pu.columns)
        yield v_pu * rebased.fillna(1).to_numpy()
        # The tables leave dead nodes out, but one that is live on the other side is a difference.
        dead = meters.index[meters["plus"].isin(side.metering.dead_nodes)]
        yield pd.DataFrame(0.0, v_pu.index, dead.difference(v_pu.columns))
    for recording in side.recordings:
        if recording.volts.shape[1]:
            yield _across(recording, steps, meters)


def _across(recording: Recording, steps: Steps, meters: pd.DataFrame) -> pd.DataFrame:
    nodes = recording.volts.columns
    meters = meters[meters["plus"].isin(nodes)]
    plus, minus = (nodes.get_indexer(pd.Index(meters[end])) for end in ("plus", "minus"))
    grounded = (meters["minus"] == "").to_numpy()
    if recording.whole_buses:  # a circuit that has no neutral node there takes it as ground
        grounded = grounded | ((minus < 0) & (meters.index == meters["plus"]))
    known = grounded | ((minus >= 0) & recording.has_angles)
    volts = steps.of(recording.volts).to_numpy()
    across = volts[:, plus[known]] - np.where(grounded[known], 0, volts[:, minus[known]])
    v_pu = np.abs(across) / meters["base_v"].to_numpy(np.float32)[known]
    return pd.DataFrame(v_pu, columns=meters.index[known])


def _rounding(a: Side, b: Side, meters: pd.DataFrame) -> list[str]:
    step_deg = max((r.angle_step_deg for side in (a, b) for r in side.recordings), default=0)
    if step_deg < 0.1 or (meters.index == meters["plus"]).all():
        return []
    # |V1 - V2| moves by V cos(60°) for each radian between them, on a base of √3 V.
    error_pu = np.radians(step_deg) / 2 / np.sqrt(3)
    return [
        f"Export Voltages rounds angles to {step_deg:g}°, so its voltages between phases are good "
        f"to about {error_pu:.4f} pu. Export ElemVoltages is ten times finer."
    ]
