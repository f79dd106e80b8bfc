"""The section of `cosim map`."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from cosim.config.shorthand import Words, as_list, flattened
from scenarios.settings import Number, Positive, Section

MOST_PROJECTS = 8  # every corner of their envelopes is run, and there are 2ⁿ

Use = Literal["generation", "pv", "load"]


class MapSettings(Section):
    """What each bus can take on top of the fleet, and the envelopes of proposed projects."""

    buses: Words = Field(default=("*",), description="Which are mapped; * is any letters.")
    dynamic_buses: Words = Field(
        default=("*",), description="Which of those in the dynamic case, at some seconds each."
    )
    uses: Annotated[tuple[Use, ...], BeforeValidator(as_list)] = Field(
        default=("generation", "pv", "load"),
        min_length=1,
        description="generation and load are constant; pv follows the sun. All are at unity power "
        "factor.",
    )
    period: Literal["study", "month-hour"] = Field(
        default="study",
        description="month-hour: as time.period, for the map alone.",
    )
    load_spread_percent: Annotated[Number, Field(ge=0, lt=100)] = Field(
        default=25.0,
        description="As time.load_spread_percent, for that period.",
    )
    voltage_change_percent: Positive = Field(
        default=3.0, description="At any node, if the project trips or starts at once."
    )
    no_reverse_flow: Annotated[
        tuple[Literal["head", "regulators"], ...], BeforeValidator(as_list)
    ] = Field(default=(), description="Where power must not flow back: head, regulators.")
    min_kw: Positive = Field(default=1.0, description="A bus with less room than this has none.")
    max_kw: Positive | None = Field(
        default=None,
        description="The ceiling. Unset: five times the loads' nameplate.",
        examples=[10000.0],
    )
    projects: dict[str, Positive] = Field(
        default={}, description='Proposed kW by bus, as in {"83" = 900}. Each gets an envelope.'
    )
    project_use: Use = Field(default="pv", description="What the projects are.")
    sharing: Literal["proportional", "equal"] = Field(
        default="proportional", description="Of the room between projects: by their kW, or in kW."
    )

    @field_validator("projects", mode="before")
    @classmethod
    def _few_by_name(cls, value: Any) -> Any:
        if isinstance(value := flattened(value), dict):
            if len(value) > MOST_PROJECTS:
                raise ValueError(f"it takes up to {MOST_PROJECTS} projects")
            return {str(bus).lower(): kw for bus, kw in value.items()}
        return value
