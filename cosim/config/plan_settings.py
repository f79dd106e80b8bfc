"""The study file's [plan] and [sweep] sections, which `cosim plan` and `cosim sweep` read."""

from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from cosim.config.shorthand import Words, as_list
from scenarios.devices import KINDS
from scenarios.settings import NonNegative, Number, Positive, Section, Whole


def _checked_kind(name: str) -> str:
    known, spelled = [kind.kind for kind in KINDS], name.lower().replace("-", "_").replace(" ", "_")
    if spelled not in known:
        raise ValueError(f"the kinds of device are {', '.join(known)}")
    return spelled


def _standard_spelling(value: Any) -> Any:
    return value.lower().replace("maximized", "maximised") if isinstance(value, str) else value


Kind: TypeAlias = Annotated[str, AfterValidator(_checked_kind)]
Total: TypeAlias = Annotated[
    Literal["fixed", "free", "maximised"], BeforeValidator(_standard_spelling)
]
Numbers: TypeAlias = Annotated[tuple[NonNegative, ...], BeforeValidator(as_list)]


class PlanSettings(Section):
    """The siting and sizing of devices. A setting that is a table gives a value for each kind of
    device, as in {pv = 1, battery = 2}."""

    method: Literal["accelerated", "equivalent", "decomposed"] = Field(
        default="accelerated",
        description="How the plan is solved. The accelerated method starts with a few scenarios "
        "and adds those that the plan fails. The equivalent method puts all scenarios in one "
        "optimisation. The decomposed method runs Benders decomposition on the worker processes.",
    )
    totals: dict[Kind, Total] = Field(
        default={},
        description="How each kind's total is decided: fixed at its penetration in [fleet], "
        "maximised, or free to follow the costs. By default, the kind in hca.der is maximised "
        "and the others are fixed.",
    )
    budget_percent: dict[Kind, NonNegative] = Field(
        default={},
        description="The highest penetration that the plan may give each kind. By default, "
        "batteries are limited to fleet.battery_percent.",
    )
    weight: dict[Kind, Positive] = Field(
        default={},
        description="The value of each maximised kind, in $ per kW per day. The default of 10 is "
        "far above any operating cost, so that the feeder's limits decide the total.",
    )
    weighting: Literal["kw", "share"] = Field(
        default="kw",
        description="How plan.weight applies across sites. With kw, a kW is worth the same at "
        "every site. With share, as in the paper, a kW is worth more at a smaller site.",
    )
    cost: dict[Kind, NonNegative] = Field(
        default={}, description="The cost of each kind, in $ per kW per day. The default is 0."
    )
    sites: Words = Field(
        default=("*",),
        description="The names of the loads beside which devices may be placed. A * matches any "
        "characters.",
    )
    site_max_percent: dict[Kind, Positive] = Field(
        default={},
        description="The most of each kind at one site, in per cent of the site's homes or "
        "nameplate kW. The default is 100 for kinds that are counted in homes, 200 for batteries, "
        "and hca.max_percent for the others.",
    )
    site_min_kw: dict[Kind, NonNegative] = Field(
        default={},
        description="The smallest installation of each kind. A site has either none of the kind or "
        "at least this many kW.",
    )
    step_kw: dict[Kind, Positive] = Field(
        default={},
        description="The size of each kind at a site is a multiple of this many kW. The default is "
        "0.5 for PV and data centres, and the kind's unit_kw for the others.",
    )
    risk: Literal["expected", "cvar"] = Field(
        default="expected",
        description="How the dispatch cost is combined over the scenarios: expected (its mean) or "
        "cvar (conditional value at risk, its mean over the costliest scenarios).",
    )
    tail_percent: Annotated[Number, Field(gt=0, le=100)] = Field(
        default=10.0,
        description="The total probability of the costliest scenarios that are averaged when "
        "plan.risk is cvar.",
    )
    probabilities: Numbers = Field(
        default=(),
        description="The relative probability of each scenario, in any scale. If the list is "
        "empty, all scenarios are equally likely.",
    )
    feasibility_percent: Annotated[Number, Field(gt=0, le=100)] = Field(
        default=100.0,
        description="The share of the scenarios used for planning that the plan must pass in "
        "OpenDSS.",
    )
    fresh_scenarios: Annotated[Whole, Field(ge=0, le=1_000_000)] | None = Field(
        default=None,
        description="The number of new scenarios, not used for planning, on which the finished "
        "plan is tested. If unset, it is as many as were used for planning, and at least 20.",
        examples=[100],
    )

    @field_validator("probabilities")
    @classmethod
    def _not_all_zero(cls, given: tuple[float, ...]) -> tuple[float, ...]:
        if given and not sum(given):
            raise ValueError("at least one must be above 0")
        return given


class SweepSettings(Section):
    """The grid of `cosim sweep`. In each cell, a plan maximises the kind in hca.der."""

    across: Kind = Field(
        default="battery",
        description="The kind of device whose penetration varies along the first axis.",
    )
    across_percent: Numbers = Field(
        default=(0, 20, 40, 60, 80, 100),
        description="The penetrations of the kind in sweep.across.",
    )
    up: Kind = Field(
        default="heat_pump",
        description="The kind of device whose penetration varies along the second axis.",
    )
    up_percent: Numbers = Field(
        default=(0, 20, 40, 60, 80, 100), description="The penetrations of the kind in sweep.up."
    )

    @field_validator("across_percent", "up_percent")
    @classmethod
    def _sorted_distinct(cls, penetrations: tuple[float, ...]) -> tuple[float, ...]:
        if len(set(penetrations)) < 2:
            raise ValueError("it needs at least two different levels")
        return tuple(sorted(set(penetrations)))

    @model_validator(mode="after")
    def _different_kinds(self) -> Self:
        if self.across == self.up:
            raise ValueError("across and up must be different kinds")
        return self
