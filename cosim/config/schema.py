"""Every setting of a study, with its unit, its default and its reason."""

from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeAlias, get_args
from zoneinfo import ZoneInfo, available_timezones

from pydantic import BeforeValidator, Field, create_model, field_validator, model_validator

from cosim.config.dispatch_settings import DispatchSettings, ForecastSettings
from cosim.config.input_settings import InputSettings
from cosim.config.map_settings import MapSettings
from cosim.config.plan_settings import PlanSettings, SweepSettings
from cosim.config.shorthand import Words, as_lines, as_timestamp, flattened
from cosim.limits import LIMIT_KINDS
from cosim.limits.base_case import BaseCaseSettings
from cosim.limits.substation import SubstationSettings
from cosim.limits.thermal import ThermalSettings
from cosim.limits.voltage import VoltageSettings
from scenarios.devices import KINDS
from scenarios.devices.base import Devices
from scenarios.devices.inverter_curves import InverterSettings
from scenarios.settings import NonNegative, Number, Percent, Positive, Section, Whole
from scenarios.uncertainty.sampling import Spread

MOST_STEPS = 1_100_000  # ten years at five minutes
SOURCE_RANGE_PU = (0.8, 1.2)  # a value outside this is a mistake, such as volts or per cent


def _level(kind: type[Devices]) -> Any:
    share, of = (
        (Percent, "Of homes.")
        if kind.counted_in_homes
        else (NonNegative, "Of the loads' nameplate kW.")
    )
    return share, Field(default=kind.default_percent, description=of)


# Each kind of device brings its own settings, which a type checker cannot follow.
if TYPE_CHECKING:
    Der: TypeAlias = str
    _Levels = Section
else:
    Der = Literal[tuple(kind.kind for kind in KINDS if kind.design_start)]
    _Levels = create_model(
        "Levels", __base__=Section, **{f"{kind.kind}_percent": _level(kind) for kind in KINDS}
    )


class FeederSettings(Section):
    """The circuit, and how the utility runs it."""

    source: str = Field(default="ieee123", description="ieee123, tiny, or an OpenDSS master file.")
    regulators: Literal["setpoint", "auto", "locked", "neutral"] | None = Field(
        default=None,
        description="setpoint holds the centre of each band, with a continuous tap. auto has the "
        "real taps and dead bands. locked holds `taps`, or else the taps of the period's mean "
        "load. neutral holds tap 0. Unset: setpoint in hca, plan, sweep and map, and auto in "
        "simulate and check.",
        examples=["setpoint"],
    )
    taps: dict[str, Whole] = Field(
        default={}, description="Tap position by transformer: held if locked, the start if auto."
    )
    source_pu: Annotated[Number, Field(ge=SOURCE_RANGE_PU[0], le=SOURCE_RANGE_PU[1])] | None = (
        Field(default=None, description="Source voltage. Unset: the circuit's own.", examples=[1.0])
    )
    edits: Annotated[tuple[str, ...], BeforeValidator(as_lines)] = Field(
        default=(), description='OpenDSS commands that make a variant, as in ["Open Line.sw4 1"].'
    )
    ratings: dict[str, NonNegative] | str = Field(
        default={},
        description='Amperes, or kVA for a transformer, as in {"linecode.1" = 530, "line.sw*" = '
        "600}, or a table of element and rating. 0 means unrated.",
    )

    balanced: bool = Field(
        default=False, description="Study the balanced equivalent of a radial feeder in its place."
    )

    @field_validator("ratings", "taps", mode="before")
    @classmethod
    def _dotted_names(cls, value: Any) -> Any:
        return flattened(value)

    @model_validator(mode="after")
    def _neutral_has_no_taps(self) -> Self:
        if self.taps and self.regulators == "neutral":
            raise ValueError('neutral regulators take no taps; set regulators = "locked"')
        return self


