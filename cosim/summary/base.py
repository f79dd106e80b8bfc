"""The base class of every part of a summary, and the keys that every summary has.

These rules relate a class to its JSON:

- A field whose default is None is optional. Its key is left out while its value is None.
- Any other field is always written, as null if its value is None.
- A number that is unknown, such as a voltage in a run that never converged, is NaN in the program
  and null in JSON.
- A time is ISO 8601 text with its offset from UTC.
- A key that no class declares is kept as it is, because a later version may have written it.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationInfo, field_validator

FORMAT = 1  # the format of the results that this version writes, and the newest that it reads
_FROM_JSON = {"from_json": True}


def _null_as_nan(value: Any, info: ValidationInfo) -> Any:
    return math.nan if value is None and info.context == _FROM_JSON else value


Number = Annotated[float, BeforeValidator(_null_as_nan)]
# The number of an optional key. It is None if the key is absent, and NaN if the key is null.
OptionalNumber = Annotated[float | None, BeforeValidator(_null_as_nan)]


class SummaryPart(BaseModel):
    """A JSON object of summary.json."""

    # Validators are built on first use, since one command needs only a few of the classes.
    model_config = ConfigDict(frozen=True, extra="allow", defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _unwrap_numpy_scalar(cls, value: Any) -> Any:
        return value.item() if isinstance(value, np.generic) else value

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> Self:
        """Read what `to_dict` wrote. Raise pydantic's ValidationError if it does not fit."""
        return cls.model_validate(content, context=_FROM_JSON)

    def to_dict(self) -> dict[str, Any]:
        """Return the content as summary.json has it."""
        return {name: to_json_types(value) for name, value in self.given_fields().items()}

    def given_fields(self, *, excluding: Collection[str] = ()) -> dict[str, Any]:
        """Return the value of each key that is written, except those that are named in `excluding`.

        This serves to build a larger part from a smaller one, as in
        `HostingCase(**case.given_fields(), capacity_percent=...)`.
        """
        fields = type(self).model_fields
        optional = {name for name, field in fields.items() if field.default is None}
        return {
            name: value
            for name, value in self
            if name not in excluding and not (value is None and name in optional)
        }


class Summary(SummaryPart):
    """The keys that the summary of every command has."""

    format: int = FORMAT
    command: str  # the command that ran, such as "hca"
    # "complete", or "partial" if some scenarios, cells, buses or steps are missing.
    status: str = "complete"
    versions: Mapping[str, str]  # of dss-cosim, OpenDSS, the solvers and Python, by name
    warnings: Sequence[str]  # sentences about what may make a figure wrong
    assumptions: Sequence[str] = ()  # sentences about what had to be assumed
    tables: Sequence[str]  # the names of the files in tables/, without ".parquet"


def to_json_types(value: Any) -> Any:
    """Return the value in the types that JSON has. NaN and infinity become None."""
    if isinstance(value, SummaryPart):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {str(key): to_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_types(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return to_json_types(value.item())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value.isoformat() if hasattr(value, "isoformat") else value
