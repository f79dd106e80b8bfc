"""Read both sides with the same ammeters: at each end, or at the one that our tables keep."""

from itertools import chain

import numpy as np
import pandas as pd

from cosim.studies.comparison.pairing import Extremes, Paired, Values, furthest_apart
from cosim.studies.comparison.side import Side
from cosim.studies.comparison.timing import Alignment, Steps

_BRANCH_CLASSES = ("line.", "transformer.", "autotrans.", "reactor.", "monitor.")


def pair_currents(a: Side, b: Side, alignment: Alignment) -> Paired:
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

    def spread(side: Side, steps: Steps, meters: pd.DataFrame) -> Extremes:
        amps = _conductor_amps(side, steps, meters, far_ends=False)
        place = compared_meters.get_indexer(pd.MultiIndex.from_frame(meters[key]))
        return Extremes(*(_highest(v, place, len(compared_meters)) for v in (amps.low, amps.high)))

    values = furthest_apart(spread(a, alignment.a, meters_a), spread(b, alignment.b, meters_b))
    word = "phase" if a.metering or b.metering else "conductor"
    names = [f"{e}, {word} {phase}, terminal {terminal}" for e, phase, terminal in compared_meters]
    return Paired(compared_meters.to_frame(index=False).assign(name=names), *values)


def _at_loaded_end(ours: Side, our_steps: Steps, other: Side, other_steps: Steps) -> Paired:
    """The other side's highest loading, as amps in the winding that our table gives.

    The windings of a transformer are loaded almost alike, so the least difference may change which
    is loaded most. Amps in different windings would then differ by the whole turns ratio.
    """
    assert ours.tabulated
    key, count = ["element", "phase"], len(our_steps.stamps)
    meters = _ammeters(other)
    listed = [side.tabulated.amps.columns for side in (ours, other) if side.tabulated]
    rows = [*chain(*listed), *zip(meters["element"], meters["phase"], strict=True)]
    compared_meters = pd.MultiIndex.from_frame(pd.DataFrame(rows, columns=key).drop_duplicates())

    def table(frame: pd.DataFrame, steps: Steps) -> Values:
        return Extremes.of([steps.of(frame)], count, compared_meters).low

    amps, ratio = table(ours.tabulated.amps, our_steps), table(ours.tabulated.ratio, our_steps)
    scale, warnings = np.nan_to_num(ratio, nan=1), []
    if other.tabulated:
        their_ratio = np.nan_to_num(table(other.tabulated.ratio, other_steps), nan=1)
        same = np.isclose(scale, their_ratio, rtol=1e-5) | np.isnan(amps)
        referred = table(other.tabulated.amps, other_steps) * np.where(same, 1, scale / their_ratio)
        theirs = Extremes(referred, referred)
    else:
        place = compared_meters.get_indexer(pd.MultiIndex.from_frame(meters[key]))
        ends = _conductor_amps(other, other_steps, meters, far_ends=True)
        theirs = Extremes(
            *(_loaded_most(v, meters, place, ratio) * scale for v in (ends.low, ends.high))
        )
        measured = ~np.isnan(_highest(ends.low, place, len(compared_meters)))
        if (lost := measured & np.isnan(theirs.low) & ~np.isnan(amps)).any():
            element = compared_meters.get_level_values(0)[int(np.argwhere(lost)[0, 1])]
            warnings.append(
                f"{lost.sum():,} monitored currents, as of {element}, are not compared: the "
                "results keep only the end that is loaded most, and that may be another. Monitor "
                "every terminal, or compare with the master that cosim export writes."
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


def _loaded_most(
    amps: Values, meters: pd.DataFrame, place: np.ndarray, our_ratio: Values
) -> Values:
    """Amps at the end loaded most, referred to the first; NaN if that end may be unmeasured."""
    ratio, ours = meters["ratio"].to_numpy(np.float32), our_ratio[:, place]
    # With no rating nothing is loaded most, and our table gives the first end.
    unrated, first = np.isnan(ours), (meters["terminal"] == 1).to_numpy()
    may_be_ours = np.where(unrated, first, np.isclose(ours, ratio, rtol=1e-3))
    referred = np.where(unrated & ~first, np.nan, amps / ratio)
    unknown = _highest((may_be_ours & np.isnan(amps)).astype(np.float32), place, our_ratio.shape[1])
    return np.where(unknown > 0, np.nan, _highest(referred, place, our_ratio.shape[1]))


def _highest(values: Values, place: np.ndarray, width: int) -> Values:
    """The highest of the columns that go to each place."""
    highest = np.full((len(values), width), np.nan, dtype=np.float32)
    if len(place):
        order = np.argsort(place, kind="stable")
        places, starts = np.unique(place[order], return_index=True)
        highest[:, places] = np.fmax.reduceat(values[:, order], starts, axis=1)
    return highest


def _conductor_amps(side: Side, steps: Steps, meters: pd.DataFrame, far_ends: bool) -> Extremes:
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
    """The circuit's own, and one for each conductor of the elements that it lacks.

    Exports list loads and shunts too. Those count only when there is no circuit to go by.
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
