"""The study file's [inputs] section."""

from typing import Annotated, Any, Self, TypeAlias

from pydantic import AfterValidator, Field, model_validator

from scenarios.profiles.demand import LoadOf
from scenarios.readers.hints import DateOrder, Marks
from scenarios.readers.load import LoadUnit
from scenarios.readers.numerals import DecimalMark
from scenarios.readers.prices import PriceUnit
from scenarios.readers.tabular import squashed
from scenarios.readers.weather import TemperatureUnit
from scenarios.settings import NonNegative, Number, Section
from scenarios.zones import zone_named

BUNDLED, CIRCUIT = "bundled", "circuit"


def _known_zone(name: str) -> str:
    zone_named(name)
    return name


Zone: TypeAlias = Annotated[str, AfterValidator(_known_zone)]


def _unset(description: str, example: Any) -> Any:
    return Field(default=None, description=description, examples=[example])


class InputSettings(Section):
    """Weather, prices, load and driving. Files are recognised by their content. The keys after
    load_scale are needed only where a file leaves something open, and a message then asks."""

    weather: str = Field(
        default=BUNDLED,
        description="bundled (San Francisco design days), or an EPW, NSRDB or plain file.",
    )
    prices: str = Field(
        default=BUNDLED,
        description="bundled (California day-ahead, 2021), or an OASIS, EIA or plain file.",
    )
    price_node: str | None = _unset("Which node, where the file has several.", "NP-15")
    load: str = Field(
        default=BUNDLED,
        description="bundled (homes without heating and cooling), circuit (its own load shapes), "
        "or a ResStock, Green Button or meter file.",
    )
    ev_sessions: str = Field(
        default=BUNDLED, description="bundled (measured home charging), or a session log."
    )
    load_scale: NonNegative = Field(default=1.0, description="Multiplies every load's profile.")
    any_year: bool = Field(
        default=False,
        description="true: a file from another year supplies the same dates of its own year.",
    )
    date_order: DateOrder | None = _unset("month-first, day-first or year-first.", "month-first")
    decimal: DecimalMark | None = _unset("point or comma: how to read 1.234.", "point")
    weather_zone: Zone | None = _unset("The zone of stamps that carry none.", "UTC-8")
    prices_zone: Zone | None = _unset("As weather_zone.", "UTC")
    load_zone: Zone | None = _unset(
        "As weather_zone; for ResStock, the zone of the home.", "America/Chicago"
    )
    ev_sessions_zone: Zone | None = _unset(
        "The zone of the chargers, for a log in UTC.", "Europe/Oslo"
    )
    weather_stamps: Marks | None = _unset(
        "Whether a stamp marks the start, middle or end of its interval.", "end"
    )
    prices_stamps: Marks | None = _unset("As weather_stamps.", "start")
    load_stamps: Marks | None = _unset("As weather_stamps.", "end")
    latitude: Annotated[Number, Field(ge=-90, le=90)] | None = _unset(
        "Of the weather, in degrees north.", 37.67
    )
    longitude: Annotated[Number, Field(ge=-180, le=180)] | None = _unset(
        "Of the weather, in degrees east.", -122.12
    )
    temperature_unit: TemperatureUnit | None = _unset("C or F.", "F")
    price_unit: PriceUnit | None = _unset("per_mwh, per_kwh or cents_per_kwh.", "per_mwh")
    load_unit: LoadUnit | None = _unset("kW, kWh an interval, W, Wh, MW, MWh or pu.", "kWh")
    load_column: str | None = _unset("The one column of the load file to read.", "usage")
    load_of: LoadOf | None = _unset(
        "Whether the load file's series are homes, meters by load or bus, or the feeder's total.",
        "feeder",
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("give both latitude and longitude, or neither")
        if self.prices == BUNDLED and squashed(self.price_node or "NP-15") != "np15":
            raise ValueError(
                f"the bundled prices are NP-15's. For price_node = {self.price_node!r}, name a "
                "file with inputs.prices"
            )
        return self
