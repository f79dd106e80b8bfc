"""The study file's [map] section, which `cosim map` reads."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from cosim.config.shorthand import Words, as_list, flattened
from scenarios.settings import Number, Positive, Section

# The operating envelopes of n projects are checked with a power flow at each of their 2ⁿ corners,
# so every further project doubles the work.
MOST_PROJECTS = 8

Use = Literal["generation", "pv", "load"]


class MapSettings(Section):
    """Each bus's hosting capacity on top of the fleet, and envelopes for proposed projects.
    A project's operating envelope is the power that it may export or import at each step."""

    buses: Words = Field(
        default=("*",), description="The names of the buses to map. A * matches any characters."
    )
    dynamic_buses: Words = Field(
        default=("*",),
        description="The buses, among those in map.buses, that are also mapped in the dynamic "
        "case. Each takes some seconds. A * matches any characters.",
    )
    uses: Annotated[tuple[Use, ...], BeforeValidator(as_list)] = Field(
        default=("generation", "pv", "load"),
        min_length=1,
        description="The kinds of project for which a capacity is found: generation and load are "
        "constant, and pv follows the sun. All are at unity power factor.",
    )
    period: Literal["study", "month-hour"] = Field(
        default="study",
        description="The period that the map covers. With study, it is the period in [time]. With "
        "month-hour, it is 576 hours that stand for a year, with a day of low and a day of high "
        "load in each month.",
    )
    load_spread_percent: Annotated[Number, Field(ge=0, lt=100)] = Field(
        default=25.0,
        description="How far the low and high days lie below and above the load profile when "
        "map.period is month-hour. It applies where the load is the same on every day of a month.",
    )
    voltage_change_percent: Positive = Field(
        default=3.0,
        description="The largest change of voltage allowed at any node when a project suddenly "
        "trips or starts.",
    )
    no_reverse_flow: Annotated[
        tuple[Literal["head", "regulators"], ...], BeforeValidator(as_list)
    ] = Field(
        default=(),
        description="The places where reverse power flow is not allowed: head (the feeder head), "
        "regulators, or both.",
    )
    min_kw: Positive = Field(
        default=1.0, description="A bus's capacity is reported as zero if it is less than this."
    )
    max_kw: Positive | None = Field(
        default=None,
        description="The largest project that is tried at a bus. If unset, it is five times the "
        "total nameplate kW of the loads, and at least 500 kW.",
        examples=[10000.0],
    )
    projects: dict[str, Positive] = Field(
        default={},
        description='The kW of proposed projects by bus, as in {"83" = 900}. Each project is given '
        "an operating envelope.",
    )
    project_use: Use = Field(
        default="pv", description="The kind of the proposed projects: generation, pv or load."
    )
    sharing: Literal["proportional", "equal"] = Field(
        default="proportional",
        description="How the proposed projects share the feeder's spare capacity: proportional "
        "(to their proposed kW) or equal (the same kW for each).",
    )

    @field_validator("projects", mode="before")
    @classmethod
    def _check_projects(cls, value: Any) -> Any:
        """Limit the number of projects, and put their buses' names in lower case."""
        value = flattened(value)
        if isinstance(value, dict):
            if len(value) > MOST_PROJECTS:
                raise ValueError(f"it takes up to {MOST_PROJECTS} projects")
            return {str(bus).lower(): kw for bus, kw in value.items()}
        return value
