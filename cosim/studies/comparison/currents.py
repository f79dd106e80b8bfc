"""Pair the branch currents of the two sides of a comparison.

Master files and exports are compared at every terminal of a branch. A results folder holds only the
most heavily loaded end of each branch, so against results only that end is compared.
"""

from itertools import chain

import numpy as np
import pandas as pd

from cosim.studies.comparison.pairing import Extremes, Paired, Values, furthest_apart
from cosim.studies.comparison.side import Side
from cosim.studies.comparison.timing import Alignment, Steps

_BRANCH_CLASSES = ("line.", "transformer.", "autotrans.", "reactor.", "monitor.")


def pair_currents(a: Side, b: Side, alignment: Alignment) -> Paired:
    """Return both sides' currents in amps, for the same conductors at the common steps."""
    if a.tabulated:
        return _at_loaded_end(a, alignment.a, b, alignment.b)
    if b.tabulated:
        paired = _at_loaded_end(b, alignment.b, a, alignment.a)
        return Paired(
            paired.compared_meters, paired.b, paired.a, paired.assumptions, paired.warnings
        )
    key = ["element", "phase", "terminal"]
    meters_a, meters_b = _ammeters(a), _ammeters(b)
    compared_meters = pd.MultiIndex.from_frame(
        pd.concat([meters_a[key], meters_b[key]]).drop_duplicates()
    )

    def extremes_of(side: Side, steps: Steps, meters: pd.DataFrame) -> Extremes:
        amps = _conductor_amps(side, steps, meters, far_ends=False)
        meter_index = compared_meters.get_indexer(pd.MultiIndex.from_frame(meters[key]))
        return Extremes(
            *(_max_by_meter(v, meter_index, len(compared_meters)) for v in (amps.low, amps.high))
        )

    values = furthest_apart(
        extremes_of(a, alignment.a, meters_a), extremes_of(b, alignment.b, meters_b)
    )
    conductor_label = "phase" if a.metering or b.metering else "conductor"
    names = [
        f"{e}, {conductor_label} {phase}, terminal {terminal}"
        for e, phase, terminal in compared_meters
    ]
    return Paired(compared_meters.to_frame(index=False).assign(name=names), *values)


def _at_loaded_end(ours: Side, our_steps: Steps, other: Side, other_steps: Steps) -> Paired:
    """Pair the currents at the most heavily loaded end of each branch.

    `ours` is a results folder. The other side's highest loading is converted to amps in the winding
    that `ours` holds. This is needed because a transformer's windings are loaded almost equally, so
    a tiny difference can change which is loaded most. Amps in different windings would then differ
    by the whole turns ratio.
    """
    assert ours.tabulated
    key, count = ["element", "phase"], len(our_steps.stamps)
    meters = _ammeters(other)
    tabulated_meters = [side.tabulated.amps.columns for side in (ours, other) if side.tabulated]
    rows = [*chain(*tabulated_meters), *zip(meters["element"], meters["phase"], strict=True)]
    compared_meters = pd.MultiIndex.from_frame(pd.DataFrame(rows, columns=key).drop_duplicates())

    def at_common_steps(frame: pd.DataFrame, steps: Steps) -> Values:
        return Extremes.of([steps.of(frame)], count, compared_meters).low

    amps, ratio = (
        at_common_steps(ours.tabulated.amps, our_steps),
        at_common_steps(ours.tabulated.ratio, our_steps),
    )
    scale, warnings = np.nan_to_num(ratio, nan=1), []
    if other.tabulated:
        their_ratio = np.nan_to_num(at_common_steps(other.tabulated.ratio, other_steps), nan=1)
        same = np.isclose(scale, their_ratio, rtol=1e-5) | np.isnan(amps)
        referred = at_common_steps(other.tabulated.amps, other_steps) * np.where(
            same, 1, scale / their_ratio
        )
        theirs = Extremes(referred, referred)
    else:
        meter_index = compared_meters.get_indexer(pd.MultiIndex.from_frame(meters[key]))
        ends = _conductor_amps(other, other_steps, meters, far_ends=True)
        theirs = Extremes(
            *(
                _most_loaded_amps(v, meters, meter_index, ratio) * scale
                for v in (ends.low, ends.high)
            )
        )
        measured = ~np.isnan(_max_by_meter(ends.low, meter_index, len(compared_meters)))
        if (not_comparable := measured & np.isnan(theirs.low) & ~np.isnan(amps)).any():
            element = compared_meters.get_level_values(0)[int(np.argwhere(not_comparable)[0, 1])]
            warnings.append(
                f"{not_comparable.sum():,} monitored currents, such as that of {element}, are not "
                "compared: the results keep only the end that is loaded most, which may not be the "
                "monitored end. Monitor every terminal, or compare with the master that cosim "
                "export writes."
            )
    names = [f"{element}, phase {phase}" for element, phase in compared_meters]
    return Paired(
        compared_meters.to_frame(index=False).assign(
            terminal=pd.array([None] * len(compared_meters), "Int64"), name=names
        ),
        *furthest_apart(Extremes(amps, amps), theirs),
        assumptions=["Currents are those at the end of each branch that is loaded most."],
        warnings=warnings,
    )


