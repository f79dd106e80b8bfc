"""Build the tables of a comparison from the two sides' readings. Differences are B minus A."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cosim.studies.comparison.comparison_settings import Settings
from cosim.studies.comparison.currents import pair_currents
from cosim.studies.comparison.pairing import Paired, Values
from cosim.studies.comparison.side import Side
from cosim.studies.comparison.timing import align
from cosim.studies.comparison.voltages import pair_voltages


@dataclass(frozen=True)
class Differences:
    """The differences between one pair of sides. docs/compare.md lists the tables' columns."""

    tables: dict[str, pd.DataFrame]
    assumptions: list[str]
    warnings: list[str]


def differences(a: Side, b: Side, settings: Settings) -> Differences:
    """Align two sides in time, and tabulate how their voltages and currents differ.

    Readings and steps that only one side has are listed in the table `unmatched`.
    """
    alignment = align(a, b, settings)
    voltages, currents = pair_voltages(a, b, alignment), pair_currents(a, b, alignment)
    steps = alignment.when.assign(
        converged_a=~np.isin(alignment.a.stamps, a.unsolved),
        converged_b=~np.isin(alignment.b.stamps, b.unsolved),
    )
    solved = (steps["converged_a"] & steps["converged_b"]).to_numpy()
    unmatched = [("a", "step", name) for name in alignment.a.unmatched]
    unmatched += [("b", "step", name) for name in alignment.b.unmatched]
    larger_amps = np.fmax(currents.a, currents.b)
    allowed_amps = np.fmax(settings.tolerance_amps, settings.tolerance_percent / 100 * larger_amps)
    tables, traces = {}, []
    for quantity, unit, paired, allowed in (
        ("voltage", "pu", voltages, np.full((1, 1), settings.tolerance_pu)),
        ("current", "a", currents, allowed_amps),
    ):
        abs_difference = np.abs(paired.b - paired.a)
        on_both_sides = ~np.isnan(abs_difference)
        table = _by_meter(
            paired, abs_difference, np.broadcast_to(allowed, abs_difference.shape), alignment.when
        )
        tables[f"{quantity}_differences"] = table.reset_index(drop=True)
        steps[f"largest_{unit}"] = np.fmax.reduce(abs_difference, axis=1, initial=np.nan).astype(
            float
        )
        steps[f"rms_{unit}"] = _rms(abs_difference, axis=1)
        for side, values in (("a", paired.a), ("b", paired.b)):
            one_sided_steps = (~np.isnan(values) & ~on_both_sides)[solved].sum(axis=0)
            unmatched += [
                (side, quantity, f"{name}, at {count:,} of the steps" if matched else name)
                for name, count, matched in zip(
                    paired.compared_meters["name"],
                    one_sided_steps,
                    on_both_sides.sum(axis=0),
                    strict=True,
                )
                if count
            ]
        for worst, name in zip(table.index[:1], table["name"].head(1), strict=True):
            readings = {"a": paired.a[:, worst], "b": paired.b[:, worst]}
            traces.append(alignment.when.assign(quantity=quantity, name=name, **readings))
    columns = [*alignment.when, "quantity", "name", "a", "b"]
    tables["steps"] = steps
    tables["worst_series"] = pd.concat(traces) if traces else pd.DataFrame(columns=columns)
    tables["unmatched"] = pd.DataFrame(unmatched, columns=["side", "kind", "name"], dtype="str")
    parts = (a, b, alignment, voltages, currents)
    return Differences(
        tables,
        [sentence for part in parts for sentence in part.assumptions],
        [sentence for part in parts for sentence in part.warnings],
    )


def _by_meter(
    paired: Paired, abs_difference: Values, allowed: Values, when: pd.DataFrame
) -> pd.DataFrame:
    """Return a row for each meter that both sides have, with the worst meter first.

    Each row shows the step at which the difference is the largest share of its tolerance,
    `allowed`. The row's index is the meter's column in `paired`.
    """
    count = (~np.isnan(abs_difference)).sum(axis=0)
    meter = np.flatnonzero(count)
    share = abs_difference / np.maximum(allowed, 1e-12)
    step = np.nan_to_num(share, nan=-1).argmax(axis=0)[meter]
    a, b = (values[step, meter].astype(float) for values in (paired.a, paired.b))
    table = paired.compared_meters.iloc[meter].set_axis(pd.Index(meter))
    table = table.join(when.iloc[step].set_axis(table.index)).assign(
        a=a,
        b=b,
        difference=b - a,
        tolerance=allowed[step, meter].astype(float),
        largest=np.fmax.reduce(abs_difference, axis=0, initial=np.nan)[meter].astype(float),
        rms=_rms(abs_difference, axis=0)[meter],
        compared=count[meter],
        beyond=(abs_difference > allowed).sum(axis=0)[meter],
    )
    return table.iloc[np.argsort(-share[step, meter], kind="stable")]


def _rms(abs_difference: Values, axis: int) -> Values:
    """Return the root mean square along an axis, ignoring NaN."""
    count = (~np.isnan(abs_difference)).sum(axis=axis)
    return np.sqrt(
        np.nansum(abs_difference**2, axis=axis, dtype=float) / np.where(count, count, np.nan)
    )
