"""Predict many buses' capacities together, and the few power flows that would confirm each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.studies.mapping.batched_screen import BatchedScreen
from cosim.studies.mapping.probes import Guess
from cosim.studies.mapping.size_search import GRAIN_KW, RESOLUTION, whole_grains
from dss_models.network.model import ComplexArray
from scenarios.arrays import BoolArray, FloatArray, IntArray

# A step is clear if every reading stays inside its limit by this many units of excess (1e-5 pu, or
# 0.01 % of a rating), plus this share of the change that the project causes in it. On IEEE
# 123 and 8500 the predictions at the worst steps err by less than a tenth of that margin.
_MARGIN, _MARGIN_SHARE = 0.01, 0.001
# A reading that the project hardly moves, such as the source's voltage, may lie at its limit in
# every step. The first part of its margin is at most this multiple of its change, but never less
# than 1e-6 pu, which is the width of a continuous tap's band.
_MARGIN_OF_CHANGE, _LEAST_MARGIN = 10, 0.001
# A prediction is trusted if OpenDSS agrees with each reading within this share of its margin. A
# reading that is far from its limit may also err by the second share of that distance.
_AGREEMENT, _AGREEMENT_OF_ROOM = 0.2, 0.001
# The first tolerance suits the margin. The second is below the band of a continuous tap, so that
# OpenDSS need not move the taps from where they are predicted.
_SCREEN_TOLERANCE_PU, _TAP_TOLERANCE_PU = 1e-6, 1e-7
# Most steps are clear by far. So the steps are first solved with the tolerance and `_MARGIN` this
# many times as wide, which takes about half as many iterations.
_COARSENESS = 30
# The secant method usually needs three or four sizes. A limit that it has not found after this many
# is one at which the power flow diverges, and is left to OpenDSS.
_MOST_SIZES = 12
# The worst step by the linear screen is nearly always the worst, or else the next one found is.
_MOST_CHANGES_OF_STEP = 3
# A capacitor's switching is searched if the estimate of its size is within a quarter of the largest
# size. The estimate is linear, whereas the kvar in a line grows with the square of its current.
_NEARLY_SWITCHING = 0.8

# The steps that are not clear by the margin, each with its worst excess and its solution.
_Unclear = dict[int, tuple[float, Guess]]


@dataclass(frozen=True)
class Trial:
    """A power flow for OpenDSS to solve, and its predicted solution."""

    step: int
    kw: float  # the project's size
    guess: Guess


@dataclass(frozen=True)
class Prediction:
    """A size that is predicted to hold, and what OpenDSS must solve to confirm that."""

    holding: Trial  # at the worst step
    values: FloatArray  # the readings that are predicted for `holding`
    allowed_error: FloatArray
    doubtful: list[Trial]  # the other steps that are not clear by the margin
    failing: Trial | None  # a size just above that is predicted to fail, unless there is none

    def agrees_with(self, values: FloatArray) -> bool:
        """Return whether OpenDSS's readings for `holding` show the predictions to be accurate."""
        return bool((np.abs(values - self.values) <= self.allowed_error).all())


