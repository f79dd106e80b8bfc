"""Make one case's plan by the method in `plan.method`.

`equivalent` puts every scenario into the sizing program, `accelerated` puts in a few that represent
the rest, and `decomposed` uses Benders decomposition. Every method ends with the same *proof*: the
sizes are rounded, run in OpenDSS, and repaired if they fail.
"""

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

# Failing scenarios are added to the program at most this many times, and this many at a time,
# because each addition means solving a larger program. What still fails is repaired.
_MOST_ADDITIONS, _MOST_ADDED = 2, 5
# Failures below this severity (1 is 0.001 pu, or 1 % of a rating) are repaired at once, which is
# cheaper than solving the program again.
_SLIGHT_SEVERITY = 2.0
# This many of the scenarios outside the program are dispatched before the rest. It is twice as many
# as can be added, because the devices' own rules rank the scenarios only roughly.
_TRIED_FIRST = 2 * _MOST_ADDED
# The most scenarios × steps × sizes in one program. Each takes about 12 kB of memory.
_MOST_SIZE_STEPS = 1_000_000


@dataclass(frozen=True)
class Plan:
    """A plan for one case, and the results of running it in OpenDSS."""

    kw: FloatArray  # the size of each entry of the SizingChoices
    holds: bool  # whether it passes as many scenarios as plan.feasibility_percent asks
    verdicts: Mapping[int, Verdict]
    feasibility_rate: float
    objective: float  # the sizes' worth less the expected dispatch cost or its CVaR, in dollars
    in_program: list[int]  # the numbers of the scenarios in the sizing program
    bound: float | None  # the decomposed method's upper bound on the linearised objective
    history: list[dict[str, Any]]  # the rows of the `rounds` table
    at_setpoints_kw: FloatArray  # the sizes before any reduction for the real taps
    with_real_taps: Mapping[int, Verdict]

    @property
    def reported_scenario(self) -> int:
        """The number of the scenario whose run is reported in detail.

        It is the passing scenario that comes nearest to a limit, or the worst one if the plan
        fails.
        """
        passing = [n for n, verdict in self.verdicts.items() if verdict.passed and self.holds]
        return max(passing or self.verdicts, key=lambda n: self.verdicts[n].severity)


def reduce_scenarios(sample: Sample) -> Reduction | None:
    """Return the accelerated method's representative scenarios, or None if all are used."""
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


def make_plan(sample: Sample, case: str, reduced_set: Reduction | None) -> Plan:
    """Choose the sizes for one case, and prove them in all of the sample's scenarios.

    If scenarios outside the program fail badly, the worst are added to it and it is solved again.
    Other failures are repaired.
    """
    settings, choices, all_scenarios = sample.study.plan, sample.choices, list(sample.scenarios)
    stands_for = {number: number for number in all_scenarios}
    if reduced_set:
        counted = list(sample.probability)
        stands_for |= {
            n: counted[by] for n, by in zip(counted, reduced_set.stands_for, strict=True)
        }
    count = len(set(stands_for.values()))
    if settings.method != "decomposed":
        _ensure_fits(sample, case, count)
    log = _Log(sample, case)
    sizing, bound = Sizing(sample, case, count, log.sized), None
    for additions in range(_MOST_ADDITIONS + 1):
        program: dict[int, float] = defaultdict(float)
        for number, representative in stands_for.items():
            program[representative] += sample.probability.get(number, 0.0)
        if settings.method == "decomposed":
            sizing.solve_decomposed(program)
            bound = sizing.bound()
        else:
            sizing.solve_equivalent(program)
        proof = Proof(sample, case, sizing.kw, sizing.cuts, log.note)
        may_add = additions < _MOST_ADDITIONS
        outside = [number for number in all_scenarios if number not in program]
        if may_add and optimises(case) and len(outside) > _TRIED_FIRST:
            # Any addition changes the sizes, and so wastes every dispatch that was run before it.
            failed = proof.failing(sample.worst_uncoordinated(outside, proof.kw)[:_TRIED_FIRST])
            if not _are_slight(failed):
                stands_for |= {number: number for number in list(failed)[:_MOST_ADDED]}
                continue
        holds = proof.make_hold(sample.hardest[:2], list(program))
        if not holds:
            break
        failed = proof.failing(all_scenarios)
        if not failed:
            break
        log.measured(sample.judge(all_scenarios, case, proof.kw), proof.kw)
        added = [number for number in failed if number not in program][:_MOST_ADDED]
        if _are_slight(failed) or not added or not may_add:
            holds = proof.make_hold(list(failed), all_scenarios)
            break
        stands_for |= {number: number for number in added}

    at_setpoints_kw, real_tap_verdicts = proof.kw, dict[int, Verdict]()
    if holds and sample.at_setpoints:
        holds, real_tap_verdicts = proof.hold_with_real_taps(all_scenarios)
    verdicts = sample.judge(all_scenarios, case, proof.kw)
    costs = np.array([verdicts[number].dispatch_cost for number in sample.probability])
    tail = settings.tail_percent / 100 if settings.risk == "cvar" else 1.0
    risk = risk_of(np.nan_to_num(costs), np.array(list(sample.probability.values())), tail)
    rate = log.measured(verdicts, proof.kw)
    objective = float(choices.worth_per_kw @ proof.kw) - risk
    return Plan(
        proof.kw,
        holds,
        verdicts,
        rate,
        objective,
        sorted(program),
        bound,
        log.rows,
        at_setpoints_kw,
        real_tap_verdicts,
    )


def _are_slight(failed: Mapping[int, Verdict]) -> bool:
    """Return whether these failures, if any, are better repaired than added to the program."""
    return all(verdict.severity < _SLIGHT_SEVERITY for verdict in failed.values())


def _ensure_fits(sample: Sample, case: str, count: int) -> None:
    """Raise an InputError if a program with `count` scenarios would need too much memory."""
    size = count * sample.study.time.steps * len(sample.choices)
    if optimises(case) and size > _MOST_SIZE_STEPS:
        raise InputError(
            f"{count:,} scenarios of {sample.study.time.steps:,} steps, with "
            f"{len(sample.choices):,} sizes to choose, make too large a program. Use fewer "
            "plan.sites or time.hours, set uncertainty.reduce_to with plan.method = "
            '"accelerated", or choose "decomposed".'
        )


class _Log:
    """Records each step towards a plan, as a row of the `rounds` table and a line of progress."""

    def __init__(self, sample: Sample, case: str) -> None:
        self._sample, self._case, self.rows = sample, case, list[dict[str, Any]]()

    def sized(self, scenarios: int, kw: FloatArray) -> None:
        detail = f" for {scenarios} scenarios" if scenarios > 1 else ""
        self.note("sized", kw, detail, scenarios=scenarios)

    def measured(self, verdicts: Mapping[int, Verdict], kw: FloatArray) -> float:
        """Record and return the share of the scenarios that pass."""
        rate = float(np.mean([verdicts[number].passed for number in self._sample.probability]))
        self.note("proved", kw, f" in {100 * rate:g} % of the scenarios", feasibility_rate=rate)
        return rate

    def note(self, step: str, kw: FloatArray, detail: str = "", **figures: float) -> None:
        """Record one step. `detail` ends its line of progress, and `figures` go into its row."""
        choices, der = self._sample.choices, self._sample.study.hca.der
        der_kw = dict(zip(choices.kinds, choices.totals_kw(kw), strict=True)).get(der, 0.0)
        self.rows.append({"step": step, "proposed_kw": der_kw, **figures})
        label = kind_named(der).label
        self._sample.progress.say(f"{self._case}: {der_kw:,.0f} kW of {label}, {step}{detail}")
