"""Pair the voltages of the two sides, between the same nodes and in per unit of the same base.

A voltmeter is a row with the nodes `plus` and `minus` (empty for ground) and the base `base_v`.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cosim.studies.comparison.pairing import Extremes, Paired, furthest_apart
from cosim.studies.comparison.side import Recording, Side
from cosim.studies.comparison.timing import Alignment, Steps

# An export does not say how its nodes are wired, so one below this voltage is taken to be dead. The
# threshold is above zero because coupling leaves a small voltage on an open conductor.
_DEAD_BELOW_PU = 0.1
# A node that the other side's circuit does not judge must be above this voltage to count as live.
# A floating conductor reaches about half the voltage of the phases beside it.
_FLOATING_BELOW_PU = 0.75


def pair_voltages(a: Side, b: Side, alignment: Alignment) -> Paired:
    """Return both sides' per-unit voltages, for the same voltmeters at the common steps."""
    meters = _voltmeters(a, b)
    extremes = (
        Extremes.of(_readings(side, steps, meters), len(steps.stamps), meters.index)
        for side, steps in ((a, alignment.a), (b, alignment.b))
    )
    names = meters.index.to_numpy(str)
    return Paired(
        pd.DataFrame({"name": names, "node": names}),
        *furthest_apart(*extremes),
        assumptions=_rounding_assumptions(a, b, meters),
    )


def _voltmeters(a: Side, b: Side) -> pd.DataFrame:
    """Return the voltmeters with which both sides are read.

    Those of a results folder come first, because its tables hold only magnitudes and cannot be read
    between other nodes. Nodes that are still not covered take the voltmeters of another circuit, or
    else a voltmeter to ground.
    """
    meters = pd.DataFrame({"plus": [], "minus": [], "base_v": []})
    sides = sorted((a, b), key=lambda side: side.tabulated is None)
    surveyed = [side.metering.voltmeters for side in sides if side.metering]
    known_nodes = [node for side in sides if side.metering for node in side.metering.network.nodes]
    to_ground = (
        _voltmeters_to_ground(recording, known_nodes)
        for side in sides
        if not side.metering
        for recording in side.recordings
    )
    covered_nodes: set[str] = set()
    parts = []
    for candidates in (*surveyed, *to_ground):
        candidates = candidates[
            np.array([node not in covered_nodes for node in candidates["plus"]], dtype=bool)
        ]
        if len(candidates):
            parts.append(candidates)
            covered_nodes.update(candidates["plus"], candidates["minus"])
    return pd.concat(parts) if parts else meters


def _voltmeters_to_ground(recording: Recording, known_nodes: list[str]) -> pd.DataFrame:
    """Return a voltmeter to ground for each live phase, or for each node if no circuit is known.

    `known_nodes` are the nodes of the other side's circuit. If the recording gives no base for a
    bus, the highest voltage at that bus is the base.
    """
    nodes = recording.volts.columns
    magnitudes = np.abs(recording.volts.to_numpy())
    peak = pd.Series(np.fmax.reduce(magnitudes, axis=0, initial=0), nodes).astype(float)
    bus = pd.Series([node.rsplit(".", 1)[0] for node in nodes], nodes, dtype=object)
    base_v = bus.map(recording.base_v).astype(float).fillna(peak.groupby(bus).transform("max"))
    is_phase = np.array([node.endswith((".1", ".2", ".3")) for node in nodes], dtype=bool)
    least_pu = np.where(nodes.isin(known_nodes), _FLOATING_BELOW_PU, _DEAD_BELOW_PU)
    included = (base_v > 1) & ((not known_nodes) | (is_phase & (peak > least_pu * base_v)))
    return pd.DataFrame({"plus": nodes, "minus": "", "base_v": base_v}, nodes)[included]


def _readings(side: Side, steps: Steps, meters: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Yield frames of a side's per-unit voltages, with a column for each voltmeter."""
    if side.tabulated and side.metering:
        v_pu = steps.of(side.tabulated.v_pu)
        rebased = (side.metering.voltmeters["base_v"] / meters["base_v"]).reindex(v_pu.columns)
        yield v_pu * rebased.fillna(1).to_numpy()
        # The tables leave dead nodes out, but one that is live on the other side is a difference.
        dead = meters.index[meters["plus"].isin(side.metering.dead_nodes)]
        yield pd.DataFrame(0.0, v_pu.index, dead.difference(v_pu.columns))
    for recording in side.recordings:
        if recording.volts.shape[1]:
            yield _voltmeter_readings(recording, steps, meters)


def _voltmeter_readings(recording: Recording, steps: Steps, meters: pd.DataFrame) -> pd.DataFrame:
    """Return the per-unit voltage across each voltmeter that the recording has the data for.

    A voltage between two nodes needs both nodes' magnitudes and angles.
    """
    nodes = recording.volts.columns
    meters = meters[meters["plus"].isin(nodes)]
    plus, minus = (nodes.get_indexer(pd.Index(meters[end])) for end in ("plus", "minus"))
    grounded = (meters["minus"] == "").to_numpy()
    # If this side has no neutral node at the bus, its phases are measured to ground.
    if recording.whole_buses:
        grounded = grounded | ((minus < 0) & (meters.index == meters["plus"]))
    known = grounded | ((minus >= 0) & recording.has_angles)
    volts = steps.of(recording.volts).to_numpy()
    across = volts[:, plus[known]] - np.where(grounded[known], 0, volts[:, minus[known]])
    v_pu = np.abs(across) / meters["base_v"].to_numpy(np.float32)[known]
    return pd.DataFrame(v_pu, columns=meters.index[known])


def _rounding_assumptions(a: Side, b: Side, meters: pd.DataFrame) -> list[str]:
    """Return a sentence on the error that rounded angles cause between phases, if it applies."""
    step_deg = max((r.angle_step_deg for side in (a, b) for r in side.recordings), default=0)
    if step_deg < 0.1 or (meters.index == meters["plus"]).all():
        return []
    # |V1 - V2| moves by V cos(60°) for each radian between them, on a base of √3 V.
    error_pu = np.radians(step_deg) / 2 / np.sqrt(3)
    return [
        f"Export Voltages rounds angles to {step_deg:g}°, so its voltages between phases are good "
        f"to about {error_pu:.4f} pu. Export ElemVoltages is ten times finer."
    ]