class TimeSettings(Section):
    """The study period."""

    start: Annotated[datetime | None, BeforeValidator(as_timestamp)] = Field(
        default=None,
        description="Local time. Unset: 15 May for PV; 15 January for loads, from noon for EVs "
        "and data centres so that the night is whole. Files that lack that day decide instead.",
        examples=["2021-05-15T00:00"],
    )
    hours: Positive = Field(default=24.0, description="Length of the period.")
    step_minutes: Whole = Field(
        default=60, ge=5, le=60, description="From 5 to 60; it must divide hours."
    )
    period: Literal["continuous", "month-hour"] = Field(
        default="continuous",
        description="month-hour: 576 hours that stand for the year of start, with a day of low "
        "and a day of high load in each month. It takes the place of hours and step_minutes.",
    )
    load_spread_percent: Annotated[Number, Field(ge=0, lt=100)] = Field(
        default=25.0,
        description="month-hour, where the load is the same every day of a month: how far below "
        "and above it the two days lie.",
    )
    zone: str = Field(
        default="America/Los_Angeles",
        description="The feeder's IANA time zone. Unset, it follows the weather file.",
    )

    @field_validator("zone")
    @classmethod
    def _known_zone(cls, zone: str) -> str:
        if zone not in available_timezones():
            raise ValueError('it should be an IANA time zone, such as "America/Chicago" or "UTC"')
        return zone

    @model_validator(mode="after")
    def _whole_steps(self) -> Self:
        if self.hours * 60 / self.step_minutes > MOST_STEPS:
            raise ValueError(f"a study takes up to {MOST_STEPS:,} steps. Shorten hours")
        if abs(self.steps * self.step_minutes - self.hours * 60) > 1e-6 or not self.steps:
            raise ValueError(
                f"step_minutes = {self.step_minutes} does not divide hours = {self.hours:g}. "
                "Change one, so that the period is a whole number of steps"
            )
        return self

    @model_validator(mode="after")
    def _start_exists_once(self) -> Self:
        if self.start is None:
            return self
        if not 1900 <= self.start.year <= 2200:
            raise ValueError("start should lie between the years 1900 and 2200")
        early, late = (self.start.replace(tzinfo=ZoneInfo(self.zone), fold=f) for f in (0, 1))
        if self.start.tzinfo is None and early.utcoffset() != late.utcoffset():
            raise ValueError(
                f"the clocks change at start = {self.start:%Y-%m-%d %H:%M}, so that time happens "
                f"twice or never. Add its offset, as in {early.isoformat(timespec='minutes')}"
            )
        return self

    @property
    def steps(self) -> int:
        return round(self.hours * 60 / self.step_minutes)


class FleetSettings(_Levels):
    """The new devices. `cosim hca` varies the level of hca.der, and holds the others."""

    placement: str = Field(
        default="proportional",
        description="proportional, random, near, far, or a table of kind, bus, kw.",
    )
    scale_table: bool = Field(
        default=False,
        description="Read the table's kW as shares of the levels above, not as sizes.",
    )
    kw_per_home: Number = Field(
        ge=0.1, default=3.5, description="Nameplate kW that counts as one home."
    )
    homes: dict[str, Annotated[Whole, Field(ge=0, le=100_000)]] | str = Field(
        default={},
        description='Homes by load name in place of kw_per_home, as in {"*" = 1, shop = 0}, or a '
        "table of load and homes.",
    )
    exclude: Words = Field(
        default=(), description="Devices that are not connected; * is any letters."
    )
    homes_per_device: Whole = Field(
        default=12,
        ge=1,
        description="Up to this many homes' units of a kind at a site act as one device.",
    )


# Each kind of limit brings its own keys. pydantic lists the keys of the last base class first.
if TYPE_CHECKING:

    class LimitSettings(VoltageSettings, ThermalSettings, SubstationSettings, BaseCaseSettings): ...
else:
    LimitSettings = create_model(
        "LimitSettings",
        __doc__="The limits that the feeder must keep at every step.",
        __base__=(BaseCaseSettings, *(kind.section for kind in reversed(LIMIT_KINDS))),
    )


