"""The three ways to a plan. Each ends in the same proof."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.control.registry import optimises
from cosim.errors import InputError
from cosim.studies.sizing.proof import Proof
from cosim.studies.sizing.sample import Sample
from cosim.studies.sizing.sizing_rounds import Sizing
from cosim.studies.sizing.sizing_tasks import Verdict
from optimizers.sizing.sizing_program import risk_of
from scenarios.arrays import FloatArray
from scenarios.devices import kind_named
from scenarios.uncertainty import reduction
from scenarios.uncertainty.reduction import Reduction

_MOST_ADDITIONS = 2  # of failing scenarios; what fails after that is repaired
_SLIGHT = 2.0  # in the gauges' scale: such failures join as cuts, which is what a repair is
_MOST_ADDED = 5  # at a time, the worst first
_MOST_SIZE_STEPS = 1_000_000  # in one program, at about 12 kB each


@dataclass(frozen=True)
class Design:
    """A plan for one case, and what OpenDSS made of it."""

    kw: FloatArray  # one an entry of the choices
    holds: bool  # in as many scenarios as the planner asks
    verdicts: Mapping[int, Verdict]
    feasibility_rate: float
    objective: float  # dollars: its worth, less the risk of its dispatch cost
    in_program: list[int]
    bound: float | None
    history: list[dict[str, Any]]
    at_setpoints_kw: FloatArray  # before the real taps made it any smaller
    with_real_taps: Mapping[int, Verdict]

    @property
    def shown(self) -> int:
        """The scenario nearest a limit among those that pass; the worst, if the plan fails."""
        passing = [n for n, verdict in self.verdicts.items() if verdict.passed and self.holds]
        return max(passing or self.verdicts, key=lambda n: self.verdicts[n].severity)


def reduced(sample: Sample) -> Reduction | None:
    settings, counted = sample.study.uncertainty, list(sample.probability)
    if sample.study.plan.method != "accelerated" or len(counted) == 1:
        return None
    return reduction.reduce(
        [sample.scenarios[number] for number in counted],
        sample.total_load_kw,
        np.array(list(sample.probability.values())),
        np.array([counted.index(number) for number in sample.hardest]),
        settings.reduce_to,
        sample.study.seed,
    )


def design(sample: Sample, case: str, few: Reduction | None) -> Design:
    settings, choices, everyone = sample.study.plan, sample.choices, list(sample.scenarios)
    stands_for = {number: number for number in everyone}
    if few:
        counted = list(sample.probability)
        stands_for |= {n: counted[by] for n, by in zip(counted, few.stands_for, strict=True)}
    if settings.method != "decomposed":
        _ensure_fits(sample, case, len(set(stands_for.values())))
    log = _Log(sample, case)
    sizing, bound = Sizing(sample, case, log.sized), None
    if few:
        sizing.narrow(len(set(stands_for.values())))
    for additions in range(_MOST_ADDITIONS + 1):
        program: dict[int, float] = defaultdict(float)
        for number, representative in stands_for.items():
            program[representative] += sample.probability.get(number, 0.0)
        if settings.method == "decomposed":
            sizing.decomposed(program)
            bound = sizing.bound()
        else:
            sizing.together(program)
        proof = Proof(sample, case, sizing.kw, sizing.cuts, log.note)
        holds = proof.make_hold(sample.hardest[:2], list(program))
        if not holds or not (failed := proof.failing(everyone)):
            break
        log.measured(sample.judge(everyone, case, proof.kw), proof.kw)
        added = [number for number in failed if number not in program][:_MOST_ADDED]
        slight = max(verdict.severity for verdict in failed.values()) < _SLIGHT
        if slight or not added or additions == _MOST_ADDITIONS:
            holds = proof.make_hold(list(failed), everyone)
            break
        stands_for |= {number: number for number in added}

    at_setpoints_kw, real = proof.kw, dict[int, Verdict]()
    if holds and sample.at_setpoints:
        holds, real = proof.hold_with_real_taps(everyone)
    verdicts = sample.judge(everyone, case, proof.kw)
    costs = np.array([verdicts[number].dispatch_cost for number in sample.probability])
    tail = settings.tail_percent / 100 if settings.risk == "cvar" else 1.0
    risk = risk_of(np.nan_to_num(costs), np.array(list(sample.probability.values())), tail)
    rate = log.measured(verdicts, proof.kw)
    objective = float(choices.worth_per_kw @ proof.kw) - risk
    return Design(
        proof.kw,
        holds,
        verdicts,
        rate,
        objective,
        sorted(program),
        bound,
        log.rows,
        at_setpoints_kw,
        real,
    )


def _ensure_fits(sample: Sample, case: str, count: int) -> None:
    size = count * sample.study.time.steps * len(sample.choices)
    if optimises(case) and size > _MOST_SIZE_STEPS:
        raise InputError(
            f"{count:,} scenarios of {sample.study.time.steps:,} steps, with "
            f"{len(sample.choices):,} sizes to choose, make too large a program. Use fewer "
            "plan.sites or time.hours, set uncertainty.reduce_to with plan.method = "
            '"accelerated", or choose "decomposed".'
        )


class _Log:
    """The plan's way to its sizes, as rows of a table and lines of progress."""

    def __init__(self, sample: Sample, case: str) -> None:
        self._sample, self._case, self.rows = sample, case, list[dict[str, Any]]()

    def sized(self, scenarios: int, kw: FloatArray) -> None:
        self.note("sized", kw, f" for {scenarios} scenarios" * (scenarios > 1), scenarios=scenarios)

    def measured(self, verdicts: Mapping[int, Verdict], kw: FloatArray) -> float:
        rate = float(np.mean([verdicts[number].passed for number in self._sample.probability]))
        self.note("proved", kw, f" in {100 * rate:g} % of the scenarios", feasibility_rate=rate)
        return rate

    def note(self, step: str, kw: FloatArray, words: str = "", **figures: float) -> None:
        choices, der = self._sample.choices, self._sample.study.hca.der
        der_kw = dict(zip(choices.kinds, choices.totals_kw(kw), strict=True)).get(der, 0.0)
        self.rows.append({"step": step, "proposed_kw": der_kw, **figures})
        label = kind_named(der).label
        self._sample.progress.say(f"{self._case}: {der_kw:,.0f} kW of {label}, {step}{words}")
