"""The sections of `cosim plan` and `cosim sweep`."""

from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from cosim.config.shorthand import Words, as_list
from scenarios.devices import KINDS
from scenarios.settings import NonNegative, Number, Positive, Section, Whole


def _kind(name: str) -> str:
    known, spelled = [kind.kind for kind in KINDS], name.lower().replace("-", "_").replace(" ", "_")
    if spelled not in known:
        raise ValueError(f"the kinds of device are {', '.join(known)}")
    return spelled


def _lower(value: Any) -> Any:
    return value.lower().replace("maximized", "maximised") if isinstance(value, str) else value


Kind: TypeAlias = Annotated[str, AfterValidator(_kind)]
Total: TypeAlias = Annotated[Literal["fixed", "free", "maximised"], BeforeValidator(_lower)]
Numbers: TypeAlias = Annotated[tuple[NonNegative, ...], BeforeValidator(as_list)]


class PlanSettings(Section):
    """Siting and sizing. A table gives a figure for each kind, as in {pv = 1, battery = 2}."""

    method: Literal["accelerated", "equivalent", "decomposed"] = Field(
        default="accelerated",
        description="accelerated: a few scenarios, and then those that fail. equivalent: all in "
        "one program. decomposed: Benders, on the workers.",
    )
    totals: dict[Kind, Total] = Field(
        default={},
        description="fixed at the level in [fleet], maximised, or free to follow the costs. Not "
        "given: hca.der is maximised, and the others are fixed.",
    )
    budget_percent: dict[Kind, NonNegative] = Field(
        default={},
        description="The highest level of a kind. Not given: fleet.battery_percent for batteries.",
    )
    weight: dict[Kind, Positive] = Field(
        default={},
        description="$ a day that a kW of a maximised kind is worth. Not given: 10, which is far "
        "above any cost of running it, so that the feeder decides.",
    )
    weighting: Literal["kw", "share"] = Field(
        default="kw", description="share: as the paper, a kW counts more at a small site."
    )
    cost: dict[Kind, NonNegative] = Field(
        default={}, description="$ a day for a kW of a kind. Not given: 0."
    )
    sites: Words = Field(
        default=("*",), description="The loads beside which devices may go; * is any letters."
    )
    site_max_percent: dict[Kind, Positive] = Field(
        default={},
        description="Of a site's homes or nameplate kW. Not given: 100 of homes; of kW, 200 for "
        "batteries and hca.max_percent for the others.",
    )
    site_min_kw: dict[Kind, NonNegative] = Field(
        default={}, description="A site has none of the kind, or at least this."
    )
    step_kw: dict[Kind, Positive] = Field(
        default={},
        description="Sizes are multiples of it. Not given: the kind's unit_kw, but 0.5 for PV and "
        "data centres.",
    )
    risk: Literal["expected", "cvar"] = Field(
        default="expected", description="Of the dispatch cost. cvar: the mean of its worst tail."
    )
    tail_percent: Annotated[Number, Field(gt=0, le=100)] = Field(
        default=10.0, description="cvar: the tail's probability."
    )
    probabilities: Numbers = Field(
        default=(), description="One a scenario, in any scale. Empty: all alike."
    )
    feasibility_percent: Annotated[Number, Field(gt=0, le=100)] = Field(
        default=100.0, description="Of its own scenarios, that a plan must pass in OpenDSS."
    )
    fresh_scenarios: Annotated[Whole, Field(ge=0, le=1_000_000)] | None = Field(
        default=None,
        description="That it has not seen, and is then tried on. Unset: as many as its own, and "
        "at least 20.",
        examples=[100],
    )

    @field_validator("probabilities")
    @classmethod
    def _some_chance(cls, given: tuple[float, ...]) -> tuple[float, ...]:
        if given and not sum(given):
            raise ValueError("at least one must be above 0")
        return given


class SweepSettings(Section):
    """The grid of `cosim sweep`. In each cell, a plan maximises hca.der."""

    across: Kind = Field(default="battery", description="The kind along the first axis.")
    across_percent: Numbers = Field(default=(0, 20, 40, 60, 80, 100), description="Its levels.")
    up: Kind = Field(default="heat_pump", description="The kind along the second axis.")
    up_percent: Numbers = Field(default=(0, 20, 40, 60, 80, 100), description="Its levels.")

    @field_validator("across_percent", "up_percent")
    @classmethod
    def _a_range(cls, levels: tuple[float, ...]) -> tuple[float, ...]:
        if len(set(levels)) < 2:
            raise ValueError("it needs at least two different levels")
        return tuple(sorted(set(levels)))

    @model_validator(mode="after")
    def _two_kinds(self) -> Self:
        if self.across == self.up:
            raise ValueError("across and up must be different kinds")
        return self
