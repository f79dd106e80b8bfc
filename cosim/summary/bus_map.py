"""The summary of `cosim map`."""

from collections.abc import Mapping, Sequence

from cosim.summary.base import Number, OptionalNumber, SummaryPart
from cosim.summary.real_taps import MapTapCheck
from cosim.summary.study import Case, StudySummary


class BusCapacities(SummaryPart):
    """The range of the buses' capacities for one use. It is unknown if no bus was mapped."""

    min_kw: Number
    median_kw: Number
    max_kw: Number
    limits: Mapping[str, int]  # how many buses each kind of limit stops, the most frequent first


class MapCase(Case):
    """One case's map. The run's figures are those of the study's fleet, with no project."""

    buses: int  # how many were mapped
    # One key for each use in `map.uses`.
    bus_generation: BusCapacities | None = None  # for constant generation
    bus_pv: BusCapacities | None = None
    bus_load: BusCapacities | None = None  # for constant load
    real_taps: MapTapCheck | None = None

    @property
    def by_use(self) -> dict[str, BusCapacities]:
        """The capacities of the uses that were mapped."""
        uses = {"generation": self.bus_generation, "pv": self.bus_pv, "load": self.bus_load}
        return {use: capacities for use, capacities in uses.items() if capacities}


class ProjectOffer(SummaryPart):
    """What a utility can offer one proposed project."""

    bus: str
    kw: Number  # the size that was proposed
    firm_kw: Number  # the largest size that is never curtailed
    curtailed_percent: Number  # the share of its energy that the proposed size loses


class MapFacts(SummaryPart):
    """What the map covers, and the offers to any projects in `map.projects`."""

    period: str  # "study", or "month-hour" for the 576 hours that represent a year
    ceiling_kw: Number  # the largest project that was tried
    # The remaining keys are present if the study has projects.
    projects: Sequence[ProjectOffer] | None = None
    project_use: str | None = None  # "generation", "pv" or "load"
    sharing: str | None = None  # the study's `map.sharing`
    # The share of steps, from 0 to 1, that keep the limits at random points inside the envelopes.
    envelopes_held: OptionalNumber = None


class MapSummary(StudySummary):
    """The summary of `cosim map`."""

    cases: Mapping[str, MapCase]
    map: MapFacts
