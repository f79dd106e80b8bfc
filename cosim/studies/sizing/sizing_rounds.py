"""Sizes as real numbers: solve on the linearised feeder, rehearse there, and linearise again."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cosim.control.registry import optimises
from cosim.studies.sizing.first_stage import spread_evenly
from cosim.studies.sizing.sample import Sample
from dss_models.network.model import ComplexArray
from optimizers.sizing.cuts import Cuts
from optimizers.sizing.recourse import Estimate
from optimizers.sizing.sizing_program import SecondStage, choose
from optimizers.sizing.stage import ScenarioDispatch
from optimizers.sizing.trust_region import TrustRegion
from scenarios.arrays import FloatArray

_FIRST_REACH, _LATER_REACH = 0.25, 0.08  # of a site's maximum, in one round
_MOST_ROUNDS = 24
_DISPATCHED_ROUNDS = 5, 2  # from afar, and once the sizes are nearly right
_ROUNDS_TO_START = 4  # under the devices' own rules
_CHEAP_ROUNDS = 12  # of a small program, or of one whose worth still climbs by this share a round
_CLIMBING = 0.05
_MOST_BENDERS_ROUNDS = 8
_IN_MASTER = 2
_STEADY = 1e-3  # of the worth
_NEARLY_HOLDS = 1.0  # in the gauges' scale: the closed loop, or rounding, mends that much
_KEPT_ESTIMATES = 4
_A_TAP = 8.0  # in the gauges' scale: a cut that is missed by more was made too far away to keep
_SMALL, _LARGE = 2_000, 20_000  # scenarios × steps × sizes


def _chance(probability: float) -> float:
    """A dispatch that counts for nothing has no optimum."""
    return max(probability, 1e-4)


class Sizing:
    """One case's sizes. Each call goes on from where the last ended."""

    def __init__(
        self, sample: Sample, case: str, report: Callable[[int, FloatArray], None]
    ) -> None:
        self._sample, self._choices, self._case, self._report = sample, sample.choices, case, report
        self._dispatched = optimises(case)
        self._stages: dict[int, ScenarioDispatch] = {}
        self._shift: ComplexArray | float = 0.0
        self._second_stage, self._tail = SecondStage(), 1.0
        if sample.study.plan.risk == "cvar":
            self._tail = sample.study.plan.tail_percent / 100
        self.kw, self.cuts = spread_evenly(sample.choices), self._joined([])
        self._benders_cuts, self._broken = self.cuts, list[Cuts]()
        self._among = np.ones(len(self.kw), dtype=bool)
        if not self._dispatched:
            self._under_rules(sample.hardest, _FIRST_REACH, _MOST_ROUNDS)
            if sample.at_setpoints:
                # The limits that broke on the way were linearised far from here, and shut out
                # better sizes. With real taps they must stay, as they warn of other tap positions.
                self._broken.clear()
                self._under_rules(sample.hardest, _LATER_REACH, _MOST_ROUNDS)
        else:
            self._under_rules(sample.hardest[:1], _FIRST_REACH, _ROUNDS_TO_START)
            self._together({sample.hardest[0]: 1.0}, _FIRST_REACH / 2, _DISPATCHED_ROUNDS[0])

    def narrow(self, scenarios: int) -> None:
        """In a large program, go on with those sites alone that the hardest scenario chose."""
        choices, steps = self._choices, self._sample.study.time.steps
        if not self._dispatched or scenarios == 1 or scenarios * steps * len(choices) < _LARGE:
            return
        used = self.kw >= np.minimum(choices.step_kw / 4, choices.most_kw / 50)
        room_kw = choices.totals_kw(used * TrustRegion(choices, _LATER_REACH).box(self.kw)[1])
        self._among = used | (room_kw <= choices.least_total_kw)[choices.kind]
        self.kw, self._shift, self._stages = self.kw * self._among, self._latest_shift(), {}

    def together(self, probability: Mapping[int, float]) -> None:
        """The deterministic equivalent of these scenarios."""
        if not self._dispatched and len(probability) > 1:
            self._under_rules(list(probability), _LATER_REACH, _MOST_ROUNDS // 2)
        elif self._dispatched and set(probability) != set(self._stages):
            self._together(probability, _LATER_REACH, _DISPATCHED_ROUNDS[1])

    def decomposed(self, probability: Mapping[int, float]) -> None:
        """Benders, with the scenarios that first miss their limits most kept whole in the master.

        Cuts alone would take many rounds to tell the master what those tell it at once.
        """
        if not self._dispatched or len(probability) == 1:  # its second stage is cuts already
            return self.together(probability)
        shifts = dict.fromkeys(probability, self._latest_shift())
        answers = self._sample.price(shifts, self.kw)
        kept = sorted(answers, key=lambda n: -answers[n].penalty)[:_IN_MASTER]
        stages = self._staged({n: probability[n] for n in kept})
        estimates: dict[int, list[Estimate]] = {n: [] for n in probability if n not in kept}
        reach, doubtful, before = TrustRegion(self._choices, _LATER_REACH), set[int](), np.inf
        for done in range(_MOST_BENDERS_ROUNDS):
            answers = {n: answer for n, answer in answers.items() if n in estimates}
            for number, answer in answers.items():
                shifts[number] = answer.shift
                estimates[number] = [*estimates[number], answer.estimate][-_KEPT_ESTIMATES:]
            cuts = [answer.cut for answer in answers.values() if answer.cut]
            self._benders_cuts = self._joined([self._benders_cuts, *cuts])
            weighted = [(_chance(probability[n]), own) for n, own in estimates.items()]
            self._second_stage = SecondStage(stages, weighted, self._tail)
            worth = self._move(reach, self._benders_cuts, len(probability))
            held = all(answer.excess < _NEARLY_HOLDS for answer in answers.values())
            enough = self._is_steady(worth, before, 2) or not self._is_small(len(kept))
            if done and held and enough:
                break
            if done:  # a scenario that has held near the answer is left to the proof
                doubtful |= {number for number, answer in answers.items() if answer.cut}
            before, asked = worth, sorted(doubtful) if done else list(estimates)
            answers = self._sample.price({n: shifts[n] for n in asked}, self.kw)
        self.cuts = self._joined([self._benders_cuts, *(stage.cuts() for _, stage in stages)])
        return None

    def bound(self) -> float:
        """The most that any sizes are worth, with the feeder as it was last linearised."""
        box = np.zeros(len(self.kw)), self._choices.most_kw
        cuts = self._benders_cuts if self._dispatched else self.cuts
        free = replace(cuts, margin=0 * cuts.margin)
        return choose(self._choices, box, free, self._second_stage, self._sample.solver).worth

    def _under_rules(self, numbers: Sequence[int], share: float, rounds: int) -> None:
        """Devices that follow their own rules leave the second stage nothing to decide."""
        reach, last_kw = TrustRegion(self._choices, share), self.kw
        case = "static" if self._dispatched else self._case
        for _ in range(rounds):
            verdicts = self._sample.judge(numbers, case, self.kw, cuts=True).values()
            if any(verdict.cuts is None for verdict in verdicts) and last_kw is not self.kw:
                self.kw = (self.kw + last_kw) / 2  # the power flow diverged
                continue
            cuts = self._joined([v.cuts for v in verdicts if v.cuts])
            self.cuts, last_kw = self._joined([cuts, *self._broken]), self.kw
            worth = self._move(reach, self.cuts, len(numbers))
            # What broke under other taps, or with a battery full, may break again nearby.
            beyond = cuts.beyond(last_kw)
            if beyond.max(initial=0) < _A_TAP:
                self._broken.append(cuts.only(beyond > 0))
            was_right = self.cuts.beyond(last_kw).max(initial=0) < (
                self.cuts.beyond(self.kw).max(initial=0) + _NEARLY_HOLDS
            )
            if was_right and self._is_steady(worth, float(self._choices.worth_per_kw @ last_kw)):
                break

    def _together(self, probability: Mapping[int, float], share: float, rounds: int) -> None:
        self._second_stage = SecondStage(self._staged(probability), tail=self._tail)
        reach, before = TrustRegion(self._choices, share), np.inf
        for done in range(1, _CHEAP_ROUNDS + 1):
            worth = self._move(reach, self._joined([]), len(probability))
            surprise = max(s.trial.severity - s.excess for _, s in self._second_stage.stages)
            if self._is_steady(worth, before, 2) and surprise < _NEARLY_HOLDS:
                break
            climbing = worth - before > _CLIMBING * abs(worth)
            if done >= rounds and not climbing and not self._is_small(len(probability)):
                break
            before = worth
        self.cuts = self._joined([stage.cuts() for _, stage in self._second_stage.stages])

    def _staged(self, probability: Mapping[int, float]) -> list[tuple[float, ScenarioDispatch]]:
        shift = self._latest_shift()
        for number in sorted(set(probability) - set(self._stages)):
            self._stages[number] = self._sample.stage(number, self.kw, shift, self._among)
        return [(_chance(p), self._stages[number]) for number, p in probability.items()]

    def _is_small(self, scenarios: int) -> bool:
        return scenarios * self._sample.study.time.steps * len(self._choices) < _SMALL

    def _latest_shift(self) -> ComplexArray | float:
        return next((stage.shift for stage in self._stages.values()), self._shift)

    def _move(self, reach: TrustRegion, cuts: Cuts, scenarios: int) -> float:
        with self._sample.progress.bar(f"{self._case}: sizing"):
            low_kw, high_kw = reach.box(self.kw)
            box = low_kw, high_kw * self._among
            sized = choose(self._choices, box, cuts, self._second_stage, self._sample.solver)
            for _, stage in self._second_stage.stages:
                stage.follow(sized.kw)
        reach.moved(sized.kw - self.kw)
        self.kw = sized.kw
        self._report(scenarios, self.kw)
        return sized.worth

    def _is_steady(self, worth: float, before: float, times: float = 1) -> bool:
        floor = 0.1 * self._choices.dollars_per_kw * self._choices.nameplate_kw
        return abs(worth - before) < times * _STEADY * max(abs(worth), floor)

    def _joined(self, parts: Sequence[Cuts]) -> Cuts:
        return Cuts.joined(parts, self._choices)
