"""The summaries of `cosim plan` and `cosim sweep`, which site and size the devices."""

from collections.abc import Mapping, Sequence

from cosim.summary.base import Number, OptionalNumber, SummaryPart
from cosim.summary.hosting import CapacityCase, CapacityFigures, CapacitySummary
from cosim.summary.real_taps import PlanTapCheck
from cosim.summary.violations import Violation


class PlanFigures(CapacityFigures):
    """What one plan builds and how it fares. Its capacity is 0 unless it is feasible."""

    feasible: bool  # true if the plan passes enough of its own scenarios in OpenDSS
    levels_percent: Mapping[str, Number]  # the penetration of each kind of device
    objective: Number  # the value of the plan, net of its costs and the dispatch's, in dollars
    feasibility_rate: Number  # the share of its own scenarios that pass, from 0 to 1
    real_taps: PlanTapCheck | None = None
    # The scenario that is nearest a limit, which the run's figures and the tables describe.
    # Scenario 0 is the inputs as given.
    scenario: int


class SizedCase(PlanFigures, CapacityCase):
    """A case of `cosim plan` or `cosim sweep`: a plan, and its run in one scenario."""

    objective: Number  # the plan's net value; the cost of the run is `dispatch_cost`
    # If the run passes: the reading that has the least room, with the keys of a violation.
    nearest_limit: Violation | None = None
    dispatch_cost: OptionalNumber = None  # of an optimised run, in dollars


class SizingMethod(SummaryPart):
    """How the plans were found."""

    method: str  # the study's `plan.method`
    scenarios: int  # how many scenarios each plan was made for


class SizingSummary(CapacitySummary):
    """The keys that `cosim plan` and `cosim sweep` share."""

    cases: Mapping[str, SizedCase]
    plan: SizingMethod


class FreshScenarios(SummaryPart):
    """How a plan fares in scenarios that it was not made for."""

    scenarios: int  # how many were tried; if none was, the other figures are unknown
    feasibility_rate: Number  # the share that pass, from 0 to 1
    # The ends of Clopper and Pearson's interval of that share.
    low: Number
    high: Number


class PlanCase(SizedCase):
    """A case of `cosim plan`."""

    scenarios_in_program: int  # how many of the plan's own scenarios the sizing program held
    fresh: FreshScenarios
    bound: OptionalNumber = None  # an upper bound on `objective`, if the method gives one


class PlanMethod(SizingMethod):
    """How the plans of `cosim plan` were found and judged."""

    risk: str  # the study's `plan.risk`
    feasibility_percent: Number  # the share of its own scenarios that a plan has to pass
    confidence_percent: Number  # of the interval in `fresh`
    # If the scenarios were reduced: how many represent them all, and how many of those are the
    # centres of clusters. The others are extreme scenarios.
    reduced_to: int | None = None
    clusters: int | None = None


class PlanSummary(SizingSummary):
    """The summary of `cosim plan`."""

    cases: Mapping[str, PlanCase]
    plan: PlanMethod


class SweepCase(SizedCase):
    """A case of `cosim sweep`. Its plan and its run are those of its best cell."""

    # The volume under the surface of capacities, with each penetration as a share of 100 %. It is
    # unknown if a cell failed to run.
    volume: Number
    feasible_cells: int
    # The highest feasible penetration of each of the sweep's three kinds of device.
    largest_percent: Mapping[str, Number]


class FailedCell(SummaryPart):
    """A cell whose planning ended in an error."""

    across_percent: Number
    up_percent: Number
    cause: str


class SweepGrid(SummaryPart):
    """The grid of a sweep."""

    across: str  # the kind of device whose penetration varies along the horizontal axis
    up: str  # the kind on the vertical axis
    cells: int
    failed: Sequence[FailedCell]
    volume_ratio: Number | None  # the dynamic case's volume over the static one's, if both have one


class SweepSummary(SizingSummary):
    """The summary of `cosim sweep`."""

    cases: Mapping[str, SweepCase]
    sweep: SweepGrid