def _most_loaded_amps(
    amps: Values, meters: pd.DataFrame, meter_index: np.ndarray, our_ratio: Values
) -> Values:
    """Return the current at each branch's most loaded end, referred to its first terminal.

    `amps` has a column for each row of `meters`, and `meter_index` gives the column of the result
    that each belongs to. `our_ratio` identifies the end that the results folder holds, by its
    rating over the first end's. The result is NaN where that end may not have been measured.
    """
    ratio, ours = meters["ratio"].to_numpy(np.float32), our_ratio[:, meter_index]
    # An unrated branch has no loading, so the results hold its first end.
    unrated, first = np.isnan(ours), (meters["terminal"] == 1).to_numpy()
    may_be_ours = np.where(unrated, first, np.isclose(ours, ratio, rtol=1e-3))
    referred = np.where(unrated & ~first, np.nan, amps / ratio)
    unknown = _max_by_meter(
        (may_be_ours & np.isnan(amps)).astype(np.float32), meter_index, our_ratio.shape[1]
    )
    return np.where(unknown > 0, np.nan, _max_by_meter(referred, meter_index, our_ratio.shape[1]))


def _max_by_meter(values: Values, meter_index: np.ndarray, width: int) -> Values:
    """Return [step, meter] with `width` meters, taking the highest value for each meter.

    `meter_index` gives the meter of each column of `values`. A meter with no column is NaN.
    """
    highest = np.full((len(values), width), np.nan, dtype=np.float32)
    if len(meter_index):
        order = np.argsort(meter_index, kind="stable")
        places, starts = np.unique(meter_index[order], return_index=True)
        highest[:, places] = np.fmax.reduceat(values[:, order], starts, axis=1)
    return highest


def _conductor_amps(side: Side, steps: Steps, meters: pd.DataFrame, far_ends: bool) -> Extremes:
    """Return a side's current in each conductor of `meters` at the common steps.

    With `far_ends`, a line's unmonitored end takes the current computed from its monitored end.
    """
    conductors, count = pd.Index(meters["conductor"]), len(steps.stamps)
    measured = Extremes.of((steps.of(r.amps) for r in side.recordings), count, conductors)
    if not far_ends:
        return measured
    far = Extremes.of((steps.of(r.far_amps) for r in side.recordings), count, conductors)
    missing = np.isnan(measured.low)
    return Extremes(
        *(np.where(missing, *pair) for pair in ((far.low, measured.low), (far.high, measured.high)))
    )


def _ammeters(side: Side) -> pd.DataFrame:
    """Return a row for each conductor and terminal at which a side's current is compared.

    These are the ammeters of the side's circuit, and any exported branch that the circuit lacks.
    Exports list loads and shunts too, which are included only if no circuit is known.
    """
    metering, rows = side.metering, {}
    for recording in side.recordings if side.kind == "exports" else ():
        for conductor in recording.amps.columns:
            element, terminal, position = conductor.rsplit(":", 2)
            if metering is None or (
                element not in metering.terminals and element.startswith(_BRANCH_CLASSES)
            ):
                rows[conductor] = (element, int(position), int(terminal), conductor, 1.0)
    columns = ["element", "phase", "terminal", "conductor", "ratio"]
    unknown = pd.DataFrame(list(rows.values()), columns=columns)
    if metering is None:
        return unknown
    return pd.concat([metering.ammeters, unknown]) if rows else metering.ammeters
