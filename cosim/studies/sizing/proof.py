"""Round sizes to whole devices, run them through the closed loop, and repair them if they fail.

A repair linearises the limits that were broken into *cuts*, which are linear limits on the sizes,
and chooses nearby whole sizes that keep them. Margins on cuts are in units of 0.001 pu, or 1 % of a
rating.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cosim.control.registry import optimises
from cosim.errors import InputError
from cosim.studies.sizing.sample import Sample
from cosim.studies.sizing.sizing_tasks import Verdict
from optimizers.sizing.choices import SizingChoices
from optimizers.sizing.cuts import Cuts
from optimizers.sizing.sizing_program import choose_whole
from scenarios.arrays import FloatArray

_MOST_REPAIRS = 20  # Each repair runs the closed loop again, so after this many the plan is shrunk.
# When a repair moves devices between sites, each kW of change costs this share of a kW's worth. The
# cuts are only linear, so every move risks a new violation.
_MOVE_COST_SHARE = 0.4
# With no more sizes than this, the integer program is small enough to let each move a whole step.
_FEW_SIZES = 60
# Rounding first looks within this share of a site's maximum, where the cuts are still accurate.
_NEARBY_SHARE = 0.005
# If removing devices is not enough, a fixed kind may move by this share of a site's maximum.
_RESITING_SHARE = 0.15
# A new dispatch spreads a violation over other steps. So the first repairs of a dispatched plan
# leave these shares of each violation for the dispatch to remove.
_LEFT_TO_DISPATCH = (0.7, 0.5, 0.3)
# Only this many scenarios are run with the real taps, as each costs another closed-loop run.
_REAL_TAP_SCENARIOS = 10
# As a last resort the sizes are cut to these shares in turn. The reductions grow, so a slight
# failure costs little capacity and a bad one costs few runs.
_SHRINK_SHARES = (0.98, 0.96, 0.92, 0.84, 0.68, 0.5, 0.0)
# The real taps seldom exceed their allowance by more than 1 % of a rating, so they start finer.
_REAL_TAP_SHARES = (0.995, 0.99, *_SHRINK_SHARES)


class Proof:
    """The rounding, checking and repair of one case's sizes.

    `kw` holds the current whole sizes, and changes with each repair. `report` is called with the
    name of each change and the sizes after it.
    """

    def __init__(
        self,
        sample: Sample,
        case: str,
        kw: FloatArray,
        cuts: Cuts,
        report: Callable[[str, FloatArray], None],
    ) -> None:
        self._sample, self._choices, self._case, self._report = sample, sample.choices, case, report
        self._dispatched = optimises(case)
        self._cuts, self._failed_before, self._repairs = cuts, list[int](), 0
        self.kw = self._rounded(kw)
        report("rounded", self.kw)

    def failing(self, numbers: Sequence[int]) -> dict[int, Verdict]:
        """Return the failing scenarios among `numbers`, worst first.

        `plan.feasibility_percent` allows some scenarios to fail, and that many of the worst are
        left out. A baseline that has no probability is never left out.
        """
        verdicts = self._sample.judge(numbers, self._case, self.kw)
        counted = self._sample.probability
        failed = sorted(
            (n for n in verdicts if not verdicts[n].passed), key=lambda n: -verdicts[n].severity
        )
        allowed = len(counted) * (1 - self._sample.study.plan.feasibility_percent / 100)
        excused = [number for number in failed if number in counted][: int(allowed + 1e-9)]
        return {number: verdicts[number] for number in failed if number not in excused}

    def make_hold(self, *batches: Sequence[int]) -> bool:
        """Repair the sizes until the scenarios pass, and return whether they do.

        Each batch is a list of scenario numbers, and is run only once those before it pass. If the
        repairs do not succeed, every site is shrunk by the same share.
        """
        # A plan without a dispatch gets a second series of repairs, in which no site gains what
        # another gives up. Moving devices can keep changing how uncoordinated batteries behave, and
        # shrinking every site alike changes the tap positions.
        most = _MOST_REPAIRS * (1 if self._dispatched else 2)
        while (failed := self._first_failures(batches)) and self._repairs < most:
            kw = self._repaired(failed)
            if kw is None:
                break
            self.kw = kw
            self._report("repaired", kw)
        repaired_kw = self.kw
        for share in _SHRINK_SHARES:
            if not failed or not self._shrink(repaired_kw, share):
                break
            failed = self._first_failures(batches)
        return not failed

    def hold_with_real_taps(self, numbers: Sequence[int]) -> tuple[bool, dict[int, Verdict]]:
        """Shrink a plan that holds in these scenarios, until it also holds with the real taps.

        Only the scenarios that come nearest to a limit are run with the real taps. Return whether
        the plan holds, and the results of those runs.
        """
        proved_kw, holds, real_tap_verdicts = self.kw, True, dict[int, Verdict]()
        for share in (1.0, *_REAL_TAP_SHARES):
            if share < 1 and not self._shrink(proved_kw, share):
                break
            # The scenario that failed worst is run first, since it usually decides the matter.
            failed = [n for n, verdict in real_tap_verdicts.items() if not verdict.passed]
            worst = sorted(failed, key=lambda n: -real_tap_verdicts[n].severity)[:1]
            for batch in (worst, numbers) if worst and len(numbers) > 1 else (numbers,):
                if holds := not self.failing(batch):
                    real_tap_verdicts = self._nearest_with_real_taps(batch)
                    holds = all(verdict.passed for verdict in real_tap_verdicts.values())
                if not holds:
                    break
            if holds:
                break
        return holds, real_tap_verdicts

    def _nearest_with_real_taps(self, numbers: Sequence[int]) -> dict[int, Verdict]:
        """Run with the real taps those scenarios that pass, and come nearest to a limit."""
        verdicts = self._sample.judge(numbers, self._case, self.kw)
        passing = (number for number in numbers if verdicts[number].passed)
        nearest = sorted(passing, key=lambda n: -verdicts[n].severity)[:_REAL_TAP_SCENARIOS]
        return self._sample.judge_with_real_taps(nearest, self._case, self.kw)

    def _shrink(self, kw: FloatArray, share: float) -> bool:
        """Set each size whose kind has no fixed total to `share` of `kw`, in whole steps.

        Return False if those sizes are all 0 already.
        """
        choices = self._choices
        if not self.kw[choices.is_open].any():
            return False
        smaller_kw = _by_largest_remainder(choices, share * kw)
        self.kw = np.where(choices.is_open, smaller_kw * (smaller_kw >= choices.least_kw), kw)
        self._report("shrunk", self.kw)
        return True

    def _first_failures(self, batches: Sequence[Sequence[int]]) -> Mapping[int, Verdict]:
        """Return the failures of the first batch that has any. Earlier failures are run first."""
        numbers: list[int] = []
        for batch in (self._failed_before, *batches):
            numbers = list(dict.fromkeys([*numbers, *batch]))
            if failed := self.failing(numbers):
                self._failed_before = list(dict.fromkeys([*failed, *self._failed_before]))
                return failed
        return {}

    def _rounded(self, kw: FloatArray) -> FloatArray:
        """Return whole sizes close to `kw`, or anywhere in range if none is found close by."""
        choices = self._choices
        nearby = _box_around(choices, kw, _NEARBY_SHARE * choices.is_open * (kw > 0))
        for box in (nearby, _box_around(choices, kw, 1.0)):
            whole = choose_whole(choices, box, self._cuts, kw, self._sample.solver)
            if whole is not None:
                return whole
        raise InputError(
            "The search found no whole sizes that meet the plan's totals. Either there are none, "
            "or it stopped at its node or time limit. Lower plan.site_min_kw or plan.step_kw, or "
            "raise dispatch.time_limit_seconds."
        )

    def _repaired(self, failed: Mapping[int, Verdict]) -> FloatArray | None:
        """Return whole sizes that are expected to remove these failures, or None if none is found.

        The first try changes only the kinds whose totals are not fixed. If that is not enough, or
        loses more than 2 % of the kW, the second try may also move the fixed kinds between sites.
        """
        choices, kw, repairs, dispatched = self._choices, self.kw, self._repairs, self._dispatched
        new_cuts = Cuts.joined([v.cuts for v in failed.values() if v.cuts], choices)
        broken = new_cuts.beyond(kw) > 0
        if not broken.any():
            return None
        if dispatched and repairs < len(_LEFT_TO_DISPATCH):
            left = _LEFT_TO_DISPATCH[repairs] * np.maximum(new_cuts.beyond(kw), 0)
            new_cuts = replace(new_cuts, bound=new_cuts.bound + left)
        # The margin grows with each repair of a series, so that the repairs come to an end. It
        # starts larger for a dispatched plan, which is slow to run again.
        margin = (0.15 if dispatched else 0.05) * 1.2 ** (repairs % _MOST_REPAIRS)
        new_cuts = new_cuts.tightened(np.where(broken, margin, 0))
        self._cuts, self._repairs = Cuts.joined([self._cuts, new_cuts], choices), repairs + 1

        lowest, (low, high) = kw * ~choices.is_open, _box_around(choices, kw, _RESITING_SHARE)
        highest, cuts = kw, new_cuts
        if not dispatched and repairs < _MOST_REPAIRS:
            # Other sites may take up a little of what one site gives up.
            highest = np.where(choices.is_open, _box_around(choices, kw, 4 * _NEARBY_SHARE)[1], kw)
            cuts = self._cuts
        repaired = choose_whole(choices, (lowest, highest), cuts, kw, self._sample.solver, 0.05)
        if (
            repaired is None
            or new_cuts.beyond(repaired).max() > 0
            or repaired.sum() < 0.98 * kw.sum()
        ):
            box = np.minimum(low, lowest), np.where(choices.is_open, highest, high)
            repaired = choose_whole(
                choices, box, self._cuts, kw, self._sample.solver, _MOVE_COST_SHARE
            )
        return None if repaired is None or np.array_equal(repaired, kw) else repaired


def _by_largest_remainder(choices: SizingChoices, kw: FloatArray) -> FloatArray:
    """Round sizes to whole steps, so that each kind's total loses less than one step."""
    whole, remainder = np.divmod(kw / choices.step_kw + 1e-9, 1)
    for kind in range(len(choices.kinds)):
        entries = np.flatnonzero(choices.kind == kind)
        largest_first = entries[np.argsort(-remainder[entries], kind="stable")]
        whole[largest_first[: int(remainder[entries].sum())]] += 1
    return whole * choices.step_kw


def _box_around(
    choices: SizingChoices, kw: FloatArray, share: FloatArray | float
) -> tuple[FloatArray, FloatArray]:
    """Return the lowest and highest whole sizes around `kw`, at `share` of each site's maximum.

    A range that would end below a site's minimum size is widened to 0, or up to that minimum.
    """
    step = choices.step_kw
    distance_kw = np.maximum(share * choices.most_kw, step * (len(choices) <= _FEW_SIZES))
    low = np.floor((kw - distance_kw) / step + 1e-6) * step
    high = np.ceil((kw + distance_kw) / step - 1e-6) * step
    least = np.ceil(choices.least_kw / step - 1e-9) * step
    high = np.minimum(np.maximum(high, least) * (high > 0), choices.most_kw)
    return np.where(low < least, 0, low), high
