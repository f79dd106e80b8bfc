"""The summary of `cosim hca` over many scenarios."""

from collections.abc import Mapping, Sequence

from cosim.summary.base import Number, SummaryPart
from cosim.summary.hosting import HostingCase, HostingSummary


class Distribution(SummaryPart):
    """The statistics of one quantity over the scenarios that finished, in that quantity's unit."""

    count: int
    min: Number
    mean: Number
    median: Number
    sd: Number  # the sample's standard deviation; unknown with a single scenario
    max: Number
    quantiles: Mapping[str, Number]  # by percentile: "5", "25", "50", "75" and "95"


class CapacityDistribution(Distribution):
    """The statistics of the capacity, in per cent."""

    missing: int  # scenarios that failed to run, and are in no statistic


class GainDistribution(Distribution):
    """The statistics of a capacity less the static one in the same scenario, in points."""

    # The ends of Student's interval of the mean, which are unknown with a single scenario.
    mean_low: Number
    mean_high: Number


class ReadingDistributions(SummaryPart):
    """The statistics of the voltage and loading, with each scenario at its own capacity."""

    v_max_pu: Distribution
    v_mean_pu: Distribution
    loading_max_percent: Distribution
    loading_mean_percent: Distribution


class CapacityAtRisk(SummaryPart):
    """The highest penetration that at most `risk_percent` of the scenarios fall short of."""

    capacity_percent: Number
    # The ends of its confidence interval. An end that the sample is too small to give is None.
    low_percent: Number | None
    high_percent: Number | None
    scenarios_needed: int  # the smallest sample that gives a lower end


class LimitShare(SummaryPart):
    """How often one element limits the capacity."""

    kind: str  # the kind of violation, or "ceiling"
    element: str  # empty for the ceiling
    scenarios: int
    share: Number  # of the scenarios that finished, from 0 to 1


class CaseStatistics(SummaryPart):
    """What the whole sample says about one case."""

    distribution: CapacityDistribution
    at_risk: CapacityAtRisk
    readings: ReadingDistributions
    limits: Sequence[LimitShare]  # the five most frequent, the most frequent first
    gain: GainDistribution | None = None  # in each other case, if the study has a static one


class EnsembleCase(CaseStatistics, HostingCase):
    """One case's statistics. Its capacity and its run are those of its worst scenario."""

    scenario: int  # the number of the worst scenario
    left_out: Sequence[str]  # as the summary's `left_out`, in that scenario


class FailedScenario(SummaryPart):
    """A scenario whose search ended in an error."""

    scenario: int
    cause: str


class ScenarioSample(SummaryPart):
    """The scenarios that were run, and the settings of their statistics."""

    asked: int
    finished: int
    failed: Sequence[FailedScenario]
    generator: str  # the study's `uncertainty.generator`, or "set" for a saved set of scenarios
    risk_percent: Number
    confidence_percent: Number


class EnsembleSummary(HostingSummary):
    """The summary of `cosim hca` with more than one scenario."""

    cases: Mapping[str, EnsembleCase]
    scenarios: ScenarioSample
