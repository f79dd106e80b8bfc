"""The summary of `cosim compare`. Its two sides are A and B, and each difference is B minus A."""

from collections.abc import Mapping, Sequence
from datetime import datetime

from cosim.summary.base import Number, Summary, SummaryPart


class ComparedSide(SummaryPart):
    """Where one side's readings came from."""

    kind: str  # "results", "master" (an OpenDSS master file) or "exports" (OpenDSS's own)
    source: str  # its path
    cases: Sequence[str]  # the cases that were compared, if the side has cases
    steps: int  # all of the side's steps, whether or not the other side has them
    description: str


class Sides(SummaryPart):
    """The two sides of a comparison."""

    a: ComparedSide
    b: ComparedSide


class Tolerances(SummaryPart):
    """The differences that pass. A current passes if it is within either of its tolerances."""

    voltage_pu: Number
    current_percent: Number  # of the larger of the two currents
    current_a: Number
    match_all: bool  # true if a reading or step that only one side has fails the comparison


class Difference(SummaryPart):
    """One node or conductor, at the step at which its difference uses most of its tolerance."""

    case: str | None = None  # left out within `cases`
    name: str
    step: int
    time: datetime | None  # the start of the step, if it is known
    hour: Number | None  # the end of the step as OpenDSS stamps it, if it is known
    # These four are in pu for a voltage, and in amperes for a current.
    a: Number
    b: Number
    difference: Number
    tolerance: Number
    beyond: int  # at how many steps the difference is beyond the tolerance


class VoltageDifference(Difference):
    """The difference in the voltage of one node."""

    node: str


class CurrentDifference(Difference):
    """The difference in the current of one conductor."""

    element: str
    phase: int
    terminal: int | None  # None if the sides were compared at the end that is loaded most


class Agreement(SummaryPart):
    """How well the two sides agree in one quantity."""

    matched: int  # the nodes or conductors that both sides have
    compared: int  # the readings that were compared, over all steps
    beyond: int  # how many of those differ by more than the tolerance
    worst: Sequence[Difference]  # worst first: ten for the whole comparison, and one for a case


class VoltageAgreement(Agreement):
    """How well the voltages agree. The differences are unknown if nothing was compared."""

    largest_pu: Number
    rms_pu: Number
    worst: Sequence[VoltageDifference]


class CurrentAgreement(Agreement):
    """How well the currents agree. The differences are unknown if nothing was compared."""

    largest_a: Number
    rms_a: Number
    worst: Sequence[CurrentDifference]


class UnmatchedNames(SummaryPart):
    """The nodes, conductors or steps that only one side has."""

    count: int
    examples: Sequence[str]  # the first five


class UnmatchedOnSide(SummaryPart):
    """What one side has and the other lacks."""

    voltage: UnmatchedNames
    current: UnmatchedNames
    step: UnmatchedNames


class Unmatched(SummaryPart):
    """What only A has, and what only B has."""

    a: UnmatchedOnSide
    b: UnmatchedOnSide


class ComparisonFigures(SummaryPart):
    """The verdict on one pair of cases, or on all the pairs together."""

    passed: bool
    steps: int  # the steps that both sides have
    steps_converged_on_one_side: int  # any such step fails the comparison
    voltage: VoltageAgreement
    current: CurrentAgreement
    unmatched: Unmatched


class ComparisonSummary(ComparisonFigures, Summary):
    """The summary of `cosim compare`."""

    sides: Sides
    tolerances: Tolerances
    cases: Mapping[str, ComparisonFigures]  # for each pair of cases
