"""Choose sizes as real numbers, by successive linearisation.

Each round solves the sizing program on the linearised feeder, within move limits. It then tries the
new sizes in OpenDSS, and linearises again there.

A *cut* is a linear limit on the sizes. The *worth* is the program's objective in dollars.
Violations are measured in units of 0.001 pu, or 1 % of a rating.
"""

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

# How far a size may move in one round, as a share of its site's maximum. The first search has far
# to go. Later ones start near the answer, where shorter moves keep the linearisation accurate.
_FIRST_MOVE_SHARE, _LATER_MOVE_SHARE = 0.25, 0.08
# Rounds without a dispatch are cheap. After this many, the move limits have shrunk to under a
# tenth.
_MOST_UNDISPATCHED_ROUNDS = 24
# Rounds with a dispatch are slow, so a program usually gets only this many: the first number from
# the starting sizes, and the second once the sizes are nearly right.
_FIRST_DISPATCHED_ROUNDS, _LATER_DISPATCHED_ROUNDS = 5, 2
# One round finds the limits, and the next shows which sites are of use. More rounds in one scenario
# fit the sizes to its own cars and weather, which other scenarios then undo.
_ROUNDS_TO_CHOOSE_SITES = 2
# A dispatched case first runs this many cheap rounds without a dispatch, to get starting sizes.
_ROUNDS_TO_START = 4
# A program with a dispatch may go on to this many rounds if it is small, or if its worth still
# climbs by this share in a round.
_MOST_DISPATCHED_ROUNDS, _CLIMBING_SHARE = 12, 0.05
_MOST_BENDERS_ROUNDS = 8  # Each round solves the master and dispatches the subproblems again.
# This many scenarios stay whole in the master problem. More would make it as slow as the
# deterministic equivalent.
_SCENARIOS_IN_MASTER = 2
_STEADY_SHARE = (
    1e-3  # A round that changes the worth by less than this share is not worth repeating.
)
# A violation below this needs no further round, as the closed loop or the rounding can remove it.
_SLIGHT_VIOLATION = 1.0
# Each scenario keeps only its latest optimality cuts, as older ones come from other linearisations.
_KEPT_ESTIMATES = 4
# This is a little more than one tap of 0.00625 pu. Cuts from sizes with a larger violation were
# linearised too far from the answer to keep.
_LARGE_VIOLATION = 8.0
# In scenarios × steps × sizes: a small program is cheap enough for extra rounds, and a large one
# takes seconds to solve, so its unused sites are dropped.
_SMALL_PROGRAM, _LARGE_PROGRAM = 2_000, 8_000


def _weight(probability: float) -> float:
    """Return a scenario's weight, kept above 0: a dispatch with no weight has no unique optimum."""
    return max(probability, 1e-4)


