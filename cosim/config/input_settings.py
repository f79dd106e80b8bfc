"""The study file's [inputs] section."""

from typing import Annotated, Any, Self, TypeAlias

from pydantic import AfterValidator, Field, model_validator

from scenarios.profiles.demand import LoadOf
from scenarios.readers.hints import DateOrder, Marks
from scenarios.readers.load import LoadUnit
from scenarios.readers.numerals import DecimalMark
from scenarios.readers.prices import PriceUnit
from scenarios.readers.tabular import normalised_name
from scenarios.readers.weather import TemperatureUnit
from scenarios.settings import NonNegative, Number, Section
from scenarios.zones import zone_named

BUNDLED, CIRCUIT = "bundled", "circuit"


def _checked_zone(name: str) -> str:
    zone_named(name)
    return name


Zone: TypeAlias = Annotated[str, AfterValidator(_checked_zone)]


def _optional(description: str, example: Any) -> Any:
    """Return a field that is unset by default. `example` is shown in the written study file."""
    return Field(default=None, description=description, examples=[example])


class InputSettings(Section):
    """The sources of weather, prices, load and EV charging sessions. A file's format is recognised
    from its content. The keys after load_scale are needed only when a file is ambiguous, and a
    message then says which one to set."""

    weather: str = Field(
        default=BUNDLED,
        description="The weather: bundled (San Francisco design days), or the path of an EPW file, "
        "an NSRDB file or a plain table.",
    )
    prices: str = Field(
        default=BUNDLED,
        description="The electricity prices: bundled (California day-ahead, 2021), or the path of "
        "an OASIS file, an EIA file or a plain table.",
    )
    price_node: str | None = _optional(
        "The pricing node to use, if the price file has several.", "NP-15"
    )
    load: str = Field(
        default=BUNDLED,
        description="The load profiles: bundled (homes without heating and cooling), circuit (the "
        "circuit's own load shapes), or the path of a ResStock, Green Button or meter file.",
    )
    ev_sessions: str = Field(
        default=BUNDLED,
        description="The EV charging sessions: bundled (measured home charging), or the path of a "
        "session log.",
    )
    load_scale: NonNegative = Field(
        default=1.0,
        description="A factor that multiplies the profile of every load that is not fixed.",
    )
    any_year: bool = Field(
        default=False,
        description="If true, a file from a different year than the study's is accepted, and the "
        "same dates of the file's year are used.",
    )
    date_order: DateOrder | None = _optional(
        "The order of dates in the input files: month-first, day-first or year-first.",
        "month-first",
    )
    decimal: DecimalMark | None = _optional(
        "The decimal mark in the input files: point or comma. It decides how 1.234 is read.",
        "point",
    )
    weather_zone: Zone | None = _optional(
        "The time zone of the weather file's timestamps, if they do not state one.", "UTC-8"
    )
    prices_zone: Zone | None = _optional(
        "The time zone of the price file's timestamps, if they do not state one.", "UTC"
    )
    load_zone: Zone | None = _optional(
        "The time zone of the load file's timestamps, if they do not state one. For a ResStock "
        "file, give the time zone of the home.",
        "America/Chicago",
    )
    ev_sessions_zone: Zone | None = _optional(
        "The time zone of the chargers, for a session log that is in UTC.", "Europe/Oslo"
    )
    weather_stamps: Marks | None = _optional(
        "Whether a timestamp in the weather file marks the start, middle or end of its interval.",
        "end",
    )
    prices_stamps: Marks | None = _optional(
        "Whether a timestamp in the price file marks the start, middle or end of its interval.",
        "start",
    )
    load_stamps: Marks | None = _optional(
        "Whether a timestamp in the load file marks the start, middle or end of its interval.",
        "end",
    )
    latitude: Annotated[Number, Field(ge=-90, le=90)] | None = _optional(
        "The latitude of the weather file's location, in degrees north.", 37.67
    )
    longitude: Annotated[Number, Field(ge=-180, le=180)] | None = _optional(
        "The longitude of the weather file's location, in degrees east.", -122.12
    )
    temperature_unit: TemperatureUnit | None = _optional(
        "The unit of temperature in the weather file: C or F.", "F"
    )
    price_unit: PriceUnit | None = _optional(
        "The unit of the price file: per_mwh, per_kwh or cents_per_kwh.", "per_mwh"
    )
    load_unit: LoadUnit | None = _optional(
        "The unit of the load file: kW, W or MW; kWh, Wh or MWh in each interval; or pu.", "kWh"
    )
    load_column: str | None = _optional(
        "The name of the column to read from the load file, if only one is wanted.", "usage"
    )
    load_of: LoadOf | None = _optional(
        "What the series in the load file are: homes (one home each), meters (each named after a "
        "load or bus) or feeder (the feeder's total).",
        "feeder",
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("give both latitude and longitude, or neither")
        if self.prices == BUNDLED and normalised_name(self.price_node or "NP-15") != "np15":
            raise ValueError(
                f"the bundled prices are NP-15's. For price_node = {self.price_node!r}, name a "
                "file with inputs.prices"
            )
        return self