class HcaSettings(Section):
    """The search for the hosting capacity."""

    der: Der = Field(
        default="pv", description=f"Whose capacity is sought: {', '.join(get_args(Der))}."
    )
    step_percent: Number = Field(default=1.0, ge=0.001, description="Between levels.")
    max_percent: Positive = Field(
        default=500.0, description="The search's ceiling; never above 100 for a share of homes."
    )
    screen_fleet: bool = Field(
        default=True,
        description="Leave out the few other devices that break a limit with none of der.",
    )
    split_gain: bool = Field(
        default=False, description="Also find what each source of flexibility adds to the capacity."
    )
    search: Literal["fast", "stepwise"] = Field(
        default="fast",
        description="stepwise runs every level over the whole period. fast brackets the "
        "answer, on the critical days of a period that is longer than a week.",
    )


class UncertaintySettings(Spread):
    """Scenarios about the study's inputs. Spreads are standard deviations."""

    scenarios: Whole = Field(
        default=1,
        ge=1,
        le=1_000_000,
        description="How many cosim hca, plan and sweep run. 1: the inputs as given.",
    )
    scenario: Annotated[Whole, Field(ge=1)] | None = Field(
        default=None, description="Run only this one, in full, in any command.", examples=[17]
    )
    source: str | None = Field(
        default=None, description="A saved set, in place of the generator.", examples=["my-set"]
    )
    season_days: Whole = Field(
        default=15, ge=0, le=182, description="days: how far from time.start, in any year."
    )
    vary_devices: bool = Field(
        default=True, description="Each scenario draws the devices' parameters and habits anew."
    )
    vary_placement: bool = Field(default=False, description="And where they are.")
    risk_percent: Annotated[Number, Field(gt=0, lt=100)] = Field(
        default=5.0, description="The share of scenarios that may fall short of a capacity."
    )
    confidence_percent: Annotated[Number, Field(ge=50, lt=100)] = Field(
        default=95.0, description="Of each interval."
    )
    reduce_to: Annotated[Whole, Field(ge=1)] | None = Field(
        default=None,
        description="How many stand for all in an accelerated plan. Unset: by the elbow rule.",
        examples=[25],
    )

    @model_validator(mode="after")
    def _a_set_is_used(self) -> Self:
        if self.source and self.scenarios == 1 and not self.scenario:
            raise ValueError("source needs scenarios, or scenario, to say which of the set to run")
        return self

    @property
    def many(self) -> bool:
        return self.scenarios > 1 and not self.scenario


class _General(Section):
    seed: Whole = Field(
        default=1, ge=0, description="Decides placement and every device's parameters."
    )
    feeder: FeederSettings = FeederSettings()
    time: TimeSettings = TimeSettings()
    inputs: InputSettings = InputSettings()
    fleet: FleetSettings = FleetSettings()
    limits: LimitSettings = LimitSettings()
    dispatch: DispatchSettings = DispatchSettings()
    local: InverterSettings = InverterSettings()
    forecast: ForecastSettings = ForecastSettings()
    hca: HcaSettings = HcaSettings()
    uncertainty: UncertaintySettings = UncertaintySettings()
    plan: PlanSettings = PlanSettings()
    sweep: SweepSettings = SweepSettings()
    map: MapSettings = MapSettings()

    def during(self, start: datetime, **time: Any) -> Self:
        """The same study from another start, with any other keys of [time] changed."""
        changed = self.time.model_copy(update={"start": start, **time})
        return self.model_copy(update={"time": changed})

    @model_validator(mode="after")
    def _real_days_need_a_continuous_period(self) -> Self:
        if self.time.period == "month-hour" and self.uncertainty.generator == "days":
            raise ValueError(
                'uncertainty.generator = "days" cannot move the 576 hours of time.period. Choose '
                'another generator, or time.period = "continuous"'
            )
        return self


if TYPE_CHECKING:
    Study = _General
else:
    Study = create_model(
        "Study", __base__=_General, **{kind.kind: (kind.section, kind.section()) for kind in KINDS}
    )