class SizePredictor:
    """Predictions under the criteria `names`, for projects that follow `profile`."""

    def __init__(self, screen: BatchedScreen, names: Sequence[str], profile: FloatArray) -> None:
        self._screen, self._names, self._profile = screen, names, profile
        self._criteria = screen.probes.criteria

    def capacities(
        self,
        probe: IntArray,
        steps: Sequence[IntArray],
        guess_kw: FloatArray,
        ceiling_kw: FloatArray,
    ) -> list[Prediction | None]:
        """Predict each probe's capacity over its own `steps`, of which the likely worst is first.

        The prediction is None where the batched power flows find no limit that they can solve.
        """
        step, candidates = np.array([own[0] for own in steps]), list(steps)
        kw, bound_kw = np.minimum(guess_kw, ceiling_kw), ceiling_kw.copy()
        sizes, going = np.full((len(probe), 2), np.nan), np.arange(len(probe))
        per_kw, unclear = dict[int, ComplexArray](), dict[int, _Unclear]()
        for _ in range(_MOST_CHANGES_OF_STEP):
            limit_kw, changes = self._limit_kw(
                probe[going], step[going], kw[going], bound_kw[going]
            )
            sizes[going] = list(map(_either_side, limit_kw.tolist(), ceiling_kw[going].tolist()))
            per_kw |= zip(going.tolist(), changes, strict=True)
            going, changes, again = going[~np.isnan(limit_kw)], changes[~np.isnan(limit_kw)], []
            steps = [candidates[n] for n in going]
            screened = self._screened(probe[going], steps, sizes[going, 0], changes)
            for n, left in zip(going.tolist(), screened, strict=True):
                # A step that is clear stays so, since the size can only fall.
                unclear[n], candidates[n] = left, np.array(list(left), dtype=np.int64)
                worst = _worst(left, step[n])
                if worst != step[n] and left[worst][0] > 0:
                    step[n], kw[n], bound_kw[n] = worst, sizes[n, 0], sizes[n, 1]
                    again.append(n)
            if not len(going := np.array(again, dtype=np.int64)):
                break
        sizes[going] = np.nan
        if not len(known := np.flatnonzero(~np.isnan(sizes[:, 0]))):
            return [None] * len(probe)
        others, changes = (
            [unclear[n] for n in known.tolist()],
            np.array([per_kw[n] for n in known.tolist()]),
        )
        found = self._predictions(probe[known], step[known], sizes[known], others, changes)
        by_number = dict(zip(known.tolist(), found, strict=True))
        return [by_number.get(n) for n in range(len(probe))]

    def are_predictable(self, probe: IntArray, step: IntArray, kw: FloatArray) -> BoolArray:
        """Return whether projects of these sizes can be solved, and switch no capacitor."""
        injected_kw, tolerance_pu = self._profile[step] * kw, _COARSENESS * _SCREEN_TOLERANCE_PU
        found = self._screen.predict(self._names, probe, step, injected_kw, tolerance_pu)
        return found.solved & found.controls_stay

    def first_switches(
        self, probe: IntArray, most_kw: FloatArray
    ) -> list[tuple[Trial, Trial] | None]:
        """Predict the sizes just below and above that at which a capacitor first switches.

        The result is None for a probe that switches none up to its `most_kw`. The effect of that
        size at one step ranks all the steps, and only the first of them is searched.
        """
        alone, found = self._screen.switching_alone, dict[int, tuple[Trial, Trial]]()
        steps = np.flatnonzero((self._profile != 0) & (alone < 0).all(axis=1))
        if not len(steps):
            return [None] * len(probe)
        share = self._profile[steps]
        first = np.full(len(probe), steps[(alone[steps].max(axis=1) / np.abs(share)).argmax()])
        injected_kw, tolerance_pu = (
            self._profile[first] * most_kw,
            _COARSENESS * _SCREEN_TOLERANCE_PU,
        )
        now = self._screen.predict(self._names, probe, first, injected_kw, tolerance_pu)
        per_kw = (now.switching - alone[first]) / injected_kw[:, None]
        # This is the inverse of the size at which each step switches, as [probe, step].
        inverse = np.array([(np.outer(share, each) / -alone[steps]).max(axis=1) for each in per_kw])
        near = np.flatnonzero(now.solved & (inverse.max(axis=1) * most_kw > _NEARLY_SWITCHING))
        if len(near):
            step = steps[inverse[near].argmax(axis=1)]
            guess_kw = np.minimum(1 / inverse[near].max(axis=1), most_kw[near])
            limit_kw, changes = self._limit_kw(probe[near], step, guess_kw, most_kw[near], True)
            for n, at, kw, change in zip(near.tolist(), step, limit_kw, changes, strict=True):
                if kw < most_kw[n]:
                    below, above = self._trials(probe[n], at, _either_side(kw, np.inf), change)
                    found[n] = below, above
        return [found.get(n) for n in range(len(probe))]

    def _trials(
        self, probe: int, step: int, sizes_kw: Sequence[float], per_kw: ComplexArray
    ) -> list[Trial]:
        """Solve some sizes at one step, closely enough to give their taps."""
        injected_kw, ones = self._profile[step] * np.array(sizes_kw), np.ones(len(sizes_kw), int)
        case, guess = (probe * ones, step * ones, injected_kw), np.outer(injected_kw, per_kw)
        found = self._screen.predict(self._names, *case, _TAP_TOLERANCE_PU, guess)
        return [Trial(int(step), float(kw), found.guess(n)) for n, kw in enumerate(sizes_kw)]

    def period(self, probe: int, kw: float) -> Prediction | None:
        """Predict every step with a project of `kw`, or return None if that cannot be done."""
        steps = np.argsort(-np.abs(self._profile), kind="stable")[: np.count_nonzero(self._profile)]
        probes = np.array([probe])
        if not len(steps):
            return None
        first = self._screen.predict(
            self._names, probes, steps[:1], kw * self._profile[steps[:1]], _SCREEN_TOLERANCE_PU
        )
        per_kw = first.change / (max(kw, GRAIN_KW) * self._profile[steps[0]])
        (left,) = self._screened(probes, [steps], np.array([kw]), per_kw)
        worst, sizes = np.array([_worst(left, steps[0])]), np.array([[kw, np.inf]])
        return self._predictions(probes, worst, sizes, [left], per_kw)[0]

    def _limit_kw(
        self,
        probe: IntArray,
        step: IntArray,
        guess_kw: FloatArray,
        bound_kw: FloatArray,
        switching: bool = False,
    ) -> tuple[FloatArray, ComplexArray]:
        """Return the size at which each case reaches a limit, by the secant method on each reading.

        It is infinite if `bound_kw` holds, and NaN if the search fails. The second result is each
        case's last `Predicted.change` for each kW injected. With `switching`, the limits are the
        settings of the capacitors' controls.
        """
        found, case = np.full(len(probe), np.nan), np.arange(len(probe))
        last, (low, high, _) = self._fleet_values(step), self._criteria.bounds(self._names, step)
        if switching:
            last = self._screen.switching_alone[step]
            low, high = np.full(last.shape, -np.inf), np.zeros(last.shape)
        last_kw, holds_kw, fails_kw = (
            np.zeros(len(case)),
            np.zeros(len(case)),
            np.full(len(case), np.inf),
        )
        kw = np.maximum(guess_kw, GRAIN_KW)
        per_kw: ComplexArray | None = None
        for _ in range(_MOST_SIZES):
            injected_kw = self._profile[step[case]] * kw
            guess = None if per_kw is None else per_kw[case] * injected_kw[:, None]
            now = self._screen.predict(
                self._names, probe[case], step[case], injected_kw, _SCREEN_TOLERANCE_PU, guess
            )
            per_kw = np.zeros_like(now.change) if per_kw is None else per_kw
            per_kw[case] = now.change / injected_kw[:, None]
            values = now.switching if switching else now.values
            holds = now.solved & ((low <= values) & (values <= high)).all(axis=1)
            holds_kw, fails_kw = np.where(holds, kw, holds_kw), np.where(holds, fails_kw, kw)
            with np.errstate(divide="ignore", invalid="ignore"):
                slope = (values - last) / (kw - last_kw)[:, None]
                further_kw = (np.where(slope > 0, high, low) - values) / slope
            aim = kw + np.where(np.abs(slope) > 0, further_kw, np.inf).min(axis=1, initial=np.inf)
            close = now.solved & (np.abs(aim - kw) <= RESOLUTION / 5 * kw + GRAIN_KW / 10)
            at_bound = holds & (kw >= bound_kw[case])
            found[case[close]], found[case[at_bound]] = np.maximum(aim[close], 0), np.inf
            # A tap that reaches its end bends the readings, so a size is at most doubled.
            inside = now.solved & (holds_kw < aim) & (aim < fails_kw)
            halfway = np.where(np.isfinite(fails_kw), (holds_kw + fails_kw) / 2, np.inf)
            aim = np.minimum(np.where(inside, aim, halfway), np.minimum(2 * kw, bound_kw[case]))
            last, last_kw = (
                np.where(now.solved[:, None], values, last),
                np.where(now.solved, kw, last_kw),
            )
            if not (going := ~close & ~at_bound).any():
                break
            case, kw, last, last_kw, low, high, holds_kw, fails_kw = (
                each[going] for each in (case, aim, last, last_kw, low, high, holds_kw, fails_kw)
            )
        assert per_kw is not None
        return found, per_kw

    def _screened(
        self, probe: IntArray, steps: Sequence[IntArray], kw: FloatArray, per_kw: ComplexArray
    ) -> list[_Unclear]:
        """Return each probe's steps that are not clear.

        `per_kw` is each probe's `Predicted.change` for each kW that it injects at some step.
        """
        if not len(probe):
            return []
        owner = np.repeat(np.arange(len(probe)), [len(own) for own in steps])
        step, size = np.concatenate(steps), self._screen.batch_size
        injected_kw, unclear = self._profile[step] * kw[owner], [_Unclear() for _ in probe]
        for first in range(0, len(step), size):
            case = np.arange(first, min(first + size, len(step)))
            guess = per_kw[owner[case]] * injected_kw[case, None]
            for widening in (_COARSENESS, 1):
                cases = probe[owner[case]], step[case], injected_kw[case]
                now = self._screen.predict(
                    self._names, *cases, widening * _SCREEN_TOLERANCE_PU, guess
                )
                room, margin, scale = self._room_and_margin(step[case], now.values, widening)
                left = ~(now.solved & now.controls_stay & (room > margin).all(axis=1))
                again = left & now.solved & (widening > 1)
                for n in np.flatnonzero(left & ~again).tolist():
                    excess = -(room[n] / scale).min(initial=np.inf) if now.solved[n] else 0.0
                    unclear[owner[case[n]]][int(step[case[n]])] = excess, now.guess(n)
                if not again.any():
                    break
                case, guess = case[again], now.change[again]
        return unclear

    def _predictions(
        self,
        probe: IntArray,
        step: IntArray,
        sizes_kw: FloatArray,
        unclear: Sequence[_Unclear],
        per_kw: ComplexArray,
    ) -> list[Prediction | None]:
        """Solve the sizes that hold and fail, as [probe, 2], closely enough to give their taps."""
        holding_kw, failing_kw = sizes_kw.T
        share, fails = self._profile[step], np.isfinite(failing_kw)
        names, predict = self._names, self._screen.predict
        guess = per_kw * (share * holding_kw)[:, None]
        holding = predict(names, probe, step, share * holding_kw, _TAP_TOLERANCE_PU, guess)
        more_kw = share * np.where(fails, failing_kw - holding_kw, 0)
        guess = holding.change + per_kw * more_kw[:, None]
        failing = predict(
            names, probe, step, share * holding_kw + more_kw, _TAP_TOLERANCE_PU, guess
        )
        room, margin, _ = self._room_and_margin(step, holding.values)
        allowed_error = _AGREEMENT * margin + _AGREEMENT_OF_ROOM * np.abs(room)
        found: list[Prediction | None] = []
        for n, (at, kw) in enumerate(zip(step.tolist(), holding_kw.tolist(), strict=True)):
            prediction = Prediction(
                Trial(at, kw, holding.guess(n)),
                holding.values[n],
                allowed_error[n],
                [
                    Trial(other, kw, start)
                    for other, (_, start) in unclear[n].items()
                    if other != at
                ],
                Trial(at, float(failing_kw[n]), failing.guess(n)) if fails[n] else None,
            )
            found.append(prediction if holding.solved[n] else None)
        return found

    def _fleet_values(self, step: IntArray) -> FloatArray:
        return np.hstack([self._criteria.fleet_values[name][step] for name in self._names])

    def _room_and_margin(
        self, step: IntArray, values: FloatArray, widening: float = 1
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return how far each reading is inside its limits, its margin, and its unit of excess."""
        low, high, scale = self._criteria.bounds(self._names, step)
        change = np.abs(values - self._fleet_values(step))
        margin = np.maximum(_MARGIN_OF_CHANGE * change, _LEAST_MARGIN * scale)
        margin = np.minimum(margin, widening * _MARGIN * scale) + _MARGIN_SHARE * change
        return np.minimum(high - values, values - low), margin, scale


def _worst(unclear: _Unclear, otherwise: int) -> int:
    """Return the step that has the largest excess, or `otherwise` if every step is clear."""
    return max(unclear, key=lambda step: unclear[step][0], default=int(otherwise))


def _either_side(limit_kw: float, ceiling_kw: float) -> tuple[float, float]:
    """Return a size below a limit and one above it, which differ by less than the resolution."""
    if np.isnan(limit_kw):
        return np.nan, np.nan
    if limit_kw >= ceiling_kw:
        return ceiling_kw, np.inf
    below_kw = whole_grains(limit_kw * (1 - 0.6 * RESOLUTION))
    width_kw = max(whole_grains(0.95 * RESOLUTION * below_kw), GRAIN_KW)
    if below_kw + width_kw <= limit_kw:  # the size is only a few grains
        below_kw = whole_grains(limit_kw)
    return below_kw, min(round(below_kw + width_kw, 6), ceiling_kw)
