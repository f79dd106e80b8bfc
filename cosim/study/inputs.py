"""The study file's [inputs] section."""

from typing import Literal

from pydantic import Field

from scenarios.settings import NonNegative, Section


class InputSettings(Section):
    """Weather, prices, load and driving."""

    weather: Literal["bundled"] = Field(default="bundled", description="San Francisco design days.")
    prices: Literal["bundled"] = Field(default="bundled", description="California day-ahead, 2021.")
    price_node: Literal["NP-15"] | None = Field(
        default=None, description="The price node.", examples=["NP-15"]
    )
    load: Literal["bundled", "circuit"] = Field(
        default="bundled", description="Homes without heating and cooling."
    )
    ev_sessions: Literal["bundled"] = Field(
        default="bundled", description="Measured home charging."
    )
    load_scale: NonNegative = Field(default=1.0, description="Multiplies every load's profile.")