class Sizing:
    """The search for one case's sizes, which are held in `kw`.

    On creation it finds first sizes from the hardest scenarios alone. Each later call continues
    from the current sizes. After each round, `report` is called with the number of scenarios and
    the sizes. `scenarios` is the number that the program is to hold.
    """

    def __init__(
        self, sample: Sample, case: str, scenarios: int, report: Callable[[int, FloatArray], None]
    ) -> None:
        self._sample, self._choices, self._case, self._report = sample, sample.choices, case, report
        self._dispatched = optimises(case)
        self._stages: dict[int, ScenarioDispatch] = {}
        self._solved_for: set[int] = set()  # the scenarios in the latest program with a dispatch
        self._shift: ComplexArray | float = 0.0
        self._second_stage, self._tail = SecondStage(), 1.0
        if sample.study.plan.risk == "cvar":
            self._tail = sample.study.plan.tail_percent / 100
        self.kw, self.cuts = spread_evenly(sample.choices), self._joined([])
        self._benders_cuts, self._kept_cuts = self.cuts, list[Cuts]()
        self._allowed = np.ones(len(self.kw), dtype=bool)
        if self._dispatched:
            self._start_with_dispatch(scenarios)
        else:
            self._start_without_dispatch()

    def _start_without_dispatch(self) -> None:
        """Find sizes for the hardest scenarios."""
        hardest, rounds = self._sample.hardest, _MOST_UNDISPATCHED_ROUNDS
        self._rounds_without_dispatch(hardest, _FIRST_MOVE_SHARE, rounds)
        if self._sample.at_setpoints:
            # The cuts kept from earlier rounds were linearised far from these sizes, and exclude
            # better ones, so the search goes on without them. With real taps they must stay,
            # because they describe other tap positions.
            self._kept_cuts.clear()
            self._rounds_without_dispatch(hardest, _LATER_MOVE_SHARE, rounds)

    def _start_with_dispatch(self, scenarios: int) -> None:
        """Find sizes for the hardest scenario, as a start for a program of `scenarios`."""
        number, share = self._sample.hardest[0], _FIRST_MOVE_SHARE / 2
        self._rounds_without_dispatch([number], _FIRST_MOVE_SHARE, _ROUNDS_TO_START)
        rounds = _FIRST_DISPATCHED_ROUNDS if scenarios == 1 else _ROUNDS_TO_CHOOSE_SITES
        is_large = self._program_size(scenarios) >= _LARGE_PROGRAM
        drop_sites = is_large and self._sample.study.plan.method == "accelerated"
        self._rounds_with_dispatch({number: 1.0}, share, rounds, drop_sites)

    def _drop_unused_sites(self) -> None:
        """Drop the sites that the sizes leave empty, from this and all later programs.

        A kind keeps all its sites if the rest would have no room to spare for its fixed total.
        """
        choices = self._choices
        used = self.kw >= np.minimum(choices.step_kw / 4, choices.most_kw / 50)
        room_kw = choices.totals_kw(used * TrustRegion(choices, _LATER_MOVE_SHARE).box(self.kw)[1])
        self._allowed = used | (room_kw <= choices.least_total_kw)[choices.kind]
        self.kw, self._shift, self._stages = self.kw * self._allowed, self._latest_shift(), {}

    def solve_equivalent(self, probability: Mapping[int, float]) -> None:
        """Improve the sizes with these scenarios in one program, the deterministic equivalent."""
        if not self._dispatched and len(probability) > 1:
            self._rounds_without_dispatch(
                list(probability), _LATER_MOVE_SHARE, _MOST_UNDISPATCHED_ROUNDS // 2
            )
        elif self._dispatched and set(probability) != self._solved_for:
            self._rounds_with_dispatch(probability, _LATER_MOVE_SHARE, _LATER_DISPATCHED_ROUNDS)

    def solve_decomposed(self, probability: Mapping[int, float]) -> None:
        """Improve the sizes by Benders decomposition over these scenarios.

        The scenarios that exceed their limits most at the start stay whole in the master problem,
        because cuts alone would take many rounds to convey their limits.
        """
        if not self._dispatched or len(probability) == 1:
            # There is nothing to decompose: there is one scenario, or each gives only cuts.
            return self.solve_equivalent(probability)
        shifts = dict.fromkeys(probability, self._latest_shift())
        answers = self._sample.solve_subproblems(shifts, self.kw)
        kept = sorted(answers, key=lambda n: -answers[n].penalty)[:_SCENARIOS_IN_MASTER]
        stages = self._weighted_stages({n: probability[n] for n in kept})
        estimates: dict[int, list[Estimate]] = {n: [] for n in probability if n not in kept}
        trust_region, violating, before = (
            TrustRegion(self._choices, _LATER_MOVE_SHARE),
            set[int](),
            np.inf,
        )
        for round_number in range(_MOST_BENDERS_ROUNDS):
            answers = {n: answer for n, answer in answers.items() if n in estimates}
            for number, answer in answers.items():
                shifts[number] = answer.shift
                estimates[number] = [*estimates[number], answer.estimate][-_KEPT_ESTIMATES:]
            cuts = [answer.cut for answer in answers.values() if answer.cut]
            self._benders_cuts = self._joined([self._benders_cuts, *cuts])
            weighted = [(_weight(probability[n]), latest) for n, latest in estimates.items()]
            self._second_stage = SecondStage(stages, weighted, self._tail)
            worth = self._solve_round(trust_region, self._benders_cuts, len(probability))
            held = all(answer.excess < _SLIGHT_VIOLATION for answer in answers.values())
            enough = self._is_steady(worth, before, 2) or not self._is_small(len(kept))
            if round_number and held and enough:
                break
            # After the first round, only scenarios that broke a limit are solved again. The others
            # are checked when the finished plan is run in OpenDSS.
            if round_number:
                violating |= {number for number, answer in answers.items() if answer.cut}
            before, asked = worth, sorted(violating) if round_number else list(estimates)
            answers = self._sample.solve_subproblems({n: shifts[n] for n in asked}, self.kw)
        self.cuts = self._joined([self._benders_cuts, *(stage.cuts() for _, stage in stages)])
        return None

    def bound(self) -> float:
        """Return the most that any sizes are worth, with the feeder as it was last linearised."""
        box = np.zeros(len(self.kw)), self._choices.most_kw
        cuts = self._benders_cuts if self._dispatched else self.cuts
        free = replace(cuts, margin=0 * cuts.margin)
        return choose(self._choices, box, free, self._second_stage, self._sample.solver).worth

    def _rounds_without_dispatch(self, numbers: Sequence[int], share: float, rounds: int) -> None:
        """Run up to `rounds` rounds in which the devices are not dispatched.

        The second stage then has nothing to decide, so each scenario gives only cuts. `share` is
        the first move limit, as a share of a site's maximum.
        """
        trust_region, last_kw = TrustRegion(self._choices, share), self.kw
        case = "static" if self._dispatched else self._case
        for _ in range(rounds):
            by_scenario = self._sample.cuts_without_dispatch(numbers, case, self.kw)
            if any(each is None for each in by_scenario) and last_kw is not self.kw:
                self.kw = (self.kw + last_kw) / 2  # the power flow diverged, so step halfway back
                continue
            cuts = self._joined([each for each in by_scenario if each])
            self.cuts, last_kw = self._joined([cuts, *self._kept_cuts]), self.kw
            worth = self._solve_round(trust_region, self.cuts, len(numbers))
            # A limit that broke at other tap positions, or with a battery full, may break again at
            # nearby sizes, so its cut is kept for later rounds.
            beyond = cuts.beyond(last_kw)
            if beyond.max(initial=0) < _LARGE_VIOLATION:
                self._kept_cuts.append(cuts.only(beyond > 0))
            # Stop only if the sizes that were run kept the limits nearly as well as the new ones.
            nearly_held = self.cuts.beyond(last_kw).max(initial=0) < (
                self.cuts.beyond(self.kw).max(initial=0) + _SLIGHT_VIOLATION
            )
            if nearly_held and self._is_steady(worth, float(self._choices.worth_per_kw @ last_kw)):
                break

    def _rounds_with_dispatch(
        self, probability: Mapping[int, float], share: float, rounds: int, drop_sites: bool = False
    ) -> None:
        """Run rounds with each scenario's whole dispatch in the program.

        `share` is the first move limit, as a share of a site's maximum. The rounds end once the
        sizes are steady. They also end after `rounds`, unless the program is small or its worth
        still climbs fast. With `drop_sites`, the unused sites are dropped once it no longer does.
        """
        trust_region, before = TrustRegion(self._choices, share), np.inf
        for round_number in range(1, _MOST_DISPATCHED_ROUNDS + 1):
            self._second_stage = SecondStage(self._weighted_stages(probability), tail=self._tail)
            worth = self._solve_round(trust_region, self._joined([]), len(probability))
            # This is how much worse the trial power flows were than the program predicted.
            model_error = max(s.trial.severity - s.excess for _, s in self._second_stage.stages)
            climbing = worth - before > _CLIMBING_SHARE * abs(worth)
            if drop_sites and round_number >= _ROUNDS_TO_CHOOSE_SITES and not climbing:
                self._drop_unused_sites()
                drop_sites = False
            if self._is_steady(worth, before, 2) and model_error < _SLIGHT_VIOLATION:
                break
            if round_number >= rounds and not climbing and not self._is_small(len(probability)):
                break
            before = worth
        self._solved_for = set(probability)
        self.cuts = self._joined([stage.cuts() for _, stage in self._second_stage.stages])

    def _weighted_stages(
        self, probability: Mapping[int, float]
    ) -> list[tuple[float, ScenarioDispatch]]:
        """Return each scenario's weight and dispatch, making the dispatches that are new."""
        shift = self._latest_shift()
        for number in sorted(set(probability) - set(self._stages)):
            self._stages[number] = self._sample.stage(number, self.kw, shift, self._allowed)
        return [(_weight(p), self._stages[number]) for number, p in probability.items()]

    def _is_small(self, scenarios: int) -> bool:
        return self._program_size(scenarios) < _SMALL_PROGRAM

    def _program_size(self, scenarios: int) -> int:
        return scenarios * self._sample.study.time.steps * len(self._choices)

    def _latest_shift(self) -> ComplexArray | float:
        """Guess what coordination adds to each kW's injection, from another scenario."""
        return next((stage.shift for stage in self._stages.values()), self._shift)

    def _solve_round(self, trust_region: TrustRegion, cuts: Cuts, scenarios: int) -> float:
        """Solve one round within the move limits, adopt its sizes, and return their worth."""
        with self._sample.progress.bar(f"{self._case}: sizing"):
            low_kw, high_kw = trust_region.box(self.kw)
            box = low_kw, high_kw * self._allowed
            sized = choose(self._choices, box, cuts, self._second_stage, self._sample.solver)
            for _, stage in self._second_stage.stages:
                stage.follow(sized.kw)
        trust_region.moved(sized.kw - self.kw)
        self.kw = sized.kw
        self._report(scenarios, self.kw)
        return sized.worth

    def _is_steady(self, worth: float, before: float, times: float = 1) -> bool:
        """Return whether the worth changed by less than `times` the tolerance."""
        # The floor keeps the tolerance from vanishing when the worth is near 0.
        floor = 0.1 * self._choices.dollars_per_kw * self._choices.nameplate_kw
        return abs(worth - before) < times * _STEADY_SHARE * max(abs(worth), floor)

    def _joined(self, parts: Sequence[Cuts]) -> Cuts:
        return Cuts.joined(parts, self._choices)
