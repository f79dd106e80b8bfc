"""The sections that say how devices are run, and on what knowledge."""

from typing import TYPE_CHECKING, Annotated, Literal, Self, TypeAlias

from pydantic import BeforeValidator, Field, field_validator, model_validator

from cosim.config.cases import CASE_NAME, CASES, NAME_RULE
from cosim.config.shorthand import as_list
from scenarios.devices import KINDS
from scenarios.settings import NonNegative, Number, Positive, Section, Whole
from scenarios.uncertainty.forecast import ForecastErrors

REACTIVE = "reactive"

if TYPE_CHECKING:  # which cannot follow a list of kinds
    Source: TypeAlias = str
else:
    Source = Literal[(REACTIVE, *(kind.kind for kind in KINDS))]


class DispatchSettings(Section):
    """How the devices are run."""

    cases: Annotated[tuple[str, ...], BeforeValidator(as_list)] = Field(
        default=("static", "dynamic"),
        description="static: each device's own rule. local: the same, with volt-var and volt-watt "
        "on PV. dynamic: coordinated. Any other name is that of your own controller, which the "
        "command must be given.",
    )
    uncoordinated: Annotated[tuple[Source, ...], BeforeValidator(as_list)] = Field(
        default=(),
        description="Kinds that keep to their own rules in the dynamic case; reactive forbids all "
        "reactive power.",
    )
    network: Literal["three-phase", "branch-flow"] = Field(
        default="three-phase",
        description="The plan's model: three-phase is the real feeder, linearised; branch-flow is "
        "the paper's cone program, on the balanced equivalent of a radial feeder.",
    )
    solver: Literal["auto", "gurobi", "clarabel", "scip"] = Field(
        default="auto", description="auto takes Gurobi if its licence admits the model."
    )
    exact: bool = Field(
        default=False, description="Branch and bound on the modes, in Gurobi or SCIP."
    )
    gap_percent: NonNegative = Field(default=0.01, description="At which branch and bound stops.")
    time_limit_seconds: Positive = Field(
        default=300.0, description="For one solve in Gurobi or SCIP."
    )
    coordination: Literal["central", "distributed"] = Field(
        default="central",
        description="distributed: each site solves its own devices, and trades with the network.",
    )
    iterations: Whole = Field(default=150, ge=1, description="The most in one distributed round.")
    mismatch_kw: Positive = Field(
        default=0.05, description="Within which every site and the network must agree on power."
    )
    price_error_per_mwh: Positive = Field(default=0.5, description="Likewise on its price.")
    horizon_hours: Positive = Field(default=24.0, description="How far each plan looks ahead.")
    replan_hours: Positive | None = Field(
        default=None, description="How much of a plan is applied. Unset: all of it.", examples=[6.0]
    )
    loss_cost_per_mwh: NonNegative = Field(
        default=50.0,
        description="$ for losses, on top of their energy's price; about the mean price.",
    )

    @field_validator("cases")
    @classmethod
    def _each_case_once(cls, cases: tuple[str, ...]) -> tuple[str, ...]:
        """Put the bundled cases first, in their usual order."""
        if not cases:
            raise ValueError("it should name at least one case")
        if not all(map(CASE_NAME.fullmatch, cases)):
            raise ValueError(f"the name of a case should {NAME_RULE}")
        bundled = [case for case in CASES if case in map(str.lower, cases)]
        return (*bundled, *dict.fromkeys(case for case in cases if case.lower() not in CASES))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.replan_hours or 0) > self.horizon_hours:
            raise ValueError("replan_hours cannot exceed horizon_hours")
        if self.exact and self.solver == "clarabel":
            raise ValueError('Clarabel has no branch and bound; with exact, set solver = "auto"')
        if self.coordination == "distributed" and (self.exact or self.solver in ("gurobi", "scip")):
            raise ValueError(
                'distributed agents use Clarabel, with no branch and bound. Set solver = "auto" '
                'and exact = false, or coordination = "central"'
            )
        return self


class ForecastSettings(ForecastErrors):
    """What the coordinator does not know. Errors are standard deviations, far ahead."""

    margin_pu: Annotated[Number, Field(ge=0, le=0.04)] = Field(
        default=0.0, description="That plans keep from each voltage limit."
    )
    margin_percent: Annotated[Number, Field(ge=0, le=50)] = Field(
        default=0.0,
        description="That plans keep from each rating; at the substation, of the loads' nameplate.",
    )
    compare: bool = Field(
        default=True, description="With errors, also run without them and without re-planning."
    )
