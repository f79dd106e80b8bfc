"""The settings that all kinds of limit share: what happens if the base case breaks a limit."""

from pydantic import Field

from scenarios.settings import NonNegative, Section


class BaseCaseSettings(Section):
    strict: bool = Field(
        default=False,
        description="false: where the feeder breaks a limit with no new DER, it may get no worse "
        "than that by base_tolerance_pu or base_tolerance_percent. true: every limit holds as "
        "stated.",
    )
    base_tolerance_pu: NonNegative = Field(
        default=0.002,
        description="How much worse a voltage, or an unbalance, that is already beyond its limit "
        "may get.",
    )
    base_tolerance_percent: NonNegative = Field(
        default=1.0,
        description="How much worse an overload may get, in per cent of the rating. At the "
        "substation, it is in per cent of the loads' nameplate kW.",
    )
