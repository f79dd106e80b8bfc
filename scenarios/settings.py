"""The base class and the validated number types from which a study file's sections are built."""

from typing import Annotated, Any, TypeAlias

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field


class Section(BaseModel):
    """A section of a study file. It is immutable, and rejects unknown keys, NaN and infinity."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _as_pair(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value, value)


def _in_order(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError("a range is written [lowest, highest]")
    return pair


def _reject_boolean(value: Any) -> Any:
    """Refuse `true` and `false`, which pydantic would otherwise accept as 1 and 0."""
    if isinstance(value, bool):
        raise ValueError("it should be a number")
    return value


Number: TypeAlias = Annotated[float, BeforeValidator(_reject_boolean)]
Whole: TypeAlias = Annotated[int, BeforeValidator(_reject_boolean)]
Positive: TypeAlias = Annotated[Number, Field(gt=0)]
NonNegative: TypeAlias = Annotated[Number, Field(ge=0)]
Percent: TypeAlias = Annotated[Number, Field(ge=0, le=100)]
Share: TypeAlias = Annotated[Number, Field(gt=0, le=1)]

# These types are for parameters that vary between devices. The user gives either one number, or a
# range [lowest, highest] from which each device draws its value.
_RANGE = (BeforeValidator(_as_pair), AfterValidator(_in_order))
Range: TypeAlias = Annotated[tuple[Number, Number], *_RANGE]
PositiveRange: TypeAlias = Annotated[tuple[Positive, Positive], *_RANGE]
PercentRange: TypeAlias = Annotated[tuple[Percent, Percent], *_RANGE]
ShareRange: TypeAlias = Annotated[tuple[Share, Share], *_RANGE]
