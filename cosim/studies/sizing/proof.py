"""Round sizes to whole devices, run them through the closed loop, and repair them if they fail."""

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

_MOST_REPAIRS = 20
_RELUCTANCE = 0.4  # of a kW's worth, for each kW that a repair moves: every move may surprise
_FEW = 60
_NEARBY = 0.005  # of a site's maximum
_RESITING = 0.15  # of a site's maximum, where removing devices is not enough
# A dispatch that plans anew spreads a violation over other steps, so the first repairs do less.
_LEFT_TO_DISPATCH = (0.7, 0.5, 0.3)
_WITH_REAL_TAPS = 10  # scenarios
_SHRINKING = (0.98, 0.96, 0.92, 0.84, 0.68, 0.5, 0.0)


class Proof:
    """`kw` is whole, and changes with each repair."""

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
        self._cuts, self._suspects, self._repairs = cuts, list[int](), 0
        self.kw = self._rounded(kw)
        report("rounded", self.kw)

    def failing(self, numbers: Sequence[int]) -> dict[int, Verdict]:
        """Those that must be mended, worst first. The threshold excuses the very worst."""
        verdicts = self._sample.judge(numbers, self._case, self.kw)
        counted = self._sample.probability
        failed = sorted(
            (n for n in verdicts if not verdicts[n].passed), key=lambda n: -verdicts[n].severity
        )
        allowed = len(counted) * (1 - self._sample.study.plan.feasibility_percent / 100)
        excused = [number for number in failed if number in counted][: int(allowed + 1e-9)]
        return {number: verdicts[number] for number in failed if number not in excused}

    def make_hold(self, *batches: Sequence[int]) -> bool:
        """A batch is run only once those before it hold. False if no repair makes them all."""
        # A static plan has as many repairs again that only remove. Moving devices can keep
        # upsetting the batteries' own rule, and shrinking every site alike upsets the taps.
        most = _MOST_REPAIRS * (1 if self._dispatched else 2)
        while (failed := self._first_failures(batches)) and self._repairs < most:
            if (kw := self._repaired(failed)) is None:
                break
            self.kw = kw
            self._report("repaired", kw)
        repaired_kw = self.kw
        for share in _SHRINKING:
            if not failed or not self._shrink(repaired_kw, share):
                break
            failed = self._first_failures(batches)
        return not failed

    def hold_with_real_taps(self, numbers: Sequence[int]) -> tuple[bool, dict[int, Verdict]]:
        """Shrink a plan that holds in these scenarios, until it also holds with the real taps.

        The scenarios that come nearest to a limit are run with them, and give the verdicts.
        """
        proved_kw, holds, real = self.kw, True, dict[int, Verdict]()
        for share in (1.0, 0.99, *_SHRINKING):
            if share < 1 and not self._shrink(proved_kw, share):
                break
            if not (holds := not self.failing(numbers)):
                continue
            verdicts = self._sample.judge(numbers, self._case, self.kw)
            passing = (number for number in numbers if verdicts[number].passed)
            nearest = sorted(passing, key=lambda n: -verdicts[n].severity)[:_WITH_REAL_TAPS]
            real = self._sample.judge_with_real_taps(nearest, self._case, self.kw)
            if holds := all(verdict.passed for verdict in real.values()):
                break
        return holds, real

    def _shrink(self, kw: FloatArray, share: float) -> bool:
        """Take this share of each size that the plan may choose. False if none is left."""
        choices = self._choices
        if not self.kw[choices.is_open].any():
            return False
        fewer = np.floor(share * kw / choices.step_kw + 1e-9) * choices.step_kw
        self.kw = np.where(choices.is_open, fewer * (fewer >= choices.least_kw), kw)
        self._report("shrunk", self.kw)
        return True

    def _first_failures(self, batches: Sequence[Sequence[int]]) -> Mapping[int, Verdict]:
        numbers: list[int] = []
        for batch in (self._suspects, *batches):
            numbers = list(dict.fromkeys([*numbers, *batch]))
            if failed := self.failing(numbers):
                self._suspects = list(dict.fromkeys([*failed, *self._suspects]))
                return failed
        return {}

    def _rounded(self, kw: FloatArray) -> FloatArray:
        choices = self._choices
        nearby = _around(choices, kw, _NEARBY * choices.is_open * (kw > 0))
        for box in (nearby, _around(choices, kw, 1.0)):
            if (
                whole := choose_whole(choices, box, self._cuts, kw, self._sample.solver)
            ) is not None:
                return whole
        raise InputError(
            "No whole sizes add up to the fixed totals. Lower plan.site_min_kw or plan.step_kw."
        )

    def _repaired(self, failed: Mapping[int, Verdict]) -> FloatArray | None:
        """By the least drastic means that is expected to work. Margins grow through each stage."""
        choices, kw, done, dispatched = self._choices, self.kw, self._repairs, self._dispatched
        found = Cuts.joined([v.cuts for v in failed.values() if v.cuts], choices)
        if not (broken := found.beyond(kw) > 0).any():
            return None
        if dispatched and done < len(_LEFT_TO_DISPATCH):
            left = _LEFT_TO_DISPATCH[done] * np.maximum(found.beyond(kw), 0)
            found = replace(found, bound=found.bound + left)
        # A dispatch is slow to try again.
        margin = (0.15 if dispatched else 0.05) * 1.2 ** (done % _MOST_REPAIRS)
        found = found.tightened(np.where(broken, margin, 0))
        self._cuts, self._repairs = Cuts.joined([self._cuts, found], choices), done + 1

        lowest, (low, high) = kw * ~choices.is_open, _around(choices, kw, _RESITING)
        highest, cuts = kw, found
        if not dispatched and done < _MOST_REPAIRS:  # what one site gives up, another may take
            highest = np.where(choices.is_open, _around(choices, kw, 4 * _NEARBY)[1], kw)
            cuts = self._cuts
        repaired = choose_whole(choices, (lowest, highest), cuts, kw, self._sample.solver, 0.05)
        if repaired is None or found.beyond(repaired).max() > 0 or repaired.sum() < 0.98 * kw.sum():
            box = np.minimum(low, lowest), np.where(choices.is_open, highest, high)
            repaired = choose_whole(choices, box, self._cuts, kw, self._sample.solver, _RELUCTANCE)
        return None if repaired is None or np.array_equal(repaired, kw) else repaired


def _around(
    choices: SizingChoices, kw: FloatArray, share: FloatArray | float
) -> tuple[FloatArray, FloatArray]:
    """Whole sizes on either side, and across any minimum size. A few sizes get a step more."""
    step = choices.step_kw
    reach = np.maximum(share * choices.most_kw, step * (len(choices) <= _FEW))
    low = np.floor((kw - reach) / step + 1e-6) * step
    high = np.ceil((kw + reach) / step - 1e-6) * step
    least = np.ceil(choices.least_kw / step - 1e-9) * step
    high = np.minimum(np.maximum(high, least) * (high > 0), choices.most_kw)
    return np.where(low < least, 0, low), high
